"""A night's three kinds of training: in full, warm, and of a model with no ranker."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from models.catalog import Model
from models.fitting import fit, fit_on_split
from models.nightly import FINAL_LR_FACTOR, final_start
from models.settings import ModelSettings, TrainSettings
from models.training.checkpoints import Epoch
from models.training.loop import WarmStart, best_epoch
from pipelines.io.base import Location
from pipelines.memory import release_freed_memory
from pipelines.stages.train.data import TrainingData

# The checkpoints of the two fits.
FIRST = "split.pt"
FINAL = "final.pt"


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
