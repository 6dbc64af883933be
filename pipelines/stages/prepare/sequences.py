"""Each user's order of check-ins, the intervals between them, and the split."""

from datetime import datetime

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from pipelines.stages.prepare.distances import great_circle_km
from pipelines.stages.prepare.places import TEXTS, is_located, joined

# Check-ins with equal times are ordered by `tie`, a hash. An order by id or by file would be a
# pattern that a model could learn.
ORDER = ["user_index", "timestamp", "tie", "poi_index"]
MICROS = 10**6  # in a second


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
