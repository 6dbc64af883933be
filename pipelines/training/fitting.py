"""A night's two fits: one to measure on held-out check-ins, then one on everything."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from models import catalog
from models.evaluation import Cases, split_cases
from models.histories import Histories, Part
from models.network import Network
from models.queries import Task
from models.settings import ModelSettings, TrainSettings
from models.training import Epoch, WarmStart, best_epoch, fit
from pipelines.errors import ServiceError
from pipelines.locations import Location

WARM_PACE = 0.25  # of the learning rate


@dataclass(frozen=True)
class StoredCheckpoint:
    location: Location

    def read(self) -> bytes | None:
        found = self.location.read_version()
        return found[0] if found else None

    def write(self, state: bytes) -> None:
        self.location.write_bytes(state)


@dataclass(frozen=True)
class Fitted:
    measured: catalog.Model  # has not seen the held-out check-ins
    final: catalog.Model
    curve: list[Epoch]
    seconds: float  # of updates, in both fits


@dataclass(frozen=True)
class Plan:
    """All that decides the weights, but the check-ins."""

    model: ModelSettings
    train: TrainSettings
    task: Task
    checkpoints: Location
    warm: WarmStart | None = None

    def parts(self, histories: Histories) -> Histories:
        """A warm start holds out the later half of the check-ins that its parent never saw."""
        if not self.warm:
            return histories
        cut = np.median(histories.time[(histories.time >= self.warm.since) & histories.kept])
        return replace(histories, part=np.where(histories.time > cut, Part.TEST, Part.TRAIN))

    def held_out(self, histories: Histories) -> Cases:
        return split_cases(self.parts(histories), Part.TEST, self.task, self.train.test_cases)

    def fit(self, histories: Histories) -> Fitted:
        """Whatever the checkpoints hold is not done again."""
        first, second = (StoredCheckpoint(self.checkpoints / f"{n}.pt") for n in ("split", "final"))
        train, validation = self.train, None
        if self.warm:
            pace = train.learning_rate * WARM_PACE
            train = train.model_copy(update={"epochs": 1, "learning_rate": pace})
        else:
            validation = split_cases(histories, Part.VALIDATION, self.task, train.validation_cases)
        training = histories.select(self.parts(histories).part == Part.TRAIN)
        measured, curve = fit(self.model, train, training, self.task, validation, first, self.warm)
        del training, validation
        train = train.model_copy(update={"epochs": best_epoch(curve)})
        final, again = fit(self.model, train, histories, self.task, None, second, self.warm)
        return Fitted(measured, final, curve, sum(epoch.seconds for epoch in curve + again))

    def fit_in_processes(self, prepared: Location) -> None:
        """Fill the checkpoints under torchrun. The processes meet through files, not a port."""
        with tempfile.TemporaryDirectory(prefix="nextpoi-") as folder:
            if self.warm:
                catalog.save(self.warm.parent, Path(folder, "parent.pt"))
            Path(folder, "plan.json").write_text(json.dumps({
                "model": self.model.model_dump(), "train": self.train.model_dump(),
                "night": self.task.night, "since": self.warm and self.warm.since,
                "checkpoints": self.checkpoints.url, "prepared": prepared.url,
            }))  # fmt: skip
            command = [
                sys.executable, "-m", "torch.distributed.run", "--nnodes=1",
                f"--nproc-per-node={self.train.processes}", "--local-addr=127.0.0.1",
                "--rdzv-backend=c10d", "--rdzv-conf=store_type=file",
                f"--rdzv-endpoint={folder}/meet", "-m", "pipelines.training.worker", folder,
            ]  # fmt: skip
            loopback = "lo0" if sys.platform == "darwin" else "lo"
            variables = {
                "TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1", "GLOO_SOCKET_IFNAME": loopback,
                "NCCL_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1", **os.environ,
            }  # fmt: skip
            if subprocess.run(command, env=variables, stdout=subprocess.DEVNULL).returncode:
                raise ServiceError(
                    "A training process failed; its log is above. Run again to resume."
                )


def warm_start(parent: catalog.Model, since: int) -> WarmStart | None:
    return WarmStart(parent, since) if isinstance(parent, Network) else None
