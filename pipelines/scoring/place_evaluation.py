"""Scoring the tables that have a list for each place or area, on the next 30 days.

| Table | A case is | Its targets are | The baseline lists |
|---|---|---|---|
| `popular` | a new user, with the list for everywhere | their first check-in | the places with the most visitors of all time |
| `similar` | a user, with the list of their latest public place | the places new to them that they visit | `popular` for the place's area, then for everywhere |
| `audience` | a public place | the known users who come for the first time | who has lately tried the most new places in its 5 km cell, then anywhere |
"""  # noqa: E501

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from pipelines.config.tables import GATED, MEASURES, Cases
from pipelines.reader import Night
from pipelines.scoring.audience import audience_table, candidates
from pipelines.scoring.context import ServingContext
from pipelines.scoring.evaluation import K
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.outcomes import Outcomes
from pipelines.scoring.popular import EVERYWHERE, geohash, popular
from pipelines.store.figures import compare
from pipelines.store.manifests import LISTED, TABLES
from pipelines.store.summaries import Summary

# For each table, the metric of its list and of the baseline's list in each case: [2, cases].
PlaceScores = dict[str, np.ndarray]
_TargetsAndBaseline = tuple[pd.DataFrame, pd.DataFrame]
_MEASURED = {name: measure for name, measure in MEASURES.items() if name not in GATED}


def score_published(night: Night, outcomes: Outcomes, context: ServingContext) -> PlaceScores:
    """Score those of the tables that a night has. `context` holds what was known that night."""
    return {
        name: score_lists(name, night.read(name).to_pandas(), outcomes, context)
        for name in _MEASURED
        if name in night.manifest["tables"]
    }


def score_lists(
    name: str, lists: pd.DataFrame, outcomes: Outcomes, context: ServingContext
) -> np.ndarray:
    """[2, cases] The metric of the rows `lists` of the table `name`, and that of its baseline."""
    targets, baseline = _CASES[MEASURES[name].cases](outcomes, context)
    return np.stack([_score(name, targets, each) for each in (lists, baseline)])


def place_figures(nights: Sequence[PlaceScores]) -> Summary:
    """Each table's `metric` and the keys of `compare`, over the cases of all these nights."""
    return {
        name: {"metric": measure.metric, **compare(*np.hstack(scores))}
        for name, measure in _MEASURED.items()
        if (scores := [night[name] for night in nights if name in night])
    }


def _new_places_after_it(outcomes: Outcomes, context: ServingContext) -> _TargetsAndBaseline:
    histories, found = context.histories, outcomes.targets["discover"]
    rows = (context.is_open & context.is_public)[histories.place]
    visited = pd.Series(histories.places.ids[histories.place[rows]])
    latest = visited.groupby(histories.user[rows]).last()
    targets = pd.DataFrame(
        {
            "case": found["user"],
            "poi_id": found["user"].map(latest).astype(object),
            "similar_poi_id": found["poi_id"],
        }
    ).dropna()
    return targets, _popular_around(targets["poi_id"].unique(), context)


def _first_visitors(outcomes: Outcomes, context: ServingContext) -> _TargetsAndBaseline:
    listed = context.histories.places.ids[context.is_open & context.is_public]
    found = outcomes.targets["discover"]
    targets = found[found["poi_id"].isin(listed)]
    baseline = audience_table(candidates(FALLBACK, context, outcomes.night), context)
    return targets.assign(case=targets["poi_id"]), baseline.to_pandas()


def _new_users(outcomes: Outcomes, context: ServingContext) -> _TargetsAndBaseline:
    targets = pd.DataFrame({"poi_id": outcomes.newcomers}, dtype=object)
    return targets.assign(area=EVERYWHERE, case=targets.index), popular(context).to_pandas()


_CASES: dict[Cases, Callable[[Outcomes, ServingContext], _TargetsAndBaseline]] = {
    "new places after it": _new_places_after_it,
    "first visitors": _first_visitors,
    "new users": _new_users,
}


def _popular_around(ids: np.ndarray, context: ServingContext) -> pd.DataFrame:
    places, table = context.histories.places, popular(context).to_pandas()
    place = places.position.get_indexer(ids)
    located = place[~np.isnan(places.latitude[place])]
    areas = pd.DataFrame({
        "place": places.ids[np.append(located, place)],
        "area": [*geohash(places.latitude[located], places.longitude[located])]
        + [EVERYWHERE] * len(place),
    }, dtype=object)  # fmt: skip
    rows = areas.merge(table, on="area").query("place != poi_id")
    rows = rows.assign(is_far=rows["area"] == EVERYWHERE).sort_values(["is_far", "rank"])
    rows = rows.drop_duplicates(["place", "poi_id"])
    rank = rows.groupby("place").cumcount() + 1
    return pd.DataFrame({"poi_id": rows["place"], "rank": rank, "similar_poi_id": rows["poi_id"]})


def _score(name: str, targets: pd.DataFrame, lists: pd.DataFrame) -> np.ndarray:
    keys = [*TABLES[name], LISTED[name]]
    rows = targets.merge(lists.loc[lists["rank"] <= K, [*keys, "rank"]], "left", keys)
    if MEASURES[name].metric.startswith("mrr"):  # A case has one target.
        return (1 / rows["rank"].astype(float)).fillna(0).to_numpy()
    gains = (1 / np.log2(rows["rank"].astype(float) + 1)).fillna(0).groupby(rows["case"])
    ideal = np.cumsum(1 / np.log2(np.arange(K) + 2))[np.minimum(gains.size().to_numpy(), K) - 1]
    return gains.sum().to_numpy() / ideal
