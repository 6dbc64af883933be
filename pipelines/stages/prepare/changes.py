"""Finding when a place has clearly moved, or has got a new category, name or description.

For each attribute, a person has one vote a day at a place. Consecutive votes that agree form a
run. A run is clear if it is too broad to be stray rows or one person's phone. A change is a clear
run that differs from the clear run before it.
"""

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from models.data.histories import DAY
from pipelines.stages.prepare.distances import great_circle_km

LOCATION = "location"
# A clear run has this many people and days, and this share of all votes from its first to its last.
FEWEST_PEOPLE, FEWEST_DAYS, LEAST_SHARE = 3, 3, 0.8
# It also has this many votes or, at a quiet place, lasts this many days.
ENOUGH_VOTES, ENOUGH_DAYS = 10, 30
# Two locations agree within this distance. Where they come from phones, they also agree within this
# many times the place's usual distance between two votes.
SAME_SPOT_KM, SCATTER_FACTOR = 0.05, 4
_KEY = ["poi_index", "attribute"]
_VALUE = ["text", "latitude", "longitude"]


def latest_changes(checkins: DataFrame, texts: list[str]) -> DataFrame:
    """One row for each `poi_index` that has changed.

    Returns:
        For `LOCATION` and each of `texts`, a column `<name>_since` with the time of the latest
        change or null, and for a move also `former_latitude` and `former_longitude`.
    """
    runs = _clear_runs(_votes(_at_varying_places(checkins, texts), texts))
    order = Window.partitionBy(_KEY).orderBy("since")
    runs = runs.withColumn("former", F.lag("value").over(order))
    changes = runs.where(~_agree(F.col("value"), F.col("former")))

    def since(attribute: str) -> Column:
        return F.when(F.col("attribute") == attribute, F.col("since"))

    return changes.groupBy("poi_index").agg(
        *(F.max(since(name)).alias(f"{name}_since") for name in (LOCATION, *texts)),
        F.max_by("former.latitude", since(LOCATION)).alias("former_latitude"),
        F.max_by("former.longitude", since(LOCATION)).alias("former_longitude"),
    )


def _at_varying_places(checkins: DataFrame, texts: list[str]) -> DataFrame:
    """Most places have the same values in every row, and need no closer look."""
    digest = F.xxhash64("latitude", "longitude", *texts)
    places = checkins.groupBy("poi_index").agg((F.min(digest) < F.max(digest)).alias("varies"))
    varying = F.broadcast(places.where("varies"))
    return checkins.join(varying, "poi_index", "semi").repartition("poi_index")


def _votes(checkins: DataFrame, texts: list[str]) -> DataFrame:
    """Each person's first `value` of a day, with its `number` and the place's `tolerance_km`."""
    no_text, no_degrees = F.lit(None).cast("string"), F.lit(None).cast("double")
    values = {LOCATION: (no_text, F.col("latitude"), F.col("longitude"))}
    values |= {name: (F.col(name), no_degrees, no_degrees) for name in texts}
    stated = [
        F.struct(F.lit(name).alias("attribute"), _value(*parts).alias("value"))
        for name, parts in values.items()
    ]
    rows = checkins.select("poi_index", "user_index", "timestamp", F.inline(F.array(*stated)))
    rows = rows.where("value.text is not null or value.latitude is not null")
    day = F.floor(F.unix_seconds("timestamp") / DAY).alias("day")
    firsts = rows.groupBy(*_KEY, day, "user_index").agg(
        F.min(F.struct("timestamp", "value")).alias("first")
    )
    votes = firsts.select(*_KEY, "day", "user_index", "first.*").withColumns(
        {
            "number": F.row_number().over(_in_order()),
            "step_km": _km(F.col("value"), F.lag("value").over(_in_order())),
        }
    )
    scatter_km = F.median("step_km").over(Window.partitionBy(_KEY))
    return votes.withColumn(
        "tolerance_km", F.greatest(SCATTER_FACTOR * scatter_km, F.lit(SAME_SPOT_KM))
    )


def _clear_runs(votes: DataFrame) -> DataFrame:
    """Each clear run's `value`, and the time `since` which it has held."""
    # A busy place has stray rows every day, which would end every run.
    of_the_day = _typical(Window.partitionBy(*_KEY, "day"))
    votes = votes.withColumn("fits", _agree(F.col("value"), of_the_day)).where("fits")
    goes_on = _agree(F.col("value"), F.lag("value").over(_in_order()))
    votes = votes.withColumn("begins", ~F.coalesce(goes_on, F.lit(False)))
    votes = votes.withColumn("run", F.count_if("begins").over(_in_order()))

    count = F.count("*")
    is_clear = (
        (F.size(F.collect_set("user_index")) >= FEWEST_PEOPLE)
        & (F.size(F.collect_set("day")) >= FEWEST_DAYS)
        & (count >= LEAST_SHARE * (F.max("number") - F.min("number") + 1))
        & ((count >= ENOUGH_VOTES) | (F.max("day") - F.min("day") >= ENOUGH_DAYS))
    )
    runs = votes.groupBy(*_KEY, "run").agg(
        F.min("timestamp").alias("since"),
        _typical().alias("value"),
        F.max("tolerance_km").alias("tolerance_km"),
        is_clear.alias("is_clear"),
    )
    return runs.where("is_clear")


def _typical(window: WindowSpec | None = None) -> Column:
    """The commonest text and the median location of a group, or of a window."""
    parts = [
        F.mode("value.text", deterministic=True),
        F.median("value.latitude"),
        F.median("value.longitude"),
    ]
    return _value(*(part.over(window) if window else part for part in parts))


def _value(*parts: Column) -> Column:
    return F.struct(*(part.alias(name) for part, name in zip(parts, _VALUE, strict=True)))


def _agree(value: Column, other: Column) -> Column:
    """Whether two texts or two locations are the same. Null if one is missing."""
    return F.coalesce(value["text"] == other["text"], _km(value, other) <= F.col("tolerance_km"))


def _km(value: Column, other: Column) -> Column:
    return great_circle_km(
        value["latitude"], value["longitude"], other["latitude"], other["longitude"]
    )


def _in_order() -> WindowSpec:
    return Window.partitionBy(_KEY).orderBy("timestamp", "user_index")
