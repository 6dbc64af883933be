"""What each control on the lists costs in accuracy, on replayed nights.

It replays the nights with `nextpoi backtest`, or finds them replayed under the same settings. Each
night's model then makes the tables again with one control on. `ratio` is over all controls off.

For rotation, that model also makes the seven nights before, each from the check-ins known by then.
`fresh` is the share of the top 10 of `discover` that was not in it the night before.
"""

import argparse
from collections import defaultdict
from dataclasses import asdict, replace
from datetime import timedelta

import numpy as np
import pandas as pd
from measuring import show

from models.catalog import Model
from models.data.histories import DAY
from models.features.place_statistics import PlaceStatistics
from pipelines.config.loading import load_settings, parse_assignments
from pipelines.config.settings import RecommendSettings
from pipelines.evaluation.nights import Evaluation
from pipelines.evaluation.outcomes import Outcomes
from pipelines.experiments.backtest import backtest
from pipelines.experiments.workspace import Workspace
from pipelines.reader import latest
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.personal import Scorer
from pipelines.scoring.users import NIGHTS, UserBatch, exposure_of
from pipelines.store.comparison import compare
from pipelines.store.exclusions import Exclusions
from pipelines.store.layout import Store
from pipelines.store.prepared import Prepared
from pipelines.store.registry import Registry

CAPS = (5, 2, 1)
ROTATIONS = (0, 0.1, 0.3)
PAIR = ["user_id", "poi_id"]


def offers(model: Model, data: Prepared, outcomes: Outcomes, rotation: float) -> list[pd.DataFrame]:
    """`discover` on each of the nights before, and last on the night itself."""
    made: list[pd.DataFrame] = []
    rules = RecommendSettings(rotation=rotation, tables=["discover"])
    for days in range(NIGHTS if rotation else 1, -1, -1):
        night = outcomes.night - timedelta(days=days)
        past = data.before(night.timestamp())
        catalogue = Catalogue.of(past.histories, rules, past.place_stats)
        batch = UserBatch(catalogue, past.histories, past.user_ids, exposure_of(made))
        scorer = Scorer(model, catalogue, past.zones, night)
        users = np.flatnonzero(np.isin(past.user_ids, outcomes.past.user_ids[outcomes.users]))
        made.append(scorer.tables(batch, users)["discover"].select([*PAIR, "rank"]).to_pandas())
    return made


def with_venues(outcomes: Outcomes, has_new: bool) -> Evaluation:
    """Under `recommend.public_places`, with a catalogue of the places that were visited by then.

    A place counts as added on the day of its first visit. One made from all of the data would list
    only places that are going to be visited.
    """
    past = outcomes.past
    opened = PlaceStatistics.of(past.histories).opened
    is_known = opened < outcomes.night.timestamp()
    added_day = np.where(is_known, opened // DAY, np.nan) if has_new else None
    places = replace(past.histories.places, is_catalogued=is_known, added_day=added_day)
    past = replace(past, histories=replace(past.histories, places=places))
    found = Evaluation(replace(outcomes, past=past), RecommendSettings(public_places=True))
    catalogue = found.batch.catalogue  # Only lists that are made for today get new places.
    found.batch = replace(found.batch, catalogue=replace(catalogue, today=catalogue.popularity))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dump")
    parser.add_argument("nights", nargs="+", help="such as 2012-11-20T08:00Z")
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    given = {"input": options.dump, "backtest.nights": options.nights}
    settings = load_settings(overrides=parse_assignments(options.set) | given)
    nights = asdict(backtest(settings))["nights"]
    workspace = Workspace.of(settings)
    data = workspace.checkins()
    cases = defaultdict(list)
    fresh = defaultdict(list)
    for replayed in nights:
        own = workspace.settings.model_copy(update={"store": replayed["store"]})
        registry = Registry(own, Store.open(own))
        night = latest(Store.open(own).published.url)
        champion = registry.champion()
        model = registry.load(champion) if champion else FALLBACK
        outcomes = Outcomes.after(night.as_of, data)
        off = RecommendSettings()
        best = night.read("discover").to_pandas().query("rank == 1")[PAIR]
        evaluations = {"dismissed": Evaluation(outcomes, off, excluded=Exclusions(dismissed=best))}
        for cap in (
            CAPS if (evaluations["dismissed"].batch.catalogue.category_code >= 0).any() else ()
        ):
            evaluations[f"cap {cap}"] = Evaluation(
                outcomes, RecommendSettings(max_per_category=cap)
            )
        evaluations["public places"] = with_venues(outcomes, has_new=False)
        evaluations["new places"] = with_venues(outcomes, has_new=True)
        for rotation in ROTATIONS:
            name = f"rotation {rotation}"
            (*earlier, last) = offers(model, data, outcomes, rotation)
            now, before = (rows.query("rank <= 10")[PAIR] for rows in (last, earlier[-1]))
            fresh[name].append(1 - len(now.merge(before)) / len(now))
            each = Evaluation(outcomes, RecommendSettings(rotation=rotation))
            evaluations[name] = each
            each.batch = replace(each.batch, exposure=exposure_of(earlier))
        scores = {name: each.of_model(model) for name, each in evaluations.items()}
        for name, tables in scores.items():
            for table, found in tables.items():
                cases[f"{name}.{table}"].append([found.model, scores["rotation 0"][table].model])
    figures = {name: f"{compare(*np.hstack(pairs)):.3f}" for name, pairs in cases.items()}
    show(figures | {f"{name}.fresh": np.mean(each) for name, each in fresh.items()}, options.json)


if __name__ == "__main__":
    main()
