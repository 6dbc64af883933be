"""The validate stage."""

from concurrent.futures import ThreadPoolExecutor

import pandas as pd
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from pipelines.config.settings import Settings
from pipelines.spark.session import spark_session
from pipelines.spark.tables import read_raw, read_table
from pipelines.stages.checks import Checks
from pipelines.stages.prepare.tables import KEY
from pipelines.stages.validate.profile import profile
from pipelines.store.layout import Run
from pipelines.store.summaries import PrepareSummary, ValidateSummary


def validate(settings: Settings, run: Run) -> ValidateSummary:
    """Check the raw rows, the prepared check-ins, and their profile against earlier runs.

    Raises:
        UserError: If a blocking check fails.
    """
    checks = Checks(settings, run)
    with spark_session(settings) as spark:
        raw = read_raw(spark, run.store, run.summary_of(PrepareSummary).dumps)
        prepared = with_evidence(read_table(spark, run, "checkins")).persist()
        # Planning a small job takes longer than running it, so two at once fill the cores better.
        with ThreadPoolExecutor(1) as thread:
            profiled = thread.submit(profile, raw, run)
            try:
                checks.run("raw", raw)
                checks.run("prepared", prepared)
            finally:
                prepared.unpersist()
        found = profiled.result()
    (run.folder / "profile.json").write_json(found)
    checks.run("profile", pd.DataFrame([found["figures"]], dtype=float))
    return checks.conclude(ValidateSummary(figures=found["figures"]))


def with_evidence(checkins: DataFrame) -> DataFrame:
    """Add the columns that the suite `prepared` checks, recomputed from the written rows."""
    user, second = Window.partitionBy("user_index"), F.unix_seconds("timestamp")
    is_test = F.col("part") == "test"
    first_test, last_training = F.min(F.when(is_test, second)), F.max(F.when(~is_test, second))
    required = [*KEY, "user_index", "poi_index", "gap_hours", "distance_km", "part"]
    by_place = checkins.groupBy("poi_id").agg(F.count("*").alias("poi_checkins"))
    checkins = checkins.join(F.broadcast(by_place), "poi_id", "left")
    return checkins.withColumns({
        "user_checkins": F.count("*").over(user),
        "seconds_from_training_to_test": first_test.over(user) - last_training.over(user),
        "copies": F.count("*").over(Window.partitionBy("user_index", "timestamp", "poi_id")),
        "missing_values": sum((F.isnull(name).cast("int") for name in required), F.lit(0)),
    })  # fmt: skip
