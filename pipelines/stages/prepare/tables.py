"""Writing the prepared tables: `users`, `pois`, `history` and `checkins`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from pipelines.config.settings import PrepareSettings
from pipelines.io.base import Location
from pipelines.spark.session import spark_glob, spark_path
from pipelines.stages.prepare.filtering import surviving_pairs
from pipelines.stages.prepare.places import describe_places, known_by, with_utc_offsets, with_zones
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
) -> DataFrame:
    """Write `users`, `pois` and `history` into an empty folder, and return `history`.

    Args:
        span: The epoch second of the first check-in, and the one after the last.
        train_before: If given, no row before it depends on any row from then on.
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
    places, zones = with_zones(places, settings.timezone, voters)
    places = _write(_vocabulary(places, checkins.poi_ids, pairs), folder / "pois")

    users = users.withColumnRenamed("kept", "user_kept")
    history = rows.select(ORDER).join(F.broadcast(users), "user_index")
    history = history.join(F.broadcast(places), "poi_index")
    history = history.withColumn("kept", F.col("kept") & F.col("user_kept"))
    history = with_split(with_intervals(with_utc_offsets(history, zones, span)), train_before)
    return _write(history.select(*COLUMNS, "kept"), folder / "history")


def write_k_core(history: DataFrame, folder: Location) -> None:
    """Write `checkins`: the rows of `history` in the k-core, with the intervals between them."""
    checkins = history.where("kept").withColumn("tie", tie())
    _write(with_intervals(checkins).select(COLUMNS), folder / "checkins")


def _numbered(rows: DataFrame, kind: str) -> DataFrame:
    """Every id in order, and its number from 0."""
    key = f"{kind}_id"
    number = F.row_number().over(Window.orderBy(key)) - 1
    ids = rows.select(key).distinct().withColumn(f"{kind}_index", number)
    return ids.localCheckpoint(eager=False)


def _vocabulary(facts: DataFrame, ids: DataFrame, pairs: DataFrame) -> DataFrame:
    """The table `users` or `pois`: each id with its attributes, `kept` and its index."""
    key, index = ids.columns
    kept = pairs.select(index).distinct().withColumn("kept", F.lit(True))
    table = facts.join(ids, index).join(kept, index, "left").fillna(False, "kept")
    columns = [name for name in facts.columns if name != index]
    return table.select(key, *columns, "kept", index).repartition(1).sortWithinPartitions(index)


def _write(table: DataFrame, location: Location) -> DataFrame:
    """Write a table, and return it as it is read back, which cuts off the plan that made it."""
    table.write.parquet(spark_path(location))
    return table.sparkSession.read.schema(table.schema).parquet(spark_glob(location))
