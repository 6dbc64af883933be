"""Finding when a place has clearly moved, or has got a new category, name or description.

For each attribute, a person has one vote a day at a place. Consecutive votes that agree form a
run. A run is clear if it is too broad to be stray rows or one person's phone. A change is a clear
run that differs from the clear run before it.
"""

from pyspark.sql import Column, DataFrame, Window, WindowSpec
from pyspark.sql import functions as F

from models.data.histories import DAY
from pipelines.spark.frames import checkpointed, great_circle_km

LOCATION = "location"
# A clear run has this many people and days, and this share of all votes from its first to its last.
FEWEST_PEOPLE = 3
FEWEST_DAYS = 3
LEAST_SHARE = 0.8
# It also has this many votes or, at a quiet place, lasts this many days.
ENOUGH_VOTES = 10
ENOUGH_DAYS = 30
# Two locations agree within this distance. Where they come from phones, they also agree within this
# many times the place's usual distance between two votes.
SAME_SPOT_KM = 0.05
SCATTER_FACTOR = 4
_KEY = ["poi_index", "attribute"]
_VALUE = ["text", "latitude", "longitude"]


def latest_changes(checkins: DataFrame, texts: list[str]) -> DataFrame:
    """One row for each `poi_index` that has changed.

    Returns:
        For `LOCATION` and each of `texts`, a column `<name>_since` with the time of the latest
        change or null, and for a move also `former_latitude` and `former_longitude`.
    """
    varying = _varying_attributes(checkins, texts).transform(checkpointed)
    if varying.isEmpty():  # This saves Spark some seconds of planning.
        none = {f"{name}_since": F.lit(None).cast("timestamp") for name in (LOCATION, *texts)}
        none |= dict.fromkeys(["former_latitude", "former_longitude"], F.lit(None).cast("double"))
        return varying.select("poi_index").withColumns(none).limit(0)
    runs = _clear_runs(_votes(checkins.join(F.broadcast(varying), "poi_index"), texts))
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


def _varying_attributes(checkins: DataFrame, texts: list[str]) -> DataFrame:
    """The places that could have changed, with the names of those attributes as `varying`."""
    corners = F.min("latitude"), F.min("longitude"), F.max("latitude"), F.max("longitude")
    varies = {LOCATION: great_circle_km(*corners) > SAME_SPOT_KM}
    for name in texts:
        digest = F.when(F.isnotnull(name), F.xxhash64(name))  # Numbers are quicker than text.
        varies[name] = F.min(digest) < F.max(digest)
    names = F.array_compact(F.array(*(F.when(does, name) for name, does in varies.items())))
    places = checkins.groupBy("poi_index").agg(names.alias("varying"), F.count("*").alias("rows"))
    has_two_runs = F.col("rows") >= 2 * FEWEST_PEOPLE
    return places.where(has_two_runs & (F.size("varying") > 0)).drop("rows")


def _votes(checkins: DataFrame, texts: list[str]) -> DataFrame:
    """Each person's first `value` of a day, with its `number` and the place's `tolerance_km`."""
    no_text = F.lit(None).cast("string")
    no_degrees = F.lit(None).cast("double")
    values = {LOCATION: (no_text, F.col("latitude"), F.col("longitude"))}
    values |= {name: (F.col(name), no_degrees, no_degrees) for name in texts}
    stated = [
        F.struct(F.lit(name).alias("attribute"), _value(*parts).alias("value"))
        for name, parts in values.items()
    ]
    rows = checkins.select("*", F.inline(F.array(*stated)))
    rows = rows.where(F.array_contains("varying", F.col("attribute")))
    rows = rows.where("value.text is not null or value.latitude is not null")
    day = F.floor(F.unix_seconds("timestamp") / DAY).alias("day")
    firsts = (
        rows.repartition(*_KEY)
        .groupBy(*_KEY, day, "user_index")
        .agg(F.min(F.struct("timestamp", "value")).alias("first"))
    )
    votes = firsts.select(*_KEY, "day", "user_index", "first.*").withColumns(
        {"number": F.row_number().over(_in_order()), "previous": F.lag("value").over(_in_order())}
    )
    scatter_km = F.median(_km(F.col("value"), F.col("previous"))).over(Window.partitionBy(_KEY))
    return votes.withColumn(
        "tolerance_km", F.greatest(SCATTER_FACTOR * scatter_km, F.lit(SAME_SPOT_KM))
    )


def _clear_runs(votes: DataFrame) -> DataFrame:
    """Each clear run's `value`, and the time `since` which it has held."""
    # A busy place has stray rows every day, which would end every run.
    votes = _with_value_of_the_day(votes)
    votes = votes.where(_agree(F.col("value"), F.col("of_the_day")))
    votes = votes.withColumn("previous", F.lag("value").over(_in_order()))
    differs = ~_agree(F.col("value"), F.col("previous"))
    votes = votes.withColumn("run", F.count_if(differs).over(_in_order()))

    count = F.count("*")
    is_clear = (
        (F.size(F.collect_set("user_index")) >= FEWEST_PEOPLE)
        & (F.size(F.collect_set("day")) >= FEWEST_DAYS)
        & (count >= LEAST_SHARE * (F.max("number") - F.min("number") + 1))
        & ((count >= ENOUGH_VOTES) | (F.max("day") - F.min("day") >= ENOUGH_DAYS))
    )
    typical = _value(F.min("value.text"), F.median("value.latitude"), F.median("value.longitude"))
    runs = votes.groupBy(*_KEY, "run").agg(
        F.min("timestamp").alias("since"),
        typical.alias("value"),
        F.max("tolerance_km").alias("tolerance_km"),
        is_clear.alias("is_clear"),
    )
    return runs.where("is_clear")


def _with_value_of_the_day(votes: DataFrame) -> DataFrame:
    """Add the middle one of a day's sorted values, which is the majority's if there is one."""
    by_value = Window.partitionBy(*_KEY, "day").orderBy("value")
    whole_day = by_value.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    is_lower_half = 2 * F.row_number().over(by_value) <= F.count("*").over(whole_day) + 1
    votes = votes.withColumn("lower", F.when(is_lower_half, F.col("value")))
    return votes.withColumn("of_the_day", F.last("lower", ignorenulls=True).over(whole_day))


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
