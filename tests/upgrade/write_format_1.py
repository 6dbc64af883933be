"""Write a synthetic store with the release of format 1. `test_format_1.py` runs this script.

It runs against that commit's code, so its imports must keep the names of that commit.
"""

import contextlib
import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from models import catalog
from models.crowd import Crowd
from models.evaluation import split_cases
from models.histories import Part, training_part
from models.metrics import best_places
from models.queries import Task
from models.settings import ModelSettings, TrainSettings
from models.training import fit
from pipelines.class_archive import ClassArchive
from pipelines.cli import main
from pipelines.locations import locate
from pipelines.spark import kept_open
from pipelines.training.fitting import StoredCheckpoint
from tests.made import FIRST_NIGHT, QUICK_FLAGS, SECOND_NIGHT, SMALL_CITY, habitual

FOLDER = Path(sys.argv[1])


def nextpoi(*arguments, save_as="output"):
    with (FOLDER / f"{save_as}.json").open("w") as file, contextlib.redirect_stdout(file):
        assert main([*arguments, f"--store={FOLDER}/store", *QUICK_FLAGS]) == 0


def write_store():
    """Two nights, a withdrawn dump and a rollback, and one trial of the study."""
    landing = f"--input={FOLDER}/landing"
    SMALL_CITY.write(FOLDER / "landing/city.csv")
    replace(SMALL_CITY, checkins=300, seed=1).write(FOLDER / "landing/wrong.csv")
    nextpoi("ingest", landing)
    nextpoi("dumps", "withdraw", "wrong.csv")
    for name, night in {"first": FIRST_NIGHT, "second": SECOND_NIGHT}.items():
        nextpoi("run", landing, f"--as-of={night}", "--json", save_as=f"{name}-summary")
        nextpoi("show", "user-00007", "--json", save_as=f"{name}-list")
    nextpoi("rollback")
    nextpoi("study", f"--input={FOLDER}/landing/city.csv", "--experiments=models", "--models=gru")


def write_models():
    """Every network with its best scores, and a checkpoint after the first of two epochs."""
    histories, settings = habitual(), TrainSettings(epochs=1, batch=8, window=16)
    training, cases = training_part(histories), split_cases(histories, Part.TEST, Task(), 30)
    expected = {}
    for name in catalog.NETWORKS:
        model = ModelSettings(name=name, units=8, embedding=8)
        checkpoint = StoredCheckpoint(locate(FOLDER / f"{name}.checkpoint"))
        network, _ = fit(model, settings, training, Task(), checkpoint=checkpoint)
        catalog.save(network, FOLDER / f"{name}.pt")
        blocks = network.scores(cases.histories, Crowd.of(training), cases.queries, np.arange(60))
        best = np.concatenate([best_places(block, 5)[1] for block in blocks])
        _, curve = fit(model, settings.model_copy(update={"epochs": 2}), training, Task())
        expected[name] = {"scores": best.tolist(), "loss": curve[1].loss}
    (FOLDER / "models.json").write_text(json.dumps(expected))


if __name__ == "__main__":
    ClassArchive.java_options = lambda _: ""  # Writing the archive would take 20 seconds.
    with kept_open():
        write_store()
    write_models()
