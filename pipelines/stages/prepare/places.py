"""One location, category and time zone for each place, from its check-ins or the catalogue."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from pipelines.io.locations import Location, sha256_of
from pipelines.spark.frames import checkpointed, great_circle_km
from pipelines.spark.session import spark_glob
from pipelines.stages.prepare.changes import LOCATION, latest_changes
from pipelines.store.formats import DIGITS
from pipelines.store.ledger import Dump
from pipelines.store.places import differs
from pipelines.store.prepared import CATALOGUE_FILE
from pipelines.zones import offset_periods, zones_at

TEXTS = ("category", "name", "description")
LOCATION_COLUMNS = ("latitude", "longitude")
CREDIBLE_SHARE = 0.05  # A category counts for privacy if this many of a place's check-ins give it.
ZONE_CELLS_A_DEGREE = 100  # Places in one cell of about a kilometre share their time zone.
# A store may hold an id as it was written, and the catalogue has the one that was meant.
_SPOILED_ID = r'^(-?\d+)\.0+$|^="(.*)"$'


def is_located() -> Column:
    """Whether a raw row has a location. Exports write 0,0 or -1,-1 for none."""
    return (F.col("latitude") != F.col("longitude")) | ~F.col("latitude").isin(0, -1)


def all_categories() -> Column:
    """A raw row's category and subcategory in one text, or null."""
    return F.nullif(F.concat_ws("; ", "category", "subcategory"), F.lit(""))


def joined(texts: Column) -> Column:
    """Aggregates the distinct texts into one, or null."""
    return F.nullif(F.concat_ws("; ", F.sort_array(F.collect_set(texts))), F.lit(""))


def steady_values(raw: DataFrame) -> DataFrame:
    """One row for each `poi_id`, with each value on which all of its raw rows agree.

    Any other value is null, and the column `varies` is true if the place has one. Most places of
    most data have none, and so need neither medians nor a search for changes.
    """
    location = {name: F.when(is_located(), F.col(name)) for name in LOCATION_COLUMNS}
    # Grouping by text needs no sort, where its minimum would.
    variants = raw.groupBy("poi_id", *TEXTS, all_categories().alias("all_categories")).agg(
        F.bool_or(F.isnull(location["latitude"])).alias("lacks_location"),
        *(F.min(value).alias(f"least_{name}") for name, value in location.items()),
        *(F.max(value).alias(f"most_{name}") for name, value in location.items()),
    )
    extremes = {
        name: (F.min(name), F.max(name), F.bool_or(F.isnull(name)))
        for name in (*TEXTS, "all_categories")
    }
    for name in LOCATION_COLUMNS:
        extremes[name] = F.min(f"least_{name}"), F.max(f"most_{name}"), F.bool_or("lacks_location")

    values = []
    varies = F.lit(False)
    for name, (least, most, is_ever_missing) in extremes.items():
        differs = F.isnotnull(least) & ((least < most) | is_ever_missing)
        values.append(F.when(~differs, least).alias(name))
        varies |= differs
    return variants.groupBy("poi_id").agg(*values, varies.alias("varies"))


def with_descriptions(steady: DataFrame, described: DataFrame | None) -> DataFrame:
    """Give every place the columns of `describe_places`, in place of those of `steady_values`.

    Args:
        described: The result of `describe_places` for the places that vary, if any do.
    """
    no_degrees = F.lit(None).cast("double")
    places = steady.where("not varies").select(
        "poi_id",
        *LOCATION_COLUMNS,
        *TEXTS,
        "all_categories",
        F.when(F.isnotnull("latitude"), 0.0).alias("spread_km"),
        F.lit(None).cast("timestamp").alias("moved_at"),
        no_degrees.alias("former_latitude"),
        no_degrees.alias("former_longitude"),
        "poi_index",
    )
    if described is None:
        return places
    texts = (F.col(name).alias(f"steady_{name}") for name in TEXTS)
    described = described.join(
        steady.where("varies").select("poi_id", "poi_index", *texts), "poi_index"
    )
    described = described.withColumns({name: F.coalesce(f"steady_{name}", name) for name in TEXTS})
    return places.union(described.select(places.columns))


def known_by(checkins: DataFrame, cutoff: datetime) -> DataFrame:
    """The rows that may describe a place to a model that is trained before `cutoff`.

    They are the earlier rows. A place that has none is described by its first row alone, so that
    no check-in depends on a later one.
    """
    firsts = checkins.groupBy("poi_index").agg(F.min("timestamp").alias("timestamp"))
    late = F.broadcast(firsts.where(F.col("timestamp") >= cutoff))
    first_rows = checkins.join(late, ["poi_index", "timestamp"], "semi")
    return checkins.where(F.col("timestamp") < cutoff).unionByName(first_rows)


