"""Writing the prepared tables: `users`, `pois`, `history` and `checkins`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipelines.config.settings import PrepareSettings
from pipelines.io.base import Location
from pipelines.spark.session import spark_glob, spark_path
from pipelines.stages.prepare.filtering import surviving_pairs
from pipelines.stages.prepare.places import (
    describe_places,
    known_by,
    with_location_then,
    with_utc_offsets,
    with_zones,
)
from pipelines.stages.prepare.sequences import (
    ORDER,
    distinct_checkins,
    tie,
    with_intervals,
    with_split,
)

KEY = ["user_id", "poi_id", "timestamp"]
COLUMNS = [
    *KEY, "latitude", "longitude", "category", "utc_offset_seconds", "user_index", "poi_index",
    "position", "gap_hours", "distance_km", "part",
]  # fmt: skip


@dataclass(frozen=True)
class NumberedCheckins:
    """Distinct check-ins whose ids are numbers, which Spark sorts several times faster than text.

    Attributes:
        rows: The result of `distinct_checkins`.
        user_ids: Each `user_id` with its `user_index`.
        poi_ids: Each `poi_id` with its `poi_index`.
    """

    rows: DataFrame
    user_ids: DataFrame
    poi_ids: DataFrame


@contextmanager
def numbered_checkins(raw: DataFrame) -> Iterator[NumberedCheckins]:
    """Number the ids of raw rows, and keep the result cached until the block ends."""
    user_ids, poi_ids = (F.broadcast(_numbered(raw, kind)) for kind in ("user", "poi"))
    rows = distinct_checkins(raw.join(user_ids, "user_id").join(poi_ids, "poi_id")).persist()
    try:
        yield NumberedCheckins(rows, user_ids, poi_ids)
    finally:
        rows.unpersist()


def write_tables(
    checkins: NumberedCheckins,
    settings: PrepareSettings,
    folder: Location,
    span: tuple[int, int],
    train_before: datetime | None,
    usual_zone: str = "UTC",
) -> DataFrame:
    """Write `users`, `pois` and `history` into an empty folder, and return `history`.

    Args:
        span: The epoch second of the first check-in, and the one after the last.
        train_before: If given, no row before it depends on any row from then on.
        usual_zone: The local time zone if no place has a location.
    """
    known = describing = rows = checkins.rows
    if train_before:
        known, describing = (
            rows.where(F.col("timestamp") < train_before),
            known_by(rows, train_before),
        )
    pairs = surviving_pairs(known, settings)
    users = rows.groupBy("user_index").agg(F.count("*").alias("checkins"))
    users = _write(_vocabulary(users, checkins.user_ids, pairs), folder / "users")
    places = describe_places(describing).localCheckpoint(eager=False)
    voters = known.select("poi_index").distinct() if train_before else None
    places, zones = with_zones(places, settings.timezone, voters, usual_zone)
    places = _write(_vocabulary(places, checkins.poi_ids, pairs), folder / "pois")

    users = users.withColumnRenamed("kept", "user_kept")
    history = rows.select(ORDER).join(F.broadcast(users), "user_index")
    history = with_location_then(history.join(F.broadcast(places), "poi_index"))
    history = history.withColumn("kept", F.col("kept") & F.col("user_kept"))
    history = with_split(with_intervals(with_utc_offsets(history, zones, span)), train_before)
    return _write(history.select(*COLUMNS, "kept", "name"), folder / "history")


def write_k_core(history: DataFrame, folder: Location) -> None:
    """Write `checkins`: the rows of `history` in the k-core, with the intervals between them."""
    checkins = history.where("kept").withColumn("tie", tie())
    _write(with_intervals(checkins).select(COLUMNS), folder / "checkins")


def write_friends(checkins: NumberedCheckins, pairs: pa.Table, folder: Location) -> DataFrame:
    """Write `friends`: each friendship of two known users, in both directions, by their indices."""
    given, users = (
        checkins.rows.sparkSession.createDataFrame(pairs).toDF("a", "b"),
        checkins.user_ids,
    )
    both = given.union(given.select("b", "a")).where("a != b").toDF("user_id", "friend_id")
    friends = both.join(users, "user_id").join(users.toDF("friend_id", "friend_index"), "friend_id")
    return _write(friends.select("user_index", "friend_index").distinct(), folder / "friends")


def _numbered(rows: DataFrame, kind: str) -> DataFrame:
    """Every id in order, and its number from 0. Each partition numbers its own range of ids."""
    key, parts = (
        f"{kind}_id",
        int(rows.sparkSession.conf.get("spark.sql.shuffle.partitions") or 1) // 2,
    )
    ids = (
        rows.select(key).distinct().repartitionByRange(max(parts, 1), key).sortWithinPartitions(key)
    )
    # The serial number is the partition's number times 2**33, plus the row's within the partition.
    ids = ids.withColumn("serial", F.monotonically_increasing_id()).localCheckpoint(eager=False)
    number, part = F.col("serial") % 2**33, F.shiftright("serial", 33).cast("int")
    if parts > 1:
        counts = dict(map(tuple, ids.groupBy(part).count().collect()))
        number += F.lit(list(accumulate((counts.get(n, 0) for n in range(parts)), initial=0)))[part]
    return ids.select(key, number.cast("int").alias(f"{kind}_index"))


def _vocabulary(facts: DataFrame, ids: DataFrame, pairs: DataFrame) -> DataFrame:
    """The table `users` or `pois`: each id with its attributes, `kept` and its index."""
    key, index = ids.columns
    kept = pairs.select(index).distinct().withColumn("kept", F.lit(True))
    table = facts.join(ids, index).join(kept, index, "left").fillna(False, "kept")
    columns = [name for name in facts.columns if name != index]
    return table.select(key, *columns, "kept", index).sortWithinPartitions(index)


def _write(table: DataFrame, location: Location) -> DataFrame:
    """Write a table, and return it as it is read back, which cuts off the plan that made it."""
    table.write.parquet(spark_path(location))
    return table.sparkSession.read.schema(table.schema).parquet(spark_glob(location))
