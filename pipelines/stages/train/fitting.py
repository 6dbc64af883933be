"""A night's fits. A full training has one to measure, then one on everything."""

import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from models import catalog
from models.data.histories import Histories, Part
from models.data.queries import Task
from models.data.shards import Shards
from models.evaluation.protocols import Cases, split_cases
from models.fitting import fit, fit_on_split
from models.nightly import FINAL_LR_FACTOR, NightlyData, final_start
from models.recommenders.network import Network
from models.settings import HEURISTICS, RANKED, ModelSettings, TrainSettings
from models.training.loop import Epoch, WarmStart, best_epoch
from pipelines.errors import ServiceError
from pipelines.io.base import Location
from pipelines.lifeline import run_tied
from pipelines.memory import release_freed_memory
from pipelines.stages.train.data import Summed, TrainingData, read_training_data
from pipelines.store.prepared import read_shards

# A test case is ranked among the k-core's places, so the more they are, the fewer are taken.
MOST_TEST_PAIRS = 30_000_000
FEWEST_TEST_CASES = 300
PLAN_FILE = "plan.pickle"  # in the folder that torchrun's processes are given
_LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
_ON_LOOPBACK = {
    "TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1",
    "GLOO_SOCKET_IFNAME": _LOOPBACK,
    "NCCL_SOCKET_IFNAME": _LOOPBACK,
    "OMP_NUM_THREADS": "1",
}


@dataclass(frozen=True)
class StoredCheckpoint:
    """A training checkpoint that is kept as a file in the store."""

    location: Location

    def read(self) -> bytes | None:
        return self.location.read_bytes()

    def write(self, state: bytes) -> None:
        self.location.write_bytes(state)


class Fits(NamedTuple):
    """The models of a night's two fits, and the epochs of each."""

    measured: catalog.Model
    final: catalog.Model
    curve: list[Epoch]
    final_curve: list[Epoch]


@dataclass(frozen=True)
class Fitted:
    """The result of a night's fits. A warm start has one, which is both `measured` and `final`.

    Attributes:
        measured: The model of the first fit.
        final: The model of the second fit, on all check-ins. It is the one that is registered.
        curve: The epochs of the first fit.
        seconds: The time spent on weight updates, in both fits together.
        cases: Check-ins that `measured` was not trained on.
        data: What the first fit has read.
    """

    measured: catalog.Model
    final: catalog.Model
    curve: list[Epoch]
    seconds: float
    cases: Cases
    data: TrainingData | None = None


