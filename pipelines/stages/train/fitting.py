"""A night's fits. A full training has one to measure, then one on everything."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from models import catalog
from models.data.histories import Part
from models.data.queries import Task
from models.data.shards import Shards
from models.evaluation.protocols import Cases, split_cases
from models.fitting import fit, fit_on_split
from models.nightly import NightlyData
from models.recommenders.network import Network
from models.settings import RANKED, ModelSettings, TrainSettings
from models.training.loop import Epoch, WarmStart, best_epoch
from pipelines.errors import ServiceError
from pipelines.io.base import Location
from pipelines.lifeline import run_tied
from pipelines.memory import release_freed_memory
from pipelines.stages.train.data import TrainingData, read_training_data
from pipelines.store.prepared import read_shards

# A test case is ranked among the k-core's places, so the more they are, the fewer are taken.
MOST_TEST_PAIRS, FEWEST_TEST_CASES = 30_000_000, 300


@dataclass(frozen=True)
class StoredCheckpoint:
    """A training checkpoint that is kept as a file in the store."""

    location: Location

    def read(self) -> bytes | None:
        found = self.location.read_version()
        return found[0] if found else None

    def write(self, state: bytes) -> None:
        self.location.write_bytes(state)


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

    def read(self, shards: Shards) -> TrainingData:
        """Read what the fits need of the check-ins. A ranker needs only a sample of the users."""
        is_ranked = self.model.name in RANKED
        data = read_training_data(
            split=self._split(shards),
            whole=shards if is_ranked and not self.warm else None,
            held_out_since=self.warm_until or self.holdout_since or None,
            task=self.task,
            settings=self.train,
            is_sampled=is_ranked,
        )
        return data.with_movers() if is_ranked and self.moves else data

    def fit(self, shards: Shards, data: TrainingData | None = None) -> Fitted:
        """Run the fits, resuming from their checkpoints.

        A ranker's second fit is one pass on from the first. Another model is trained afresh, for
        as many epochs as were best. A warm start has only the first fit.

        Args:
            data: The result of `read`, if the caller has it.
        """
        data = data or self.read(shards)
        if self.warm or self.model.name in RANKED:
            measured, final, curve, again = self.fit_nightly(data.earlier, data.everything)
        else:
            first, second = self._checkpoints()
            measured, curve = fit_on_split(self.model, self.train, data.split, self.task, first)
            as_long = self.train.model_copy(update={"epochs": best_epoch(curve)})
            final, again = fit(self.model, as_long, shards, self.task, None, second)
        seconds = sum(epoch.seconds for epoch in curve + again)
        cases = self._test_cases(data)
        return Fitted(measured, final, curve, seconds, cases, replace(data, everything=None))

    def _test_cases(self, data: TrainingData) -> Cases:
        sample, place_stats = data.split[0], data.earlier.scope.place_stats
        places = int(sample.places.kept[np.unique(sample.place)].sum())
        affordable = max(FEWEST_TEST_CASES, MOST_TEST_PAIRS // (1 + places))
        most = min(self.train.test_cases, affordable)
        cases = split_cases(data.split, Part.TEST, self.task, most, place_stats)
        return cases.among_places_of(sample)

    def fit_nightly(
        self, earlier: NightlyData, everything: NightlyData | None
    ) -> tuple[catalog.Model, catalog.Model, list[Epoch], list[Epoch]]:
        """The models of a ranker's two fits and their epochs, or the same of a warm start."""
        first, second = self._checkpoints()
        if self.warm:
            measured, curve = earlier.go_on(self.model, self.train, self.warm, first)
            return measured, measured, curve, []
        assert everything
        measured, curve = earlier.fit(self.model, self.train, first, with_moves=self.moves)
        release_freed_memory()
        unseen = earlier.scope.place_stats.end if self.holdout else 0
        final, again = everything.finish(self.model, self.train, measured, unseen, second)
        return measured, final, curve, again

    def _checkpoints(self) -> tuple[StoredCheckpoint, StoredCheckpoint]:
        return (
            StoredCheckpoint(self.checkpoints / "split.pt"),
            StoredCheckpoint(self.checkpoints / "final.pt"),
        )

    def _split(self, shards: Shards) -> Shards:
        """The check-ins, of which the measured model has not seen the test part."""
        if not self.warm:
            return read_shards(self.holdout, shards[0].places) if self.holdout else shards
        return shards.map(
            lambda h: replace(h, part=np.where(h.time >= self.warm_until, Part.TEST, Part.TRAIN))
        )

    def fit_in_processes(self, prepared: Location, data: TrainingData | None = None) -> None:
        """Run both fits under torchrun, leaving checkpoints that `fit` then loads.

        The processes rendezvous through files, not through a port. They end with this one.

        Args:
            prepared: The run's `prepared` folder.
            data: The result of `read`. A ranker's processes are handed it, and read no check-ins.

        Raises:
            ServiceError: If a process fails.
        """
        with tempfile.TemporaryDirectory(prefix="nextpoi-") as folder:
            if data and self.model.name in RANKED:
                with Path(folder, "data.pickle").open("wb") as file:
                    pickle.dump((data.earlier, data.everything), file)
            if self.warm:
                catalog.save(self.warm.parent, Path(folder, "parent.pt"))
            Path(folder, "plan.json").write_text(json.dumps({
                "model": self.model.model_dump(), "train": self.train.model_dump(),
                "night": self.task.night, "since": self.warm and self.warm.since,
                "checkpoints": self.checkpoints.url, "prepared": prepared.url,
                "holdout": self.holdout and self.holdout.url, "warm_until": self.warm_until,
            }))  # fmt: skip
            command = [
                sys.executable, "-m", "torch.distributed.run", "--nnodes=1",
                f"--nproc-per-node={self.train.processes}", "--local-addr=127.0.0.1",
                "--rdzv-backend=c10d", "--rdzv-conf=store_type=file",
                f"--rdzv-endpoint={folder}/meet", "-m", "pipelines.stages.train.worker", folder,
            ]  # fmt: skip
            loopback = "lo0" if sys.platform == "darwin" else "lo"
            variables = {
                "TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1", "GLOO_SOCKET_IFNAME": loopback,
                "NCCL_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1", **os.environ,
            }  # fmt: skip
            if run_tied(command, env=variables, stdout=subprocess.DEVNULL):
                raise ServiceError(
                    "A training process failed; its log is above. Run again to resume."
                )


def warm_start(parent: catalog.Model, since: int) -> WarmStart | None:
    """A warm start from `parent`, over the check-ins from the epoch second `since` on.

    It is None if the parent has no network weights to continue from.
    """
    return WarmStart(parent, since) if isinstance(parent, Network) else None
