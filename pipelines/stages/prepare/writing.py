"""Writing the prepared tables, `users`, `pois`, `history` and `checkins`, and the k-core filter.

The filter is repeated until nothing changes, because dropping a place can take a user below the
threshold, and the other way round.
"""

from datetime import datetime

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from pipelines.config.settings import PrepareSettings
from pipelines.io.locations import Location
from pipelines.spark.frames import checkpointed, for_join, read_folder
from pipelines.spark.session import spark_glob, spark_path
from pipelines.stages.prepare.places import (
    Catalogued,
    describe_places,
    known_by,
    with_descriptions,
    with_location_then,
    with_utc_offsets,
    with_zones,
)
from pipelines.stages.prepare.sequences import NumberedCheckins, with_intervals_and_split
from pipelines.store.prepared import count_kept

KEY = ["user_id", "poi_id", "timestamp"]
COLUMNS = [
    *KEY,
    "latitude",
    "longitude",
    "category",
    "utc_offset_seconds",
    "user_index",
    "poi_index",
    "position",
    "gap_hours",
    "distance_km",
    "part",
]
# A round costs Spark a second or more however few the pairs are, and there may be dozens. So once
# this few pairs of a user and a place are left, the driver finishes the job.
FEW_PAIRS = 10_000_000


def write_tables(
    checkins: NumberedCheckins,
    settings: PrepareSettings,
    folder: Location,
    span: tuple[int, int],
    train_before: datetime | None,
    usual_zone: str = "UTC",
    with_k_core: bool = False,
    catalogue: Catalogued | None = None,
) -> DataFrame:
    """Write `users`, `pois` and `history` into an empty folder, and return `history`.

    Args:
        span: The epoch second of the first check-in, and the one after the last.
        train_before: If given, no row before it depends on any row from then on.
        usual_zone: The local time zone if no place has a location.
        with_k_core: Also write `checkins`: the k-core's rows, with the intervals between them.
    """
    known = checkins.rows
    if train_before:
        known = known.where(F.col("timestamp") < train_before)
    pairs = surviving_pairs(known, settings)

    users = checkins.rows.groupBy("user_index").agg(F.count("*").alias("checkins"))
    users = for_join(checkins.user_ids, checkins.users).join(users, "user_index")
    users = _write(_vocabulary(users, "user", pairs), folder / "users")

    places = described_places(checkins, train_before, catalogue)
    voters = (
        for_join(known.select("poi_index").distinct(), checkins.places) if train_before else None
    )
    places, zones = with_zones(places, settings.timezone, voters, usual_zone)
    places = _write(_vocabulary(places, "poi", pairs), folder / "pois")

    return write_checkins(checkins, users, places, zones, folder, span, train_before, with_k_core)


def write_checkins(
    checkins: NumberedCheckins,
    users: DataFrame,
    places: DataFrame,
    zones: list[str],
    folder: Location,
    span: tuple[int, int],
    train_before: datetime | None,
    with_k_core: bool,
) -> DataFrame:
    """The second half of `write_tables`, given the folder's `users` and `pois` and their zones.

    It adds to the files that are there, which in an update hold the other users' rows.
    """
    users = for_join(users.withColumnRenamed("kept", "user_kept"), checkins.users)

    def described(places: DataFrame, count: int) -> DataFrame:
        # A broadcast leaves the rows in their order, so the text that is joined is never sorted.
        rows = checkins.rows.join(users, "user_index").join(for_join(places, count), "poi_index")
        rows = rows.withColumn("kept", F.col("kept") & F.col("user_kept"))
        return with_utc_offsets(with_location_then(rows), zones, span)

    if with_k_core:
        # These may be few enough for a broadcast, even if all places are not.
        count = min(count_kept(folder)["pois"], checkins.places)
        rows = described(places.where("kept"), count).where("kept")
        k_core = with_intervals_and_split(rows, train_before).select(COLUMNS)
        _write(k_core, folder / "checkins", mode="append")
    rows = described(places, checkins.places)
    history = with_intervals_and_split(rows, train_before)
    return _write(history.select(*COLUMNS, "kept", "name"), folder / "history", mode="append")


