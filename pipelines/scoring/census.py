"""Counting what all users have done at each place, in one pass, here or on Spark's executors."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from models.data.histories import Histories
from models.features.place_statistics import PlaceStatistics, count_places
from models.features.tally import Cutoffs
from pipelines.config.settings import Settings
from pipelines.processes import release_freed_memory
from pipelines.scoring.activity import Activity
from pipelines.spark.executors import sum_on_spark
from pipelines.store.layout import Run
from pipelines.store.prepared import Prepared, read_shards, unvisited_places


def take_census(settings: Settings, run: Run, wanted: Iterable[float]) -> tuple[Prepared, Activity]:
    """A sample of the users with everybody's statistics at some cutoffs, and the daily activity."""
    unvisited = None
    if settings.recommend.public_places:
        unvisited = unvisited_places(run.prepared, run.as_of.date(), settings.prepare.timezone)
    shards = read_shards(run.prepared, unvisited=unvisited)
    count = partial(_count, Cutoffs(np.unique(list(wanted))))
    on_spark = settings.recommend.on_spark
    pieces = sum_on_spark(settings, shards, count) if on_spark else shards.summed(count)
    activity = pieces.pop()
    release_freed_memory()
    place_stats = PlaceStatistics.from_counts(shards.places, pieces)
    release_freed_memory()
    return Prepared.of_some(run.prepared, shards.sample(-1), place_stats, unvisited), activity


def _count(cutoffs: Cutoffs, histories: Histories) -> list[Any]:
    release_freed_memory()
    return [*count_places(histories, cutoffs), Activity.of(histories)]
