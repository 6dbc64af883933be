"""The k-core filter, which drops users and places with too few check-ins.

It is repeated until nothing changes, because dropping a place can take a user below the threshold,
and the other way round.
"""

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipelines.config.settings import PrepareSettings
from pipelines.spark.frames import checkpointed

# A round costs Spark a second or more however few the pairs are, and there may be dozens. So once
# this few pairs of a user and a place are left, the driver finishes the job.
FEW_PAIRS = 10_000_000


def surviving_pairs(checkins: DataFrame, settings: PrepareSettings) -> DataFrame:
    """Pairs of `user_index` and `poi_index` that name every user and every place of the k-core."""
    pairs = checkins.groupBy("user_index", "poi_index").agg(F.count("*").alias("visits"))
    weight = F.lit(1) if settings.count_visitors else F.col("visits")
    before = None
    while True:
        # Without the checkpoint, each round would plan and run all the rounds before it.
        pairs = pairs.transform(checkpointed)
        left = pairs.count()
        if left <= FEW_PAIRS:
            kept = k_core_of(pairs.toArrow(), settings)
            return pairs.sparkSession.createDataFrame(kept).coalesce(1)
        if left == before:
            return pairs.select("user_index", "poi_index")
        before = left
        for key, amount, least in (
            ("poi_index", weight, settings.min_poi_checkins),
            ("user_index", F.col("visits"), settings.min_user_checkins),
        ):
            totals = pairs.groupBy(key).agg(F.sum(amount).alias("total"))
            pairs = pairs.join(F.broadcast(totals.where(F.col("total") >= least)), key, "semi")


def k_core_of(pairs: pa.Table, settings: PrepareSettings) -> pa.Table:
    """As `surviving_pairs`, for pairs in memory that have their number of `visits`."""
    user, place, visits = (pairs[name].to_numpy() for name in ("user_index", "poi_index", "visits"))
    while True:
        of_place = np.bincount(place, None if settings.count_visitors else visits)[place]
        of_user = np.bincount(user, visits)[user]
        stays = (of_place >= settings.min_poi_checkins) & (of_user >= settings.min_user_checkins)
        if stays.all():
            break
        user = user[stays]
        place = place[stays]
        visits = visits[stays]
    enough = np.union1d(*(np.unique(each, return_index=True)[1] for each in (user, place)))
    return pa.table({"user_index": user[enough], "poi_index": place[enough]})
