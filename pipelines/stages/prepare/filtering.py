"""The k-core filter, which drops users and places with too few check-ins.

It is repeated until nothing changes, because dropping a place can take a user below the threshold,
and the other way round.
"""

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from pipelines.config.settings import PrepareSettings

ROUNDS_PER_JOB = 3


def surviving_pairs(checkins: DataFrame, settings: PrepareSettings) -> DataFrame:
    """The distinct pairs of `user_index` and `poi_index` that are in the k-core."""
    pairs = checkins.groupBy("user_index", "poi_index").agg(F.count("*").alias("visits"))
    weight = F.lit(1) if settings.count_visitors else F.col("visits")
    before = None
    while True:
        for _ in range(ROUNDS_PER_JOB):
            pairs = pairs.withColumn("total", F.sum(weight).over(Window.partitionBy("poi_index")))
            pairs = pairs.where(F.col("total") >= settings.min_poi_checkins)
            pairs = pairs.withColumn(
                "total", F.sum("visits").over(Window.partitionBy("user_index"))
            )
            pairs = pairs.where(F.col("total") >= settings.min_user_checkins)
        # Without the checkpoint, each round would plan and run all the rounds before it.
        pairs = pairs.localCheckpoint(eager=False)
        left = pairs.count()
        if left in (before, 0):
            return pairs.select("user_index", "poi_index")
        before = left
