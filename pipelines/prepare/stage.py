"""The prepare stage."""

import hashlib
from datetime import UTC, datetime, timedelta

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from pipelines.errors import UserError
from pipelines.ingest.ledger import list_dumps
from pipelines.locations import Location, locate
from pipelines.manifests import read_latest
from pipelines.prepare.filtering import surviving_pairs
from pipelines.prepare.places import describe_places, with_utc_offsets, with_zones
from pipelines.prepare.sequences import with_intervals, with_split
from pipelines.settings import Settings
from pipelines.spark import spark_glob, spark_path, spark_session
from pipelines.store import Run, Store, Summary, iso
from pipelines.text_files import read_ids

CLOCK_SLACK = timedelta(days=1)  # a time further ahead of the clock than this is a fault
KEY = ["user_id", "poi_id", "timestamp"]
COLUMNS = [
    *KEY, "latitude", "longitude", "category", "utc_offset_seconds", "user_index", "poi_index",
    "position", "gap_hours", "distance_km", "part",
]  # fmt: skip


def prepare(settings: Settings, run: Run, train_before: datetime | None = None) -> Summary:
    """Write `users`, `pois`, `history` (every check-in) and `checkins` (those past the filter).

    With `train_before`, the filter and the training part know only what came before it.
    """
    opted_out: list[str] = []
    if path := settings.prepare.opted_out:
        opted_out = read_ids(locate(path), "user_id", "prepare.opted_out")
    accepted = {d.id: d.accepted for d in list_dumps(run.store) if d.status == "accepted"}
    dumps = sorted(accepted)
    with spark_session(settings) as spark:
        raw = read_raw(spark, run.store, dumps)
        if opted_out:
            raw = raw.join(
                spark.createDataFrame(pa.table({"user_id": opted_out})), "user_id", "anti"
            )
        as_of, counts = _survey(raw, settings, run.store)
        distinct = _distinct(raw.where(F.col("timestamp") < F.lit(as_of))).persist()
        span = int(datetime.fromisoformat(counts["oldest"]).timestamp()), int(as_of.timestamp()) + 1
        try:
            _write_tables(distinct, settings, run, span, train_before)
        finally:
            distinct.unpersist()
        summary = {"as_of": iso(as_of), **counts, **_count(read_table(spark, run, "history"))}
    summary |= {
        "opted_out_users": len(opted_out),
        "opted_out_digest": hashlib.sha256("\n".join(opted_out).encode()).hexdigest()[:16],
        "dumps": dumps,
    }
    if path and summary["rows"] == sum(accepted.values()):
        summary["warnings"] = [
            f"None of the {len(opted_out):,} ids in {path} (prepare.opted_out) is in the data. "
            "Check that the file is whole, and spells ids as the dumps do."
        ]
    if not summary["checkins"]:
        raise UserError(
            f"The filter leaves nothing of {summary['distinct_checkins']:,} check-ins "
            f"of {summary['all_users']:,} users at {summary['all_pois']:,} POIs. Lower "
            f"prepare.min_user_checkins (now {settings.prepare.min_user_checkins}) and "
            f"prepare.min_poi_checkins (now {settings.prepare.min_poi_checkins}), or add data.",
            summary,
        )
    return summary


def read_raw(spark: SparkSession, store: Store, dumps: list[str]) -> DataFrame:
    return spark.read.parquet(*(spark_glob(store.checkins / f"{dump}.parquet") for dump in dumps))


def read_table(spark: SparkSession, run: Run, name: str) -> DataFrame:
    return spark.read.parquet(spark_glob(run.prepared / name))


