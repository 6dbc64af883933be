"""The default model beside counting, when there is little data.

Each small city is a random sample of a dump's users, with their check-ins of some days before a
random night. The model is trained as for a night, and scored with and without its blend of
counting. The gate, which could put the baseline in its place, is left out.
"""

import argparse
import tempfile
from collections import defaultdict
from dataclasses import replace
from datetime import UTC, datetime
from itertools import product

import numpy as np
from measuring import show

from models.data.histories import DAY, Histories
from models.data.queries import Task
from models.data.shards import Shards
from models.fitting import FINAL_LR_FACTOR, NightlyData, final_start
from models.recommenders.network import Network
from pipelines.config.loading import load_settings
from pipelines.config.settings import Settings
from pipelines.evaluation.nights import Evaluation, NightScores, figures
from pipelines.evaluation.outcomes import Outcomes
from pipelines.experiments.workspace import Workspace
from pipelines.stages.prepare.held_out_days import LARGEST_SHARE
from pipelines.store.prepared import Prepared

CHECKINS = (300, 1000, 5000)
DAYS = (1, 7, 365)
TABLES = ("next", "by_time", "discover")


def small_city(
    whole: Prepared, checkins: int, days: int, random: np.random.Generator
) -> tuple[Prepared, int]:
    """Some users' check-ins from `days` before a night on, and that night in epoch seconds."""
    histories = whole.histories
    night = int(np.quantile(histories.time, random.uniform(0.5, 0.9)))
    is_in_reach = histories.time >= night - days * DAY
    is_past = is_in_reach & (histories.time < night)
    counts = np.bincount(histories.user[is_past], minlength=len(whole.user_ids))
    users = random.permutation(np.flatnonzero(counts))
    users = users[: 1 + np.searchsorted(np.cumsum(counts[users]), checkins)]
    is_chosen = np.isin(histories.user, users)

    visits = np.bincount(histories.place[is_past & is_chosen], minlength=len(histories.places))
    places = replace(histories.places, kept=visits >= Settings().prepare.min_poi_checkins)
    histories = replace(histories, places=places, kept=places.kept[histories.place])
    histories, known = histories.select(is_in_reach & is_chosen).renumbered()
    return Prepared(histories, whole.user_ids[known], whole.zones), night


def trained(past: Histories, night: int, settings: Settings) -> Network:
    """Both fits of a full training."""
    task = Task.nightly(night % DAY)
    train = settings.train
    holdout = int(max(night - train.holdout_days * DAY, np.quantile(past.time, 1 - LARGEST_SHARE)))
    earlier = NightlyData.of(Shards.of(past.select(past.time < holdout)), task, train)
    first, _ = earlier.train_from_scratch(settings.model, train)
    everything = NightlyData.of(Shards.of(past), task, train)
    final, _ = everything.fine_tune(
        settings.model, train, final_start(first, holdout), lr_factor=FINAL_LR_FACTOR
    )
    assert isinstance(final, Network)
    return final


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dumps", nargs="+")
    parser.add_argument("--cities", type=int, default=3, help="of each dump, size and age")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    random = np.random.default_rng(0)
    scores = defaultdict[str, list[NightScores]](list)
    for dump in options.dumps:
        with tempfile.TemporaryDirectory() as scratch:
            settings = load_settings(overrides={"input": dump, "backtest.folder": scratch})
            whole = Workspace.of(settings).checkins()
        for checkins, days, _ in product(CHECKINS, DAYS, range(options.cities)):
            city, night = small_city(whole, checkins, days, random)
            outcomes = Outcomes.after(datetime.fromtimestamp(night, UTC), city)
            if len(outcomes.past.histories) < checkins:  # The dump has too few in so short a time.
                continue
            evaluation = Evaluation(outcomes, settings.recommend)
            model = trained(outcomes.past.histories, night, settings)
            for label in ("blended", "alone"):
                scored = evaluation.of_model(model)
                scores[f"{checkins} check-ins, {label}"].append(scored)
                scores[f"{days} days, {label}"].append(scored)
                model.counting = None

    rows = {}
    for label in sorted(scores, key=lambda label: ("days" in label, int(label.split()[0]))):
        tables = figures(scores[label])
        ratios = {name: f"{tables[name]:.3f}" for name in TABLES}
        rows[label] = {"cities": len(scores[label]), **ratios}
    show(rows, options.json)


if __name__ == "__main__":
    main()
