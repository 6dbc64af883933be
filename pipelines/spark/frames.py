"""The store's Parquet tables as Spark DataFrames, and what the stages' queries share."""

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from models.data.geography import EARTH_RADIUS_KM
from pipelines.io.locations import Location
from pipelines.spark.session import spark_glob
from pipelines.store.layout import Run, Store

MOST_BROADCAST = 2_000_000  # A table of more users or places is not sent whole to every executor.
# Given, since the files of earlier releases lack the last three columns.
_RAW = """
    user_id string, poi_id string, timestamp timestamp, latitude double, longitude double,
    category string, dump string, file string, line long, name string, description string,
    subcategory string
"""


def read_raw(spark: SparkSession, store: Store, dumps: list[str]) -> DataFrame:
    """Read the accepted rows of the dumps with these ids."""
    files = (spark_glob(store.checkins / f"{dump}.parquet") for dump in dumps)
    return spark.read.schema(_RAW).parquet(*files)


def read_table(spark: SparkSession, run: Run, name: str) -> DataFrame:
    """Read one of a run's prepared tables: `users`, `pois`, `history` or `checkins`."""
    return read_folder(spark, run.prepared / name)


def read_folder(spark: SparkSession, table: Location) -> DataFrame:
    """Read the Parquet files of one folder."""
    return spark.read.parquet(spark_glob(table))


def for_join(table: DataFrame, rows: int) -> DataFrame:
    """A table of at most that many users or places, marked with the quickest way to join it."""
    return table.hint("broadcast" if rows <= MOST_BROADCAST else "shuffle_hash")


def checkpointed(table: DataFrame) -> DataFrame:
    """The same rows, which are computed only once and then have no plan behind them.

    A cluster may lose an executor, and all that it holds. So there the rows go into the store.
    """
    if table.sparkSession.sparkContext.getCheckpointDir():
        return table.checkpoint()
    return table.localCheckpoint(eager=False)


def great_circle_km(north: Column, east: Column, to_north: Column, to_east: Column) -> Column:
    """The haversine distance between two locations in degrees. Null if either is null."""
    across = F.cos(F.radians(north)) * F.cos(F.radians(to_north))
    half = F.sin(F.radians(to_north - north) / 2) ** 2
    half += across * F.sin(F.radians(to_east - east) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * F.asin(F.sqrt(F.when(half > 1, 1.0).otherwise(half)))
