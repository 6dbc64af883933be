"""Joining tonight's catalogue to the places that the check-ins have described."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from pipelines.io.base import Location
from pipelines.io.disk import sha256_of
from pipelines.spark.session import spark_glob
from pipelines.stages.prepare.places import LOCATION_COLUMNS, TEXTS
from pipelines.store.digests import DIGITS
from pipelines.store.ledger import Dump
from pipelines.store.places import differs
from pipelines.store.prepared import CATALOGUE_FILE, read_catalogue

# A store may hold an id as it was written, and the catalogue has the one that was meant.
_SPOILED_ID = r'^(-?\d+)\.0+$|^="(.*)"$'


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
        before = read_catalogue(earlier)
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
