"""Counting what all users have done at each place, in one pass, here or on Spark's executors."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from models.data.histories import Histories
from models.data.shards import Shards
from models.features.place_statistics import PlaceStatistics
from models.features.tally import Tally
from pipelines.config.settings import Settings
from pipelines.scoring.statistics.activity import Activity, ActivitySum
from pipelines.spark.executors import reduce_on_spark
from pipelines.store.layout import Run
from pipelines.store.prepared import Prepared, read_shards, unvisited_places


@dataclass(frozen=True)
class Counts:
    """The counts of some users' check-ins."""

    tally: Tally
    activity: Activity


def take_census(settings: Settings, run: Run, wanted: Iterable[float]) -> tuple[Prepared, Activity]:
    """A sample of the users with everybody's statistics at some cutoffs, and the daily activity."""
    unvisited = None
    if settings.recommend.public_places:
        unvisited = unvisited_places(run.prepared, run.as_of.date(), settings.prepare.timezone)
    shards = read_shards(run.prepared, unvisited=unvisited)
    cutoffs = np.unique(list(wanted))
    if settings.recommend.on_spark:
        works = [partial(_count_shard, shards, cutoffs, number) for number in range(len(shards))]
        counts = reduce_on_spark(settings, works, partial(_merged, cutoffs=cutoffs))
    else:
        counts = _merged(shards.in_threads(partial(_count, cutoffs=cutoffs)), cutoffs)
    sample = shards.sample(-1)
    place_stats = PlaceStatistics.from_tally(sample.places, counts.tally)
    return Prepared.of_some(run.prepared, sample, place_stats, unvisited), counts.activity


def _count_shard(shards: Shards, cutoffs: np.ndarray, number: int) -> Counts:
    return _count(shards[number], cutoffs)


def _count(histories: Histories, cutoffs: np.ndarray) -> Counts:
    return Counts(Tally.of(histories, cutoffs), Activity.of(histories))


def _merged(pieces: Iterable[Counts], cutoffs: np.ndarray) -> Counts:
    activity = ActivitySum()

    def tallies() -> Iterator[Tally]:
        for piece in pieces:
            activity.add(piece.activity)
            yield piece.tally

    tally = Tally.merge(tallies(), cutoffs)
    return Counts(tally, activity.total())
