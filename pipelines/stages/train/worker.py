"""One of torchrun's processes. `Plan.fit_in_processes` starts them."""

import json
import os
import pickle
import sys
from pathlib import Path

import torch
from torch import distributed

from models import catalog
from models.data.queries import Task
from models.settings import ModelSettings, TrainSettings
from models.training.devices import pick_device
from pipelines.io.locations import locate
from pipelines.lifeline import end_with_parent
from pipelines.stages.train.fitting import Plan, warm_start
from pipelines.store.prepared import read_shards


def main(folder: Path) -> None:
    """Join the process group, and run the fits that `plan.json` in `folder` describes."""
    given = json.loads((folder / "plan.json").read_text())
    warm = (
        warm_start(catalog.load(folder / "parent.pt"), given["since"]) if given["since"] else None
    )
    model, train = ModelSettings(**given["model"]), TrainSettings(**given["train"])
    task, holdout = Task(night=given["night"]), given["holdout"] and locate(given["holdout"])
    plan = Plan(
        model, train, task, locate(given["checkpoints"]), warm, holdout, given["warm_until"]
    )
    device = pick_device(train.device)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    distributed.init_process_group(
        "nccl" if device.type == "cuda" else "gloo",
        (folder / "group").as_uri(),
        rank=int(os.environ["RANK"]),
        world_size=train.processes,
    )
    if (handed := folder / "data.pickle").exists():
        with handed.open("rb") as file:
            plan.fit_nightly(*pickle.load(file))
    else:
        plan.fit(read_shards(locate(given["prepared"])))
    distributed.destroy_process_group()


if __name__ == "__main__":
    end_with_parent()
    main(Path(sys.argv[1]))