def write_friendships(spark: SparkSession, pairs: pa.Table, folder: Location) -> DataFrame:
    """Write `friends`: each friendship of two known users, in both directions, by their indices."""
    given = spark.createDataFrame(pairs).toDF("a", "b")
    users = read_folder(spark, folder / "users").select("user_id", "user_index")
    both = given.union(given.select("b", "a")).where("a != b").toDF("user_id", "friend_id")
    friends = both.join(users, "user_id").join(users.toDF("friend_id", "friend_index"), "friend_id")
    return _write(friends.select("user_index", "friend_index").distinct(), folder / "friends")


def described_places(
    checkins: NumberedCheckins, train_before: datetime | None, catalogue: Catalogued | None
) -> DataFrame:
    """Only the places whose rows differ are described anew for each cutoff."""
    rows = checkins.varying
    if rows is not None and train_before:
        rows = known_by(rows, train_before).transform(checkpointed)
    places = with_descriptions(checkins.poi_ids, None if rows is None else describe_places(rows))
    if catalogue:
        places = catalogue.describe(places)
    return places if rows is None and not catalogue else places.transform(checkpointed)


def _vocabulary(facts: DataFrame, kind: str, pairs: DataFrame) -> DataFrame:
    """The table `users` or `pois`: each id with its attributes, `kept` and its index."""
    key = f"{kind}_id"
    index = f"{kind}_index"
    kept = pairs.select(index).distinct().withColumn("kept", F.lit(True))
    table = facts.join(F.broadcast(kept), index, "left").fillna(False, "kept")
    columns = [name for name in facts.columns if name not in (key, index)]
    return table.select(key, *columns, "kept", index).sortWithinPartitions(index)


def _write(table: DataFrame, location: Location, mode: str = "error") -> DataFrame:
    """Write a table, and return it as it is read back, which cuts off the plan that made it."""
    table.write.parquet(spark_path(location), mode)
    return table.sparkSession.read.schema(table.schema).parquet(spark_glob(location))


def surviving_pairs(checkins: DataFrame, settings: PrepareSettings) -> DataFrame:
    """Pairs of `user_index` and `poi_index` that name every user and every place of the k-core."""
    pairs = checkins.groupBy("user_index", "poi_index").agg(F.count("*").alias("visits"))
    weight = F.lit(1) if settings.count_visitors else F.col("visits")
    before = None
    while True:
        # Without the checkpoint, each round would plan and run all the rounds before it.
        pairs = pairs.transform(checkpointed)
        left = pairs.count()
        if left <= FEW_PAIRS:
            kept = k_core_of(pairs.toArrow(), settings)
            return pairs.sparkSession.createDataFrame(kept).coalesce(1)
        if left == before:
            return pairs.select("user_index", "poi_index")
        before = left
        for key, amount, least in (
            ("poi_index", weight, settings.min_poi_checkins),
            ("user_index", F.col("visits"), settings.min_user_checkins),
        ):
            totals = pairs.groupBy(key).agg(F.sum(amount).alias("total"))
            pairs = pairs.join(F.broadcast(totals.where(F.col("total") >= least)), key, "semi")


def k_core_of(pairs: pa.Table, settings: PrepareSettings) -> pa.Table:
    """As `surviving_pairs`, for pairs in memory that have their number of `visits`."""
    user, place, visits = (pairs[name].to_numpy() for name in ("user_index", "poi_index", "visits"))
    while True:
        of_place = np.bincount(place, None if settings.count_visitors else visits)[place]
        of_user = np.bincount(user, visits)[user]
        stays = (of_place >= settings.min_poi_checkins) & (of_user >= settings.min_user_checkins)
        if stays.all():
            break
        user = user[stays]
        place = place[stays]
        visits = visits[stays]
    enough = np.union1d(*(np.unique(each, return_index=True)[1] for each in (user, place)))
    return pa.table({"user_index": user[enough], "poi_index": place[enough]})
