"""Tonight's raw rows, and whether their tables are made afresh or from an earlier run's."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipelines.config.settings import Settings
from pipelines.errors import explain
from pipelines.spark.frames import read_raw
from pipelines.stages.prepare.places import Catalogued
from pipelines.stages.prepare.sequences import NumberedCheckins, numbered_checkins
from pipelines.stages.prepare.update import Earlier, Update, update_tables
from pipelines.stages.prepare.writing import write_tables
from pipelines.store.layout import Run


@dataclass(frozen=True)
class Tonight:
    """The raw rows from which the tables are made.

    Attributes:
        raw: All rows of the accepted `dumps`.
        left_out: The ids of the users whose rows are not used.
        oldest: The time of the first row that is used.
        facts: What tonight knows of the catalogued places, if the store has any.
        cached: Spark keeps the numbered rows until this closes.
    """

    raw: DataFrame
    dumps: list[str]
    left_out: list[str]
    oldest: datetime
    as_of: datetime
    facts: pa.Table | None
    cached: ExitStack

    @property
    def span(self) -> tuple[int, int]:
        """The epoch second of the first check-in, and one after the last."""
        return int(self.oldest.timestamp()), int(self.as_of.timestamp()) + 1

    @cached_property
    def numbered(self) -> NumberedCheckins:
        return self.cached.enter_context(numbered_checkins(self.used(self.raw)))

    def used(self, rows: DataFrame) -> DataFrame:
        """Those of some raw rows that the tables are made from."""
        return without_users(rows, self.left_out).where(F.col("timestamp") < self.as_of)

    def used_since(self, earlier: Earlier) -> DataFrame:
        """The rows that an earlier run did not use: those of new dumps, and the later ones."""
        spark = self.raw.sparkSession
        store = earlier.run.store
        prepared = earlier.prepared
        rows = read_raw(spark, store, prepared.dumps).where(F.col("timestamp") >= prepared.cutoff)
        if new_dumps := sorted(set(self.dumps) - set(prepared.dumps)):
            rows = rows.union(read_raw(spark, store, new_dumps))
        return self.used(rows)


@dataclass(frozen=True)
class HowPrepared:
    """How the tables were made."""

    catalogue: Catalogued | None
    update: Update = field(default_factory=Update)
    warnings: list[str] = field(default_factory=list)


def write_prepared(
    tonight: Tonight,
    earlier: Earlier | None,
    settings: Settings,
    run: Run,
    train_before: datetime | None,
) -> HowPrepared:
    """Write the four tables, from an earlier run's if that pays and works, and else afresh."""
    warnings = []

    def begin() -> Catalogued | None:
        run.clear_prepared()
        facts = tonight.facts
        return Catalogued.write(tonight.raw.sparkSession, facts, run.prepared) if facts else None

    catalogue = begin()
    if earlier:
        raw = tonight.used(tonight.raw)
        new = tonight.used_since(earlier)
        try:
            if update := update_tables(
                earlier, raw, new, settings, run.prepared, tonight.span, catalogue
            ):
                return HowPrepared(catalogue, update)
        except Exception as error:  # Whatever is wrong with that run, the raw rows will do.
            warnings.append(
                f"The tables of run {earlier.run.id} could not be used, so all check-ins were "
                f"prepared afresh. {explain(error)}"
            )
            catalogue = begin()
    write_tables(
        tonight.numbered,
        settings.prepare,
        run.prepared,
        tonight.span,
        train_before,
        settings.ingest.named_zone,
        with_k_core=True,
        catalogue=catalogue,
    )
    return HowPrepared(catalogue, warnings=warnings)


def of_users(raw: DataFrame, user_ids: list[str]) -> DataFrame:
    """The rows of these users."""
    return raw.join(_listed(raw, user_ids), "user_id", "semi")


def without_users(raw: DataFrame, user_ids: list[str]) -> DataFrame:
    """The rows of all other users."""
    return raw.join(_listed(raw, user_ids), "user_id", "anti") if user_ids else raw


def _listed(raw: DataFrame, user_ids: list[str]) -> DataFrame:
    return raw.sparkSession.createDataFrame(pa.table({"user_id": pa.array(user_ids, pa.string())}))
