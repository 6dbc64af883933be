"""The validate stage.

A raw file that has passed the built-in checks is not read for them again. Each of those is about a
single row, so a file that has not changed cannot come to fail it.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from pipelines.config.settings import Settings
from pipelines.io.base import Location
from pipelines.spark.frames import for_join, read_raw, read_table
from pipelines.spark.session import spark_session
from pipelines.stages.checks import Checks
from pipelines.stages.prepare.writing import KEY
from pipelines.stages.validate.profile import profile
from pipelines.store.formats import FORMAT, check_format
from pipelines.store.layout import Run
from pipelines.store.summaries import PrepareSummary, ValidateSummary


def validate(settings: Settings, run: Run) -> ValidateSummary:
    """Check the raw rows, the prepared check-ins, and their profile against earlier runs.

    Raises:
        UserError: If a blocking check fails.
    """
    checks = Checks(settings, run)
    counts = run.summary_of(PrepareSummary)
    with spark_session(settings) as spark:
        raw = read_raw(spark, run.store, counts.dumps)
        prepared = with_evidence(read_table(spark, run, "checkins"), counts.pois)
        # Planning a small job takes longer than running it, so two at once fill the cores better.
        with ThreadPoolExecutor(1) as thread:
            profiled = thread.submit(profile, raw, run, settings.as_of)
            if checks.is_built_in("raw"):
                _check_new_rows(checks, spark, run)
            else:
                checks.run("raw", raw)
            checks.run("prepared", prepared)
        found = profiled.result()
    (run.folder / "profile.json").write_json(found)
    checks.run("profile", pd.DataFrame([found["figures"]], dtype=float))
    return checks.conclude(ValidateSummary(figures=found["figures"]))


def _check_new_rows(checks: Checks, spark: SparkSession, run: Run) -> None:
    """Run the suite `raw` on the files that have not passed it yet."""
    files = RawFiles.of(run)
    dumps = files.unchecked()
    rows = read_raw(spark, run.store, dumps) if dumps else None
    if rows is None or rows.isEmpty():
        checks.carry_over("raw")
        return
    checks.run("raw", rows)
    if not any(result.is_bad for result in checks.results if result.suite == "raw"):
        files.record_as_checked()


def with_evidence(checkins: DataFrame, places: int = 0) -> DataFrame:
    """Add the columns that the suite `prepared` checks, recomputed from the written rows.

    Args:
        places: About how many places the rows have.
    """
    required = [*KEY, "user_index", "poi_index", "gap_hours", "distance_km", "part"]
    missing = sum((F.isnull(name).cast("int") for name in required), F.lit(0))
    by_place = checkins.groupBy("poi_id").agg(F.count("*").alias("poi_checkins"))
    checkins = checkins.join(for_join(by_place, places), "poi_id", "left")
    # These are worked out before the sort, so that no text has to pass through it.
    checkins = checkins.withColumns(
        {
            "missing_values": missing,
            "_is_test": F.col("part") == "test",
            "_place": F.xxhash64("poi_id"),
        }
    )

    in_order = Window.partitionBy("user_index").orderBy("timestamp", "_place")
    user = in_order.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)
    second = F.unix_seconds("timestamp")
    is_test = F.col("_is_test")
    first_test = F.min(F.when(is_test, second)).over(user)
    last_training = F.max(F.when(~is_test, second)).over(user)
    evidence = {
        "user_checkins": F.count("*").over(user),
        "seconds_from_training_to_test": first_test - last_training,
        "copies": F.count("*").over(in_order.rangeBetween(Window.currentRow, Window.currentRow)),
    }
    return checkins.withColumns(evidence).drop("_is_test", "_place")


@dataclass(frozen=True)
class RawFiles:
    """The raw files that a run reads.

    Attributes:
        stamps: By the dump's id, a text that changes whenever its file does.
        record: Where the stamps of the files that have passed are kept.
    """

    stamps: dict[str, str]
    record: Location

    @staticmethod
    def of(run: Run) -> "RawFiles":
        found = {e.path.removesuffix(".parquet"): e.stamp for e in run.store.checkins.files()}
        stamps = {dump: found[dump] for dump in run.summary_of(PrepareSummary).dumps}
        return RawFiles(stamps, record=run.store.root / "raw/checked.json")

    def unchecked(self) -> list[str]:
        """The dumps whose files are new or have changed."""
        stored = self.record.read_json()
        passed = check_format(stored, self.record)["dumps"] if stored else {}
        return [dump for dump, stamp in self.stamps.items() if passed.get(dump) != stamp]

    def record_as_checked(self) -> None:
        self.record.write_json({"format": FORMAT, "dumps": self.stamps})
