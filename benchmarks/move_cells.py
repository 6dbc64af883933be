"""What the recurrent cell adds to the table `after`, on replayed nights and with several seeds.

The move ranker is trained apart from the rest of a model, so only it is trained here, on all
check-ins before each night. `over_head` is a model's MRR@10 over that of the ranker with no cell.
Its margin is over the cases, each of which is the mean of the seeds.
"""

import argparse
import tempfile
from collections import defaultdict
from datetime import datetime

import numpy as np
from measuring import show

from models.catalog import build
from models.data.histories import DAY
from models.data.queries import Task
from models.data.shards import Shards
from models.features.corpus import Vocabulary
from models.fitting import NightlyData
from models.settings import RANKED, ModelSettings
from pipelines.config.loading import load_settings, parse_assignments
from pipelines.evaluation.metrics import looked_up_with, score_cases
from pipelines.evaluation.nights import Evaluation
from pipelines.evaluation.outcomes import Outcomes
from pipelines.experiments.workspace import Workspace
from pipelines.scoring.after import MoveLists
from pipelines.store.comparison import compare


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dump")
    parser.add_argument("nights", nargs="+", type=datetime.fromisoformat)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        given = {"input": options.dump, "backtest.folder": scratch}
        settings = load_settings(overrides=parse_assignments(options.set) | given)
        checkins = Workspace.of(settings).checkins()

    cases = defaultdict(list)  # for each model and seed, the scores of each night's cases
    for night in options.nights:
        outcomes = Outcomes.after(night, checkins)
        task = Task.nightly(int(night.timestamp()) % DAY)
        past = outcomes.past.histories
        moves = outcomes.targets["after"]
        data = NightlyData.of(Shards.of(past), task, settings.train)
        batch = Evaluation(outcomes, settings.recommend).batch
        for name in RANKED:
            model = build(ModelSettings(name=name), Vocabulary.of(past), task)
            for seed in range(options.seeds):
                data.add_moves(model, settings.train.model_copy(update={"seed": seed}))
                lists = MoveLists(model, batch.catalogue, outcomes.past.zones, night)
                answers = looked_up_with(lists, batch, moves)
                cases[name, seed].append(score_cases("after", moves, answers)[0])

    scores = {
        name: np.array([np.concatenate(cases[name, seed]) for seed in range(options.seeds)])
        for name in RANKED
    }
    figures = {
        name: {
            "mrr@10": f"{each.mean():.4f}",
            "by_seed": " ".join(f"{mean:.4f}" for mean in each.mean(1)),
            "over_head": format(compare(each.mean(0), scores["head"].mean(0)), ".3f"),
        }
        for name, each in scores.items()
    }
    show(figures, options.json)


if __name__ == "__main__":
    main()
