"""Training in several processes, one for each GPU. Each of them runs this module."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from torch import distributed

from models.settings import TrainSettings
from models.training.devices import pick_device
from pipelines.errors import ServiceError
from pipelines.processes import end_with_parent, run_tied

WORK_FILE = "work.pickle"  # in the folder that the processes are given
_LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"
_ON_LOOPBACK = {
    "TORCH_DISABLE_SHARE_RDZV_TCP_STORE": "1",
    "GLOO_SOCKET_IFNAME": _LOOPBACK,
    "NCCL_SOCKET_IFNAME": _LOOPBACK,
    "OMP_NUM_THREADS": "1",
}


def run_in_processes(work: Callable[[], object], settings: TrainSettings) -> None:
    """Call `work` in each of torchrun's processes. Raise a ServiceError if one fails.

    They rendezvous through files, not through a port, and end with this process.
    """
    with tempfile.TemporaryDirectory(prefix="nextpoi-") as folder:
        with Path(folder, WORK_FILE).open("wb") as file:
            pickle.dump((work, settings), file)
        options = {
            "nnodes": 1,
            "nproc-per-node": settings.processes,
            "local-addr": "127.0.0.1",
            "rdzv-backend": "c10d",
            "rdzv-conf": "store_type=file",
            "rdzv-endpoint": f"{folder}/meet",
        }
        flags = [f"--{name}={value}" for name, value in options.items()]
        command = [sys.executable, "-m", "torch.distributed.run", *flags, "-m", __name__, folder]
        if run_tied(command, env=_ON_LOOPBACK | dict(os.environ), stdout=subprocess.DEVNULL):
            raise ServiceError("A training process failed; its log is above. Run again to resume.")


def _join_and_work(folder: Path) -> None:
    with (folder / WORK_FILE).open("rb") as file:
        work, settings = pickle.load(file)
    device = pick_device(settings.device)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    distributed.init_process_group(
        "nccl" if device.type == "cuda" else "gloo",
        (folder / "group").as_uri(),
        rank=int(os.environ["RANK"]),
        world_size=settings.processes,
    )
    work()
    distributed.destroy_process_group()


if __name__ == "__main__":
    end_with_parent()
    _join_and_work(Path(sys.argv[1]))
