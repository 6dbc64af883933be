"""The validate stage."""

import pandas as pd
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from pipelines.config.settings import Settings
from pipelines.spark.frames import for_join, read_raw, read_table
from pipelines.spark.session import spark_session
from pipelines.stages.checks import SuiteRunner
from pipelines.stages.prepare.writing import KEY
from pipelines.stages.validate.profile import profile
from pipelines.store.layout import Run
from pipelines.store.summaries import PrepareSummary, ValidateSummary


def validate(settings: Settings, run: Run) -> ValidateSummary:
    """Check the raw rows, the prepared check-ins, and their profile against earlier runs.

    Raises:
        UserError: If a blocking check fails.
    """
    checks = SuiteRunner(settings, run)
    counts = run.summary_of(PrepareSummary)
    with spark_session(settings) as spark:
        raw = read_raw(spark, run.store, counts.dumps)
        prepared = with_evidence(read_table(spark, run, "checkins"), counts.pois)
        checks.run("raw", raw)
        checks.run("prepared", prepared)
        found = profile(raw, run, settings.as_of)
    (run.folder / "profile.json").write_json(found)
    checks.run("profile", pd.DataFrame([found["figures"]], dtype=float))
    return checks.conclude(ValidateSummary(figures=found["figures"]))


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
