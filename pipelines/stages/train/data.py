"""What a night's fits read: some users' check-ins, and the statistics of all users."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from models.data.histories import DAY, Histories, Part
from models.data.queries import Task
from models.data.shards import Shards
from models.features.place_statistics import PlaceStatistics
from models.moves.training import latest_movers
from models.nightly import NightlyData, recent_nights
from models.settings import TrainSettings


@dataclass(frozen=True)
class AllStatistics:
    """The statistics of all check-ins, the held-out ones too, and when they may be asked.

    Attributes:
        before_holdout: The same as they stood at the epoch second `holdout`.
    """

    place_stats: PlaceStatistics
    cutoffs: np.ndarray
    holdout: int
    before_holdout: PlaceStatistics

    def for_night(self, cutoff: float) -> PlaceStatistics:
        """Statistics that reach the cutoff. Those of the hold-out have their indexes built."""
        return self.before_holdout if cutoff == self.holdout else self.place_stats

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

    def with_movers(self) -> "TrainingData":
        """The same, with more users than the sample's for the move ranker, if there are more."""
        if len(self.split) == 1:
            return self
        movers = latest_movers(self.split.map(_known))
        return replace(self, earlier=replace(self.earlier, movers=movers))


def read_training_data(
    split: Shards,
    whole: Shards | None,
    held_out_since: int | None,
    task: Task,
    settings: TrainSettings,
    is_sampled: bool,
) -> TrainingData:
    """Read the data of a night's fits. If days are held out, all check-ins are counted only once.

    Args:
        whole: The check-ins of the second fit, or None if there is none.
        held_out_since: The epoch second at which the test part of `split` begins, if it has one.
        is_sampled: Whether the fits learn from only a sample of the users.
    """

    def learnt_from(shards: Shards) -> Shards:
        return Shards.of(shards.sample()) if is_sampled else shards

    def nights_of(shards: Shards) -> np.ndarray:
        return recent_nights(shards[0], task, settings.recent_days)

    some = learnt_from(split)
    known = Shards.of(_known(some[0])) if is_sampled else some.map(_known)
    final = learnt_from(whole) if whole else None
    if held_out_since is None:
        statistics = None
        before = PlaceStatistics.of(split.map(_known), nights_of(known))
        after = PlaceStatistics.of(whole, nights_of(final)) if whole and final else None
    else:
        nights = np.arange(nights_of(known)[0], nights_of(some)[-1] + 1, DAY)
        cutoffs = np.union1d(nights, [held_out_since])
        counted = PlaceStatistics.of(split, cutoffs)
        before = counted.before(held_out_since)
        after = replace(counted, places=final[0].places) if final else None
        statistics = AllStatistics(counted, cutoffs, held_out_since, before)
    return TrainingData(
        split=split,
        earlier=NightlyData.of(known, task, settings, before),
        everything=NightlyData.of(final, task, settings, after) if final else None,
        statistics=statistics,
    )


def _known(histories: Histories) -> Histories:
    return histories.select(histories.part != Part.TEST)
