"""Raw rows as distinct check-ins that hold only numbers, which Spark sorts far faster than text."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipelines.spark.frames import checkpointed, for_join
from pipelines.stages.prepare.places import TEXTS, all_categories, steady_values
from pipelines.stages.prepare.sequences import (
    ORDER,
    distinct_checkins,
    tie,
    without_rounded_repeats,
)

ROW_BITS = 33  # Spark's serial number of a row has its partition's number above these bits.


@dataclass(frozen=True)
class NumberedCheckins:
    """The distinct check-ins, and what the tables of any cutoff are made from.

    Attributes:
        rows: The columns `ORDER`, in that order, with each user's rows in one partition.
        user_ids: Each `user_id` with its `user_index`.
        poi_ids: Each `poi_id` with its `poi_index`, and the columns of `steady_values`.
        varying: The check-ins at the places whose rows differ, with their location and the texts
            that differ. None if there is no such place.
        users: How many users there are.
        places: How many places there are.
    """

    rows: DataFrame
    user_ids: DataFrame
    poi_ids: DataFrame
    varying: DataFrame | None = None
    users: int = 0
    places: int = 0


@contextmanager
def numbered_checkins(raw: DataFrame) -> Iterator[NumberedCheckins]:
    """Number the ids of raw rows, and keep the result cached until the block ends."""
    user_ids, users = numbered(raw.select("user_id").distinct(), "user")
    poi_ids, places = numbered(steady_values(raw), "poi")
    with in_order(raw, user_ids, users, poi_ids.select("poi_id", "poi_index"), places) as rows:
        varying = _varying(raw.join(for_join(user_ids, users), "user_id"), poi_ids, places)
        yield NumberedCheckins(rows, user_ids, poi_ids, varying, users, places)


@contextmanager
def in_order(
    raw: DataFrame, user_ids: DataFrame, users: int, poi_ids: DataFrame, places: int
) -> Iterator[DataFrame]:
    """The `rows` of `NumberedCheckins`, given its other fields. They are cached in the block."""
    rows = raw.join(for_join(user_ids, users), "user_id").join(for_join(poi_ids, places), "poi_id")
    rows = rows.withColumn("tie", tie()).select(ORDER).repartition("user_index")
    rows = without_rounded_repeats(rows.distinct()).sortWithinPartitions(*ORDER).persist()
    try:
        yield rows
    finally:
        rows.unpersist()


def numbered(table: DataFrame, kind: str) -> tuple[DataFrame, int]:
    """Add `user_index` or `poi_index`, from 0 in the order of the ids, and count the rows.

    Args:
        table: One row for each id.
        kind: `user` or `poi`.
    """
    key = f"{kind}_id"
    parts = max(1, int(table.sparkSession.conf.get("spark.sql.shuffle.partitions") or 1) // 2)
    if parts > 1:  # Spark reads the table once more, to choose the ranges.
        table = table.transform(checkpointed)
    in_order = table.repartitionByRange(parts, key).sortWithinPartitions(key)
    in_order = in_order.withColumn("serial", F.monotonically_increasing_id())
    in_order = in_order.transform(checkpointed)

    part = F.shiftright("serial", ROW_BITS).cast("int")
    counts = dict(map(tuple, in_order.groupBy(part).count().collect()))
    starts = list(accumulate((counts.get(number, 0) for number in range(parts)), initial=0))
    index = F.lit(starts)[part] + F.col("serial") % 2**ROW_BITS
    return in_order.withColumn(f"{kind}_index", index.cast("int")).drop("serial"), starts[-1]


def _varying(raw: DataFrame, poi_ids: DataFrame, places: int) -> DataFrame | None:
    varying = poi_ids.where("varies")
    if varying.isEmpty():
        return None
    is_steady = {name: F.isnotnull(name).alias(f"has_steady_{name}") for name in TEXTS}
    varying = varying.select("poi_id", "poi_index", *is_steady.values())
    rows = raw.join(for_join(varying, places), "poi_id")
    rows = rows.withColumn("all_categories", all_categories())
    rows = rows.withColumns(
        {name: F.when(~F.col(f"has_steady_{name}"), F.col(name)) for name in TEXTS}
    )
    return distinct_checkins(rows).transform(checkpointed)