def describe_places(checkins: DataFrame) -> DataFrame:
    """One row for each `poi_index`, with its median location and its commonest texts.

    After a clear change, only the rows since then count. The columns `moved_at`,
    `former_latitude` and `former_longitude` describe the latest move, if there was one.
    `spread_km` is the diagonal of the bounding box of the place's coordinates, and
    `all_categories` joins every credible one.
    """
    changes = F.broadcast(latest_changes(checkins, list(TEXTS)).transform(checkpointed))

    def unless_outdated(name: str, attribute: str) -> Column:
        is_outdated = F.col("timestamp") < F.col(f"{attribute}_since")
        return F.when(is_outdated, None).otherwise(F.col(name)).alias(name)

    current = checkins.join(changes, "poi_index", "left").select(
        "poi_index",
        *(unless_outdated(name, LOCATION) for name in ("latitude", "longitude")),
        *(unless_outdated(name, name) for name in TEXTS),
        unless_outdated("all_categories", "category"),
    )
    # Medians are slow, and a place's rows mostly repeat one another: so count those first.
    spots = current.groupBy(current.columns).count().repartition("poi_index")
    for name in [*TEXTS, "all_categories"]:
        rows = F.sum("count").over(Window.partitionBy("poi_index", name))
        spots = spots.withColumn(f"{name}_rows", rows)
    labelled = F.sum(F.when(F.isnotnull("all_categories"), F.col("count")))
    fewest = CREDIBLE_SHARE * labelled.over(Window.partitionBy("poi_index"))
    spots = spots.withColumn("is_credible", F.col("all_categories_rows") >= fewest)

    def commonest(name: str) -> Column:
        return F.min(F.when(F.isnotnull(name), F.struct(-F.col(f"{name}_rows"), name)))[name]

    def median(values: Column) -> Column:
        return F.percentile(values, 0.5, F.col("count"))

    longitude = F.col("longitude")
    eastward = F.pmod("longitude", F.lit(360))
    # Rows on both sides of the 180° meridian are close together when counted from 0 to 360.
    wraps = F.max(eastward) - F.min(eastward) < F.max(longitude) - F.min(longitude) - 1
    middle = F.when(wraps, F.pmod(median(eastward) + 180, F.lit(360)) - 180)
    corners = F.min("latitude"), F.min(longitude), F.max("latitude"), F.max(longitude)
    places = spots.groupBy("poi_index").agg(
        median(F.col("latitude")).alias("latitude"),
        middle.otherwise(median(longitude)).alias("longitude"),
        *(commonest(name).alias(name) for name in TEXTS),
        joined(F.when(F.col("is_credible"), F.col("all_categories"))).alias("all_categories"),
        great_circle_km(*corners).alias("spread_km"),
    )
    moved_at = F.col(f"{LOCATION}_since").alias("moved_at")
    moves = changes.select("poi_index", moved_at, "former_latitude", "former_longitude")
    return places.join(moves, "poi_index", "left")


def with_location_then(checkins: DataFrame) -> DataFrame:
    """For check-ins that are joined to their places: where the place was at the time."""
    is_before = F.col("timestamp") < F.col("moved_at")
    return checkins.withColumns(
        {
            name: F.when(is_before, F.col(f"former_{name}")).otherwise(F.col(name))
            for name in ("latitude", "longitude")
        }
    )


def with_zones(
    places: DataFrame, timezone: str, voters: DataFrame | None = None, otherwise: str = "UTC"
) -> tuple[DataFrame, list[str]]:
    """Add the column `zone`, and return the places with the sorted names of their zones.

    Args:
        timezone: One zone for all places, or `local` to look each up from its location. A place
            with no location then gets the commonest zone.
        voters: The `poi_index` of the places that decide which zone is the commonest. By default
            all of them do.
        otherwise: The zone if no place has a location.
    """
    if timezone != "local":
        return places.withColumn("zone", F.lit(timezone)), [timezone]
    cell = {"north": "latitude", "east": "longitude"}
    places = places.withColumns(
        {name: F.rint(F.col(degrees) * ZONE_CELLS_A_DEGREE) for name, degrees in cell.items()}
    )
    located = places.dropna(subset="north")
    votes = F.count("*")
    if voters is not None:
        located = located.join(voters.withColumn("vote", F.lit(1)), "poi_index", "left")
        votes = F.count("vote")
    spots = located.groupBy(*cell).agg(votes.alias("count")).toArrow()
    zones = zones_at(*(spots[name].to_numpy() / ZONE_CELLS_A_DEGREE for name in cell))
    commonest = commonest_zone(zones, spots["count"].to_numpy(), otherwise)
    spots = spots.drop_columns("count").append_column("zone", pa.array(zones, pa.string()))
    known = F.broadcast(places.sparkSession.createDataFrame(spots))
    places = places.join(known, ["north", "east"], "left").drop("north", "east")
    return places.fillna(commonest, "zone"), sorted({*zones, commonest})


