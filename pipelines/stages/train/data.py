"""What a night's fits read: some users' check-ins, and the statistics of all users.

In a large city, only the places that those fits can meet are counted for every past night.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from models.data.histories import DAY, Histories, Part, shuffled
from models.data.queries import Task
from models.data.shards import Count, Shards
from models.features.place_statistics import PlaceStatistics, count_places
from models.features.tally import Cutoffs
from models.moves.training import latest_movers, moves_to_learn
from models.nightly import CURVE_DAYS, NightlyData, recent_nights
from models.settings import TrainSettings

Summed = Callable[[Shards, Count], list[Any]]


@dataclass(frozen=True)
class AllStatistics:
    """The statistics of all check-ins, the held-out ones too, and when they may be asked."""

    place_stats: PlaceStatistics
    cutoffs: np.ndarray

    def can_answer(self, cutoffs: Iterable[float]) -> bool:
        return all(each in self.cutoffs or each >= self.place_stats.end for each in cutoffs)


@dataclass(frozen=True)
class TrainingData:
    """The data of both fits.

    Attributes:
        split: Everybody's check-ins, of which the first fit does not see the test part.
        earlier: What the first fit learns from.
        everything: What a ranker's second fit learns from. None if there is no such fit.
        statistics: None if the test part is not the last days, but each user's last check-ins.
    """

    split: Shards
    earlier: NightlyData
    everything: NightlyData | None
    statistics: AllStatistics | None


def read_training_data(
    split: Shards,
    whole: Shards | None,
    held_out_since: int | None,
    task: Task,
    settings: TrainSettings,
    *,
    is_sampled: bool,
    with_moves: bool = False,
    summed: Summed = Shards.summed,
) -> TrainingData:
    """Read the data of a night's fits. If days are held out, all check-ins are counted only once.

    Args:
        whole: The check-ins of the second fit, or None if there is none.
        held_out_since: The epoch second at which the test part of `split` begins, if it has one.
        is_sampled: Whether the fits learn from only a sample of the users.
        with_moves: Whether the first fit includes the move ranker, which needs more users.
        summed: Counts shards, here or elsewhere.
    """

    def learnt_from(shards: Shards) -> Shards:
        return Shards.of(shards.sample()) if is_sampled else shards

    def nights_of(shards: Shards) -> np.ndarray:
        return recent_nights(shards[0], task, settings.recent_days)

    def counted(shards: Shards, cutoffs: Cutoffs) -> PlaceStatistics:
        pieces = summed(shards, partial(count_places, cutoffs=cutoffs))
        return PlaceStatistics.from_counts(shards.places, pieces)

    some = learnt_from(split)
    known = Shards.of(_known(some[0])) if is_sampled else some.map(_known)
    final = learnt_from(whole) if whole else None
    is_large = is_sampled and len(split) > 1
    movers = latest_movers(split.map(_known)) if is_large and with_moves else None
    if held_out_since is None:
        statistics = None
        before = counted(split.map(_known), Cutoffs(nights_of(known)))
        after = counted(whole, Cutoffs(nights_of(final))) if whole and final else None
    else:
        nights = np.arange(nights_of(known)[0], nights_of(some)[-1] + 1, DAY)
        cutoffs = Cutoffs(np.union1d(nights, [held_out_since]))
        first = second = None
        if is_large:
            first, second = (_places_for(each[0], len(split)) for each in (known, final or known))
            # The validation cases and the move ranker ask about every place, on the last nights.
            for_all = nights_of(known)[-1] - (CURVE_DAYS + 1) * DAY
            if movers:
                for_all = moves_to_learn(movers, nights[0])["night"].to_numpy().min(initial=for_all)
            cutoffs = Cutoffs(cutoffs.times, first + second > 0, for_all)
        place_stats = counted(split, cutoffs)
        before = replace(place_stats.before(held_out_since), stands_for=first)
        after = replace(place_stats, places=final.places, stands_for=second) if final else None
        statistics = AllStatistics(place_stats, cutoffs.times[cutoffs.times >= cutoffs.for_all])
    return TrainingData(
        split=split,
        earlier=replace(NightlyData.of(known, task, settings, before), movers=movers),
        everything=NightlyData.of(final, task, settings, after) if final else None,
        statistics=statistics,
    )


def _places_for(sample: Histories, shards: int) -> np.ndarray:
    """`PlaceStatistics.stands_for`: the sample's own places, and one in so many of the others."""
    stands_for = shards * (shuffled(np.arange(len(sample.places))) < 1 / shards).astype(np.int16)
    stands_for[sample.place] = 1
    return stands_for


def _known(histories: Histories) -> Histories:
    return histories.select(histories.part != Part.TEST)
