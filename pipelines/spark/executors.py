"""Running Python functions on Spark's executors."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from pyspark import RDD, StorageLevel

from models.data.shards import Count, Shards, joined
from pipelines.config.settings import Settings
from pipelines.io import locate
from pipelines.io.locations import DiskLocation
from pipelines.spark.session import spark_session
from pipelines.store.layout import published_location

A = TypeVar("A")
T = TypeVar("T")


def map_on_spark(settings: Settings, works: Sequence[Callable[[], T]]) -> list[T]:
    """Call each of these in a task of its own, and return the results in order."""
    with _results(settings, works) as results:
        return results.collect()


def sum_on_spark(settings: Settings, shards: Shards, count: Count) -> list[Any]:
    """As `Shards.summed`. The executors count and join, and each sum comes back by itself."""
    works = [partial(shards.apply, count, number) for number in range(len(shards))]
    with _results(settings, works) as results:
        pieces = results.mapPartitionsWithIndex(
            lambda shard, found: (
                (at, (shard, piece)) for at, piece in enumerate(next(iter(found)))
            )
        )
        # In the order of the shards, so that the sums are the same whichever finishes first.
        sums = pieces.groupByKey().mapValues(lambda alike: joined(p for _, p in sorted(alike)))
        sums.persist(StorageLevel.DISK_ONLY).count()
        by_position = dict(sums.toLocalIterator())
        sums.unpersist()
    return [by_position.pop(at) for at in sorted(by_position)]


@contextmanager
def _results(settings: Settings, works: Sequence[Callable[[], T]]) -> Iterator["RDD[T]"]:
    """They may share much data, so each executor gets them once, and not with every task."""
    with spark_session(settings) as spark:
        shared = spark.sparkContext.broadcast(with_s3(settings, partial(_call_one, works)))
        numbers = spark.sparkContext.parallelize(range(len(works)), len(works))
        yield numbers.map(lambda number: shared.value(number))
        shared.destroy()


def _call_one(works: Sequence[Callable[[], T]], number: int) -> T:
    return works[number]()


def with_s3(settings: Settings, work: Callable[[A], T]) -> Callable[[A], T]:
    """The work with the way to S3, if it needs one. Executors inherit none of the task's variables.

    It travels in a broadcast. A Spark property would show in logs, the UI and lists of processes.
    """
    roots = locate(settings.store), published_location(settings)
    if all(isinstance(root, DiskLocation) for root in roots):
        return work
    from pipelines.io.s3_connection import call_borrowing, s3_loan

    return partial(call_borrowing, s3_loan(), work)
