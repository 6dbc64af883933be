"""One of torchrun's processes. `Plan.fit_in_processes` starts them."""

import os
import pickle
import sys
from pathlib import Path

import torch
from torch import distributed

from models.training.devices import pick_device
from pipelines.lifeline import end_with_parent
from pipelines.stages.train.fitting import PLAN_FILE, Plan
from pipelines.store.prepared import read_shards


def main(folder: Path) -> None:
    """Join the process group, and run the fits of the plan in `folder`."""
    plan: Plan
    with (folder / PLAN_FILE).open("rb") as file:
        plan, prepared, nightly = pickle.load(file)
    device = pick_device(plan.train.device)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    distributed.init_process_group(
        "nccl" if device.type == "cuda" else "gloo",
        (folder / "group").as_uri(),
        rank=int(os.environ["RANK"]),
        world_size=plan.train.processes,
    )
    if nightly:
        plan.fit_nightly(*nightly)
    elif plan.warm:
        plan.fit_nightly(plan.read(read_shards(prepared)).earlier, None)
    else:
        plan.fit_by_protocol(read_shards(prepared))
    distributed.destroy_process_group()


if __name__ == "__main__":
    end_with_parent()
    main(Path(sys.argv[1]))