@dataclass(frozen=True)
class Plan:
    """Everything that determines a night's weights, apart from the check-ins.

    Attributes:
        checkpoints: The folder in which both fits keep their checkpoints.
        warm: The model to continue from, or None for a full training.
        holdout: The run's `holdout` folder, if the first fit is to leave out the last days.
            Otherwise it leaves out the test part of the per-user split.
        warm_until: The epoch second from which a warm start leaves the check-ins out.
        moves: Whether a full training of a ranker includes the move ranker.
        holdout_since: The epoch second at which the held-out days of `holdout` begin.
    """

    model: ModelSettings
    train: TrainSettings
    task: Task
    checkpoints: Location
    warm: WarmStart | None = None
    holdout: Location | None = None
    warm_until: int = 0
    moves: bool = False
    holdout_since: int = 0

    def read(self, shards: Shards, summed: Summed = Shards.summed) -> TrainingData:
        """Read what the fits need of the check-ins. A ranker needs only a sample of the users."""
        is_ranked = self.model.name in RANKED
        return read_training_data(
            split=self._split(shards),
            whole=shards if is_ranked and not self.warm else None,
            held_out_since=self.warm_until or self.holdout_since or None,
            task=self.task,
            settings=self.train,
            is_sampled=is_ranked,
            with_moves=self.moves,
            summed=summed,
        )

    def count_targets(self, data: TrainingData, in_k_core: int) -> int:
        """How many check-ins the registered model's training draws its targets from."""
        if self.model.name in HEURISTICS:
            return 0
        if self.warm:
            since = self.warm.since
            rows = map(self.warm.parent.training_rows, data.earlier.shards)
            return sum(int(np.count_nonzero(each.time >= since)) for each in rows)
        if data.everything is None:  # A model with no ranker learns from the k-core alone.
            return in_k_core
        return int(np.count_nonzero(data.everything.shards[0].time >= data.earlier.scope.since))

    def fit(self, shards: Shards, data: TrainingData | None = None) -> Fitted:
        """Run the fits, resuming from their checkpoints, and draw the cases to test them on.

        Args:
            data: The result of `read`, if the caller has it.
        """
        data = data or self.read(shards)
        if self.warm or self.model.name in RANKED:
            measured, final, curve, final_curve = self.fit_nightly(data.earlier, data.everything)
        else:
            measured, final, curve, final_curve = self.fit_by_protocol(shards)
        seconds = sum(epoch.seconds for epoch in curve + final_curve)
        cases = self._test_cases(data)
        return Fitted(measured, final, curve, seconds, cases, replace(data, everything=None))

    def fit_nightly(self, earlier: NightlyData, everything: NightlyData | None) -> Fits:
        """A warm start's one fit, or a ranker's two. The second is one pass on from the first."""
        first, second = self._checkpoints()
        if self.warm:
            measured, curve = earlier.fine_tune(self.model, self.train, self.warm, first)
            return Fits(measured, measured, curve, [])
        assert everything
        measured, curve = earlier.train_from_scratch(self.model, self.train, first, self.moves)
        release_freed_memory()
        start = final_start(measured, earlier.scope.place_stats.end if self.holdout else 0)
        final, final_curve = everything.fine_tune(
            self.model, self.train, start, second, FINAL_LR_FACTOR
        )
        return Fits(measured, final, curve, final_curve)

    def fit_by_protocol(self, shards: Shards) -> Fits:
        """The fits of a model with no ranker. The second starts afresh, for the best epochs."""
        first, second = self._checkpoints()
        split = self._split(shards)
        measured, curve = fit_on_split(self.model, self.train, split, self.task, first)
        as_long = self.train.model_copy(update={"epochs": best_epoch(curve)})
        final, final_curve = fit(self.model, as_long, shards, self.task, checkpoint=second)
        return Fits(measured, final, curve, final_curve)

    def _test_cases(self, data: TrainingData) -> Cases:
        split = data.split.with_first_in_memory()
        sample = split[0]
        places = int(sample.places.kept[np.unique(sample.place)].sum())
        affordable = max(FEWEST_TEST_CASES, MOST_TEST_PAIRS // (1 + places))
        most = min(self.train.test_cases, affordable)
        cases = split_cases(split, Part.TEST, self.task, most, data.earlier.scope.place_stats)
        return cases.among_places_of(sample)

    def _checkpoints(self) -> tuple[StoredCheckpoint, StoredCheckpoint]:
        return (
            StoredCheckpoint(self.checkpoints / "split.pt"),
            StoredCheckpoint(self.checkpoints / "final.pt"),
        )

    def _split(self, shards: Shards) -> Shards:
        """The check-ins, of which the measured model has not seen the test part."""
        if not self.warm:
            return read_shards(self.holdout, shards.places) if self.holdout else shards
        return shards.map(partial(_tested_from, self.warm_until))

    def fit_in_processes(self, prepared: Location, data: TrainingData | None = None) -> None:
        """Run both fits under torchrun, leaving checkpoints that `fit` then loads.

        The processes rendezvous through files, not through a port. They end with this one.

        Args:
            prepared: The run's `prepared` folder.
            data: The result of `read`. A ranker's processes are handed it, and read no check-ins.

        Raises:
            ServiceError: If a process fails.
        """
        nightly = (data.earlier, data.everything) if data and self.model.name in RANKED else None
        with tempfile.TemporaryDirectory(prefix="nextpoi-") as folder:
            with Path(folder, PLAN_FILE).open("wb") as file:
                # The move ranker has no checkpoint, so the processes leave it to `fit`.
                pickle.dump((replace(self, moves=False), prepared, nightly), file)
            command = _torchrun(self.train.processes, folder)
            variables = _ON_LOOPBACK | dict(os.environ)
            if run_tied(command, env=variables, stdout=subprocess.DEVNULL):
                raise ServiceError(
                    "A training process failed; its log is above. Run again to resume."
                )


def _tested_from(time: int, histories: Histories) -> Histories:
    return replace(histories, part=np.where(histories.time >= time, Part.TEST, Part.TRAIN))


def _torchrun(processes: int, folder: str) -> list[str]:
    options = {
        "nnodes": 1,
        "nproc-per-node": processes,
        "local-addr": "127.0.0.1",
        "rdzv-backend": "c10d",
        "rdzv-conf": "store_type=file",
        "rdzv-endpoint": f"{folder}/meet",
    }
    flags = [f"--{name}={value}" for name, value in options.items()]
    worker = ["-m", "pipelines.stages.train.worker", folder]
    return [sys.executable, "-m", "torch.distributed.run", *flags, *worker]


def warm_start(parent: catalog.Model, since: int) -> WarmStart | None:
    """A warm start from `parent`, over the check-ins from the epoch second `since` on.

    It is None if the parent has no network weights to continue from.
    """
    return WarmStart(parent, since) if isinstance(parent, Network) else None
