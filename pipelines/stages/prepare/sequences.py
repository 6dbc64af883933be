"""Raw rows as distinct, numbered check-ins: each user's order, the intervals, and the split.

The rows hold only numbers, which Spark sorts far faster than text.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from itertools import accumulate

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from pipelines.spark.frames import checkpointed, for_join, great_circle_km
from pipelines.stages.prepare.places import TEXTS, all_categories, is_located, joined, steady_values

# Check-ins with equal times are ordered by `tie`, a hash. An order by id or by file would be a
# pattern that a model could learn.
ORDER = ["user_index", "timestamp", "tie", "poi_index"]
MICROS = 10**6  # in a second
ROW_BITS = 33  # Spark's serial number of a row has its partition's number above these bits.


def distinct_checkins(rows: DataFrame) -> DataFrame:
    """Keep one row for each user, place and time.

    Where duplicates differ in location or text, the least value is kept, so the order of the
    files does not matter. `all_categories` keeps those of every duplicate.
    """
    rows = rows.withColumn("tie", tie())
    rows = rows.groupBy(ORDER).agg(
        F.min(F.when(is_located(), F.struct("latitude", "longitude"))).alias("at"),
        *(F.min(name).alias(name) for name in TEXTS),
        joined(F.col("all_categories")).alias("all_categories"),
    )
    return rows.select(*ORDER, "at.latitude", "at.longitude", *TEXTS, "all_categories")


def without_rounded_repeats(rows: DataFrame) -> DataFrame:
    """Drop a check-in at a whole second if its user has one at that place under a second away.

    It is the same one, from an export that has cut or rounded the fraction off.
    """
    micros = F.unix_micros("timestamp")
    nearby = Window.partitionBy("user_index", "poi_index").orderBy(micros)
    others = F.count("*").over(nearby.rangeBetween(1 - MICROS, MICROS - 1)) - 1
    marked = rows.withColumn("is_repeat", (micros % MICROS == 0) & (others > 0))
    return marked.where("not is_repeat").drop("is_repeat")


def tie() -> Column:
    """A hash that orders a user's check-ins with equal times."""
    return F.xxhash64("user_id", "poi_id", "timestamp")


def with_intervals_and_split(history: DataFrame, train_before: datetime | None) -> DataFrame:
    """Add the columns of `intervals`, and `part`. Spark works them all out in one pass."""
    return history.withColumns({**intervals(), "part": part(train_before)})


def intervals() -> dict[str, Column]:
    """`position` (from 0), and `gap_hours` and `distance_km` from the user's previous check-in.

    Both are 0 for a user's first check-in, and the distance is 0 if a location is unknown.
    """
    order = _in_order()
    micros = F.unix_micros("timestamp")
    before = (F.lag(name).over(order) for name in ("latitude", "longitude"))
    km = great_circle_km(F.col("latitude"), F.col("longitude"), *before)
    return {
        "position": F.row_number().over(order) - 1,
        "gap_hours": F.coalesce((micros - F.lag(micros).over(order)) / 3.6e9, F.lit(0.0)),
        "distance_km": F.coalesce(km, F.lit(0.0)),
    }


def part(train_before: datetime | None) -> Column:
    """Each check-in's part, when each user's check-ins in the k-core are split by time.

    | Of 20 such check-ins | Part |
    |---|---|
    | 1 to 13 | `train` |
    | 14 | `validation`: the last tenth of the first floor(7n/10), at least one |
    | 15 to 20 | `test`, or with `train_before` all from that cutoff on |

    A check-in outside the k-core joins the part of the next one inside it, so that it is never
    trained on ahead of a held-out one. A user outside the k-core is split on all their check-ins.
    """
    user = _in_order().rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    counts = (F.col("kept") | ~F.col("user_kept")).cast("int")
    earlier = F.sum(counts).over(_in_order().rowsBetween(Window.unboundedPreceding, 0)) - counts
    training: Column = F.floor(F.sum(counts).over(user) * 7 / 10)
    is_test = earlier >= training
    if train_before:
        is_test = F.col("timestamp") >= F.lit(train_before)
        training = F.sum(F.when(is_test, 0).otherwise(counts)).over(user)
    is_validation = (training > 2) & (
        earlier >= training - F.greatest(F.floor(training / 10), F.lit(1))
    )
    return F.when(is_test, "test").when(is_validation, "validation").otherwise("train")


def _in_order() -> WindowSpec:
    return Window.partitionBy(ORDER[0]).orderBy(*ORDER[1:])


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
