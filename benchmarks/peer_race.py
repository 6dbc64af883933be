"""Test MRR against training time: our models and RecTools' SASRec, on the same rows and cases.

The peer runs in an environment of its own, which has `rectools[torch]`.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measuring import show

from models.data.histories import Histories, Part
from models.data.queries import Task
from models.evaluation import Cases, rank, split_cases
from models.fitting import make_trainer
from models.settings import ModelSettings, TrainSettings
from models.training.loop import is_over
from pipelines.config.loading import load_settings
from pipelines.experiments.evaluate import prepare_only
from pipelines.store.layout import Run
from pipelines.store.prepared import Prepared

CASES = 5000
Curve = list[tuple[float, float]]  # seconds of updates so far, and test MRR


def ours(name: str, histories: Histories, test: Cases) -> tuple[Curve, float]:
    """Train one of nextpoi's models. Return its curve, and the best-validated epoch's test MRR."""
    settings = TrainSettings()
    task = Task()
    validation = split_cases(histories, Part.VALIDATION, task, CASES)
    trainer = make_trainer(
        ModelSettings(name=name), settings, histories.select(histories.part == Part.TRAIN), task
    )
    curve = []
    while not is_over(trainer.curve, settings):
        trainer.epoch(validation)
        seconds = sum(epoch.seconds for epoch in trainer.curve)
        curve.append((seconds, float(np.mean(1 / rank(trainer.averaged, test)[0]))))
        print(name, len(curve), *curve[-1], file=sys.stderr)
    return curve, float(np.mean(1 / rank(trainer.best, test)[0]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dump")
    parser.add_argument("--peer-python", required=True)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        settings = load_settings(None, {"input": options.dump, "store": folder})
        prepare_only(settings, run := Run.open(settings))
        histories = Prepared.load(run.prepared).histories
        histories = histories.select(histories.kept)
        test = split_cases(histories, Part.TEST, Task(), CASES)
        given = Path(folder, "given.npz")
        found = Path(folder, "found.json")
        is_training = histories.part == Part.TRAIN
        np.savez(
            given,
            start=histories.start,
            place=histories.place,
            is_training=is_training,
            step=test.queries.step,
        )
        subprocess.run(
            [options.peer_python, Path(__file__).with_name("peer_sasrec.py"), given, found],
            check=True,
        )
        peer: Curve = json.loads(found.read_text())
    seconds, bar = max(peer, key=lambda point: point[1])
    figures = {"sasrec": {"best_mrr": bar, "seconds_to_best": seconds, "epochs": len(peer)}}
    for name in ("st-clstm-head", "st-clstm"):
        curve, final = ours(name, histories, test)
        reached = next((at for at, mrr in curve if mrr >= bar), None)
        figures[name] = {"final_mrr": final, "share_of_its_time": reached and reached / seconds}  # type: ignore[dict-item]
    show(figures, options.json)


if __name__ == "__main__":
    main()