def _survey(raw: DataFrame, settings: Settings, store: Store) -> tuple[datetime, Summary]:
    """The as-of time, and how many rows lie on each side of it."""
    horizon, second = datetime.now(UTC) + CLOCK_SLACK, F.unix_seconds("timestamp")
    if settings.as_of and settings.as_of > horizon:
        raise UserError(
            f"The as-of time {iso(settings.as_of)} is in the future. Its tables would outrank "
            "every night until then. Correct --as-of."
        )
    counts = F.col("timestamp") < F.lit(settings.as_of or horizon)
    rows, used, oldest, newest = raw.agg(
        F.count("*"), F.count_if(counts), F.min(second), F.max(F.when(counts, second))
    ).collect()[0]
    if not rows:
        raise UserError("Every user has opted out. Check the file named by prepare.opted_out.")
    if not used:
        raise UserError(
            f"No check-in is before {iso(settings.as_of or horizon)}: the oldest is at "
            f"{iso(datetime.fromtimestamp(oldest, UTC))}. Correct --as-of, or ingest.time_format."
        )
    as_of = settings.as_of or datetime.fromtimestamp(newest + 1, UTC)
    latest = None if settings.as_of else read_latest(store.published)
    if latest and latest.get("store") == store.id:
        # Or a run by hand could never replace the tables of a scheduled one.
        as_of = max(as_of, datetime.fromisoformat(latest["as_of"]))
    oldest, newest = (iso(datetime.fromtimestamp(each, UTC)) for each in (oldest, newest))
    return as_of, {"rows": rows, "rows_before_as_of": used, "oldest": oldest, "newest": newest}


def _distinct(raw: DataFrame) -> DataFrame:
    """A repeat may differ in its other columns. The least values are kept, in any file order."""
    known = (F.col("latitude") != 0) | (F.col("longitude") != 0)
    rows = raw.groupBy(*KEY).agg(
        F.min(F.when(known, F.struct("latitude", "longitude"))).alias("at"),
        F.min("category").alias("category"),
    )
    return rows.select(*KEY, "at.latitude", "at.longitude", "category")


def _write_tables(
    distinct: DataFrame,
    settings: Settings,
    run: Run,
    span: tuple[int, int],
    train_before: datetime | None,
) -> None:
    spark = distinct.sparkSession
    run.prepared.delete()
    known = distinct.where(F.col("timestamp") < F.lit(train_before)) if train_before else distinct
    pairs = surviving_pairs(known, settings.prepare)

    users = distinct.groupBy("user_id").agg(F.count("*").alias("checkins"))
    _write(_numbered(users, "user", pairs), run.prepared / "users")
    places = describe_places(distinct).localCheckpoint(eager=False)
    places = with_zones(places, settings.prepare.timezone)
    _write(_numbered(places, "poi", pairs), run.prepared / "pois")

    users = read_table(spark, run, "users").withColumnRenamed("kept", "user_kept")
    places = read_table(spark, run, "pois")
    history = distinct.select(KEY).join(places, "poi_id").join(users, "user_id")
    history = history.withColumn("kept", F.col("kept") & F.col("user_kept"))
    zones = [row.zone for row in places.select("zone").distinct().collect()]
    history = with_utc_offsets(history, zones, span)
    history = with_split(with_intervals(history), train_before)
    _write(history.select(*COLUMNS, "kept"), run.prepared / "history")
    checkins = with_intervals(read_table(spark, run, "history").where("kept"))
    _write(checkins.select(COLUMNS), run.prepared / "checkins")


def _numbered(table: DataFrame, kind: str, pairs: DataFrame) -> DataFrame:
    """A vocabulary: every id in order, from 0, and whether it passed the filter."""
    key = f"{kind}_id"
    kept = pairs.select(key).distinct().withColumn("kept", F.lit(True))
    table = table.join(kept, key, "left").fillna(False, "kept")
    return table.withColumn(f"{kind}_index", F.row_number().over(Window.orderBy(key)) - 1)


def _write(table: DataFrame, location: Location) -> None:
    table.write.parquet(spark_path(location))


def _count(history: DataFrame) -> Summary:
    kept, part = F.col("kept"), F.col("part")
    row = history.agg(
        F.count("*").alias("distinct_checkins"),
        (F.max("user_index") + 1).alias("all_users"),
        (F.max("poi_index") + 1).alias("all_pois"),
        F.count_if(kept).alias("checkins"),
        F.count_distinct(F.when(kept, F.col("user_index"))).alias("users"),
        F.count_distinct(F.when(kept, F.col("poi_index"))).alias("pois"),
        F.count_if(kept & (part != "test")).alias("train_checkins"),
        F.count_if(kept & (part == "validation")).alias("validation_checkins"),
        F.count_if(kept & (part == "test")).alias("test_checkins"),
        F.hex(F.bit_xor(F.xxhash64(*history.columns))).alias("fingerprint"),
    )
    return row.collect()[0].asDict()
