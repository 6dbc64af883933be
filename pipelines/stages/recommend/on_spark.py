"""Running the stage's work on Spark: the executors read, count, score, check and write."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import pyarrow as pa
from pyspark import RDD
from pyspark.sql import functions as F

from pipelines.config.settings import Settings
from pipelines.io.disk import DiskLocation
from pipelines.io.locations import locate
from pipelines.spark.session import spark_session
from pipelines.spark.tables import read_table
from pipelines.stages.recommend.job import ScoringJob, Written
from pipelines.store.layout import published_location
from pipelines.store.prepared import GROUP_COLUMNS

A = TypeVar("A")
T = TypeVar("T")


def score_on_spark(job: ScoringJob, groups: int) -> list[Written]:
    """Score each group of users in a task of its own. Spark runs a lost task again."""
    with spark_session(job.settings) as spark:
        shared = spark.sparkContext.broadcast(_with_s3(job.settings, job.score))

        def score(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            written = shared.value(pa.Table.from_batches(batches))
            yield pa.record_batch({"written": [pickle.dumps(written)]})

        group = F.floor(F.col("user_index") / job.settings.recommend.users_per_file).cast("int")
        history = read_table(spark, job.run, "history").select(GROUP_COLUMNS)
        results = (
            history.repartitionById(groups, group).mapInArrow(score, "written binary").collect()
        )
        shared.destroy()
    return sorted((pickle.loads(row.written) for row in results), key=lambda each: each.number)


def map_on_spark(settings: Settings, work: Callable[[int], T], tasks: int) -> list[T]:
    """Call `work` with each task's number on the executors, and return the results in order."""
    with _results(settings, work, tasks) as results:
        return results.collect()


def reduce_on_spark(
    settings: Settings, work: Callable[[int], T], tasks: int, merge: Callable[[list[T]], T]
) -> T:
    """As `map_on_spark`, but the executors also merge the results, all but the last few."""
    with _results(settings, work, tasks) as results:
        return results.treeReduce(lambda first, second: merge([first, second]))


@contextmanager
def _results(settings: Settings, work: Callable[[int], T], tasks: int) -> Iterator["RDD[T]"]:
    """`work` may hold much data, so each executor gets it once, and not with every task."""
    with spark_session(settings) as spark:
        shared = spark.sparkContext.broadcast(_with_s3(settings, work))
        numbers = spark.sparkContext.parallelize(range(tasks), tasks)
        yield numbers.map(lambda number: shared.value(number))
        shared.destroy()


def _with_s3(settings: Settings, work: Callable[[A], T]) -> Callable[[A], T]:
    """The work with the way to S3, if it needs one. Executors inherit none of the task's variables.

    It travels in a broadcast. A Spark property would show in logs, the UI and lists of processes.
    """
    roots = locate(settings.store), published_location(settings)
    if all(isinstance(root, DiskLocation) for root in roots):
        return work
    from pipelines.io.s3_connection import call_borrowing, s3_loan

    return partial(call_borrowing, s3_loan(), work)
