"""Scoring users on Spark: the executors read, score, check and write."""

import pickle
from collections.abc import Iterable, Iterator
from itertools import chain

import pyarrow as pa
from pyspark.sql import functions as F

from pipelines.spark.executors import with_s3
from pipelines.spark.session import spark_session
from pipelines.spark.tables import read_table
from pipelines.stages.recommend.job import ScoringJob, Written
from pipelines.store.prepared import GROUP_COLUMNS


def score_on_spark(job: ScoringJob, groups: int) -> list[Written]:
    """Score each group of users in a task of its own. Spark runs a lost task again."""
    with spark_session(job.settings) as spark:
        shared = spark.sparkContext.broadcast(with_s3(job.settings, job.score))

        def score(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            written = shared.value(pa.Table.from_batches(batches))
            yield pa.record_batch({"written": [pickle.dumps(written)]})

        group = F.floor(F.col("user_index") / job.settings.recommend.users_per_file).cast("int")
        history = read_table(spark, job.run, "history").select(GROUP_COLUMNS)
        results = (
            history.repartitionById(groups, group).mapInArrow(score, "written binary").collect()
        )
        shared.destroy()
    by_group = sorted((pickle.loads(row.written) for row in results), key=lambda g: g[0].number)
    return list(chain(*by_group))