def commonest_zone(zones: np.ndarray, votes: np.ndarray, otherwise: str) -> str:
    """The zone with the most votes, and of equal ones the first by name. Zones may repeat."""
    names, zone = np.unique(zones, return_inverse=True)
    counts = np.bincount(zone, votes)
    return names[counts.argmax()] if counts.any() else otherwise


def with_utc_offsets(checkins: DataFrame, zones: list[str], span: tuple[int, int]) -> DataFrame:
    """Add the column `utc_offset_seconds` by joining each zone's periods of constant offset.

    Spark's own conversion is slower, since it parses the zone's name for each row.

    Args:
        zones: Every value of the column `zone`.
        span: The first epoch second to cover and the one after the last. Other rows are dropped.
    """
    periods = [
        {"zone": zone, "begin": begin, "end": end, "utc_offset_seconds": offset}
        for zone in zones
        for begin, end, offset in offset_periods(zone, *span)
    ]
    table = checkins.sparkSession.createDataFrame(pa.Table.from_pylist(periods))
    second = F.unix_seconds("timestamp")
    joined = checkins.join(F.broadcast(table), "zone")
    return joined.where((F.col("begin") <= second) & (second < F.col("end")))


@dataclass(frozen=True)
class Catalogued:
    """The result of `facts_on`, in the task's memory and for Spark, with a hash of it."""

    facts: pa.Table
    table: DataFrame
    digest: str

    @staticmethod
    def write(spark: SparkSession, facts: pa.Table, folder: Location) -> "Catalogued":
        """Write the table `catalogue` into a run's `prepared` folder."""
        with (folder / CATALOGUE_FILE).writing() as path:
            pq.write_table(facts, path)
            digest = sha256_of(path)[:DIGITS]
        reader = spark.read.schema(from_arrow_schema(facts.schema))
        return Catalogued(facts, reader.parquet(spark_glob(folder / CATALOGUE_FILE)), digest)

    def describe(self, places: DataFrame) -> DataFrame:
        """The places with each fact that the catalogue has in place of their check-ins' own.

        They keep their categories in `all_categories`, since a sensitive one from either counts.
        """
        listed = self.table.toDF(*(f"listed_{name}" for name in self.table.columns))
        joined = places.join(listed, self._key() == F.col("listed_poi_id"), "left")
        facts = {name: F.coalesce(f"listed_{name}", name) for name in (*LOCATION_COLUMNS, *TEXTS)}
        every = F.concat_ws("; ", "listed_all_categories", "all_categories")
        facts["all_categories"] = F.nullif(every, F.lit(""))
        for name in ("spread_km", "moved_at", "former_latitude", "former_longitude"):
            facts[name] = F.when(F.isnull("listed_latitude"), F.col(name))
        facts |= {
            name: F.col(f"listed_{name}") for name in ("opening_hours", "added_on", "is_gone")
        }
        return joined.withColumns(facts).drop(*listed.columns)

    def changed_places(self, earlier: Location, places: DataFrame) -> DataFrame:
        """The `poi_id` of those of an earlier run's `places` whose facts differ tonight."""
        before = (earlier / CATALOGUE_FILE).read_parquet()
        same_places = before.take(pc.index_in(self.facts["poi_id"], before["poi_id"]))
        ids = pa.concat_tables(
            [
                self.facts.select(["poi_id"]).filter(differs(self.facts, same_places)),
                before.select(["poi_id"]).filter(~pc.field("poi_id").isin(self.facts["poi_id"])),
            ]
        )
        changed = places.sparkSession.createDataFrame(ids).toDF("changed")
        return places.join(changed, self._key() == F.col("changed"), "semi").select("poi_id")

    def _key(self) -> Column:
        if pc.any(pc.match_substring_regex(self.facts["poi_id"], _SPOILED_ID)).as_py():
            return F.col("poi_id")
        return F.regexp_replace("poi_id", _SPOILED_ID, "$1$2")


def without_copied_categories(raw: DataFrame, ledger: list[Dump]) -> DataFrame:
    """Earlier releases copied them from the file of places. They must not outlive a correction."""
    copied = [dump.id for dump in ledger if "category" in dump.facts_from_places]
    return raw.withColumn("category", F.when(~F.col("dump").isin(copied), F.col("category")))
