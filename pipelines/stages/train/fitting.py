"""What a night's fits read, and its three kinds of training: in full, warm, and with no ranker.

In a large city, only the places that those fits can meet are counted for every past night.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from models.catalog import Model
from models.data.histories import DAY, Histories, Part, shuffled
from models.data.queries import Task
from models.data.shards import Count, Shards
from models.evaluation import Cases, split_cases
from models.features.place_statistics import PlaceStatistics, count_places
from models.features.tally import Cutoffs
from models.fitting import (
    CURVE_DAYS,
    FINAL_LR_FACTOR,
    NightlyData,
    final_start,
    fit,
    fit_on_split,
    recent_nights,
)
from models.moves.training import latest_movers, moves_to_learn
from models.settings import ModelSettings, TrainSettings
from models.training.loop import WarmStart, best_epoch
from models.training.state import Epoch
from pipelines.io.locations import Location
from pipelines.processes import release_freed_memory

# A test case is ranked among the k-core's places, so the more they are, the fewer are taken.
MOST_TEST_PAIRS = 30_000_000
FEWEST_TEST_CASES = 300
Summed = Callable[[Shards, Count], list[Any]]
# The checkpoints of the two fits.
FIRST = "split.pt"
FINAL = "final.pt"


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
        whole: Everybody's check-ins.
        split: The same, of which the first fit does not see the test part.
        earlier: What the first fit learns from.
        everything: What a ranker's second fit learns from. None if there is no such fit.
        statistics: None if the test part is not the last days, but each user's last check-ins.
    """

    whole: Shards
    split: Shards
    earlier: NightlyData
    everything: NightlyData | None
    statistics: AllStatistics | None

    def test_cases(self, most: int) -> Cases:
        """Check-ins that the first fit does not see."""
        split = self.split.with_first_in_memory()
        sample = split[0]
        places = int(sample.places.kept[np.unique(sample.place)].sum())
        most = min(most, max(FEWEST_TEST_CASES, MOST_TEST_PAIRS // (1 + places)))
        place_stats = self.earlier.scope.place_stats
        cases = split_cases(split, Part.TEST, self.earlier.task, most, place_stats)
        return cases.among_places_of(sample)


def read_training_data(
    whole: Shards,
    split: Shards,
    held_out_since: int | None,
    task: Task,
    settings: TrainSettings,
    *,
    is_sampled: bool,
    with_final: bool = False,
    with_moves: bool = False,
    also_at: Sequence[int] = (),
    summed: Summed = Shards.summed,
) -> TrainingData:
    """Read the data of a night's fits. If days are held out, all check-ins are counted only once.

    Args:
        held_out_since: The epoch second at which the test part of `split` begins, if it has one.
        is_sampled: Whether the fits learn from only a sample of the users.
        with_final: Whether there is a ranker's second fit.
        with_moves: Whether the first fit includes the move ranker, which needs more users.
        also_at: Epoch seconds in the held-out days at which the statistics will be asked too.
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
    final = learnt_from(whole) if with_final else None
    is_large = is_sampled and len(split) > 1
    movers = None
    if with_moves:
        movers = latest_movers(split.map(_known)) if is_large else known[0]
    if held_out_since is None:
        statistics = None
        before = counted(split.map(_known), Cutoffs(nights_of(known)))
        after = counted(whole, Cutoffs(nights_of(final))) if final else None
    else:
        nights = np.arange(nights_of(known)[0], nights_of(some)[-1] + 1, DAY)
        cutoffs = Cutoffs(np.union1d(nights, [held_out_since, *also_at]))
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
        whole=whole,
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


def tested_from(time: int, histories: Histories) -> Histories:
    """The same check-ins, with those from an epoch second on as their test part."""
    return replace(histories, part=np.where(histories.time >= time, Part.TEST, Part.TRAIN))


def _known(histories: Histories) -> Histories:
    return histories.select(histories.part != Part.TEST)


@dataclass(frozen=True)
class Trained:
    """The result of a night's fits. A warm start has one, which is both `measured` and `final`.

    Attributes:
        measured: The model of the first fit, which has not seen the test part of the data.
        final: The model of the second fit, on all check-ins. It is the one that is registered.
        curve: The epochs of the first fit.
        final_curve: Those of the second.
        checkins: How many the registered model has drawn its targets from.
    """

    measured: Model
    final: Model
    curve: list[Epoch]
    final_curve: list[Epoch]
    checkins: int


# Each resumes from the checkpoints in a folder.
Training = Callable[[TrainingData, ModelSettings, TrainSettings, Location], Trained]


def train_full(
    data: TrainingData, model: ModelSettings, train: TrainSettings, checkpoints: Location
) -> Trained:
    """Train a ranker from scratch, and then one pass on with the days that were held out."""
    assert data.everything
    measured, curve = data.earlier.train_from_scratch(
        model, train, checkpoints / FIRST, data.earlier.movers is not None
    )
    release_freed_memory()
    start = final_start(measured, data.earlier.scope.place_stats.end if data.statistics else 0)
    final, final_curve = data.everything.fine_tune(
        model, train, start, checkpoints / FINAL, FINAL_LR_FACTOR
    )
    checkins = np.count_nonzero(data.everything.shards[0].time >= data.earlier.scope.since)
    return Trained(measured, final, curve, final_curve, int(checkins))


def train_warm(
    warm: WarmStart,
    data: TrainingData,
    model: ModelSettings,
    train: TrainSettings,
    checkpoints: Location,
) -> Trained:
    """Go on from an earlier night's network, up to the days that are held out."""
    network, curve = data.earlier.fine_tune(model, train, warm, checkpoints / FIRST)
    rows = map(warm.parent.training_rows, data.earlier.shards)
    checkins = sum(int(np.count_nonzero(each.time >= warm.since)) for each in rows)
    return Trained(network, network, curve, [], checkins)


def train_paper_model(
    data: TrainingData, model: ModelSettings, train: TrainSettings, checkpoints: Location
) -> Trained:
    """Stop early on each user's validation part, then start afresh for as many epochs on all."""
    task = data.earlier.task
    measured, curve = fit_on_split(model, train, data.split, task, checkpoints / FIRST)
    as_long = train.model_copy(update={"epochs": best_epoch(curve)})
    final, final_curve = fit(model, as_long, data.whole, task, checkpoint=checkpoints / FINAL)
    checkins = sum(int(shard.kept.sum()) for shard in data.whole) if curve else 0
    return Trained(measured, final, curve, final_curve, checkins)
