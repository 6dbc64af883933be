"""How the default model's accuracy depends on how much it is trained on.

Each variant is trained as for a night, some weeks before the dump's `END`, and scored on that night
and the weekly ones after it. Nothing from `END` on is read. A figure is a table's metric over that
of a training on all examples of the last year, as a geometric mean over the dumps and seeds.
"""

import argparse
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import datetime, timedelta
from multiprocessing import get_context

import numpy as np
import torch
from measuring import show

from models.data.histories import DAY, Histories, shuffled
from models.data.queries import Task
from models.data.shards import Shards
from models.features.place_statistics import PlaceStatistics
from models.fitting import FINAL_LR_FACTOR, NightlyData, final_start, recent_nights
from models.recommenders.network import Network
from models.settings import ModelSettings, TrainSettings
from pipelines.config.loading import load_settings
from pipelines.config.settings import RecommendSettings
from pipelines.evaluation.nights import Evaluation, figures
from pipelines.evaluation.outcomes import Outcomes
from pipelines.experiments.workspace import Workspace
from pipelines.store.prepared import Prepared

NIGHTS = 4
TABLES = ("next", "by_time", "discover")


@dataclass(frozen=True)
class Variant:
    """A training on a share of the users, with everybody's statistics."""

    examples: int = 10**9
    days: int = 365
    users: float = 1


EVERYTHING = Variant()
VARIANTS = {
    "everything": EVERYTHING,
    **{f"{count} examples": Variant(examples=count) for count in (25_000, 50_000, 100_000)},
    **{f"{days} days": Variant(days=days) for days in (30, 90)},
    **{f"{share:.0%} of the users": Variant(users=share) for share in (0.25, 0.5)},
}


def trained(past: Histories, night: int, variant: Variant, seed: int) -> Network:
    """Both fits of a full training."""
    model = ModelSettings()
    task = Task.nightly(night % DAY)
    train = TrainSettings(examples=variant.examples, recent_days=variant.days, seed=seed)

    def data(rows: Histories) -> NightlyData:
        some = rows.select(shuffled(rows.user + 1000 * seed) >= 1 - variant.users)
        place_stats = PlaceStatistics.of(rows, recent_nights(some, task, variant.days))
        return NightlyData.of(Shards.of(some), task, train, place_stats)

    holdout = night - train.holdout_days * DAY
    first, _ = data(past.select(past.time < holdout)).train_from_scratch(model, train)
    final, _ = data(past).fine_tune(
        model, train, final_start(first, holdout), lr_factor=FINAL_LR_FACTOR
    )
    assert isinstance(final, Network)
    return final


def metrics(
    checkins: Prepared, nights: list[datetime], names: list[str], seed: int
) -> dict[str, np.ndarray]:
    """For each variant, the metric of each of `TABLES`."""
    torch.set_num_threads(1)
    evaluations = [Evaluation(Outcomes.after(n, checkins), RecommendSettings()) for n in nights]
    night = int(nights[0].timestamp())
    found = {}
    for name in names:
        started = time.perf_counter()
        model = trained(checkins.before(night).histories, night, VARIANTS[name], seed)
        seconds = time.perf_counter() - started
        tables = figures([evaluation.of_model(model) for evaluation in evaluations])
        found[name] = np.array([tables[table].model for table in TABLES], float)
        print(
            f"{nights[0]:%F}, seed {seed}, {name}: {found[name]}, {seconds:.0f} s", file=sys.stderr
        )
    return found


def cities(dumps: list[list[str]]) -> Iterator[tuple[Prepared, list[datetime]]]:
    for dump, given_end in dumps:
        end = datetime.fromisoformat(given_end)
        nights = [end - timedelta(weeks=weeks) for weeks in range(NIGHTS, 0, -1)]
        with tempfile.TemporaryDirectory() as scratch:
            settings = load_settings(overrides={"input": dump, "backtest.folder": scratch})
            yield Workspace.of(settings).checkins(end, nights[0]), nights


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dump", nargs=2, action="append", metavar=("FILE", "END"), required=True)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    logs = defaultdict(list)
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        jobs = [
            pool.submit(metrics, checkins, nights, list(VARIANTS), seed)
            for checkins, nights in cities(options.dump)
            for seed in range(options.seeds)
        ]
        for job in jobs:
            found = job.result()
            for name, values in found.items():
                logs[name].append(np.log(values) - np.log(found["everything"]))
    ratios = {name: np.exp(np.mean(each, axis=0)).round(3) for name, each in logs.items()}
    show(
        {name: dict(zip(TABLES, each.tolist(), strict=True)) for name, each in ratios.items()},
        options.json,
    )


if __name__ == "__main__":
    main()
