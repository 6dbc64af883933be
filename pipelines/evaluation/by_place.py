"""The cases and the baselines of the tables that have a list for each place or area.

| Cases | One case is | Its targets are |
|---|---|---|
| new users | a new user, with the list for everywhere | their first check-in |
| new places after it | a user, with the list of their latest public place | their new places |
| first visitors | a public place | the known users who come for the first time |
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa

from models.data.geography import geohash
from pipelines.config.tables import Cases
from pipelines.evaluation.outcomes import Outcomes
from pipelines.scoring.audience import audience_table, candidates
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.popular import EVERYWHERE, LETTERS, popular
from pipelines.scoring.users import UserBatch

_TargetsAndBaseline = tuple[pd.DataFrame, pa.Table]
_SIMILAR_ROWS = pa.schema(
    {"poi_id": pa.string(), "rank": pa.int64(), "similar_poi_id": pa.string()}
)


def cases_by_place(cases: Cases, outcomes: Outcomes, batch: UserBatch) -> _TargetsAndBaseline:
    """The targets of one kind of case, and the baseline's rows for them."""
    return _CASES[cases](outcomes, batch)


def _new_places_after_it(outcomes: Outcomes, batch: UserBatch) -> _TargetsAndBaseline:
    histories = batch.histories
    found = outcomes.targets["discover"]
    rows = (batch.catalogue.is_open & batch.catalogue.is_public)[histories.place]
    visited = pd.Series(histories.places.ids[histories.place[rows]])
    latest = visited.groupby(histories.user[rows]).last()
    targets = pd.DataFrame(
        {
            "user": found["user"],
            "poi_id": found["user"].map(latest).astype(object),
            "similar_poi_id": found["poi_id"],
        }
    ).dropna()
    return targets, _popular_around(targets["poi_id"].unique(), batch)


def _first_visitors(outcomes: Outcomes, batch: UserBatch) -> _TargetsAndBaseline:
    listed = batch.catalogue.places.ids[batch.catalogue.is_scored]
    found = outcomes.targets["discover"]
    targets = found[found["poi_id"].isin(listed)]
    baseline = audience_table(candidates(FALLBACK, batch, outcomes.night), batch.catalogue.places)
    return targets[["poi_id", "user_id"]], baseline


def _new_users(outcomes: Outcomes, batch: UserBatch) -> _TargetsAndBaseline:
    targets = pd.DataFrame({"poi_id": outcomes.newcomers}, dtype=object)
    return targets.assign(area=EVERYWHERE, newcomer=targets.index), popular(batch.catalogue)


_CASES: dict[Cases, Callable[[Outcomes, UserBatch], _TargetsAndBaseline]] = {
    "new places after it": _new_places_after_it,
    "first visitors": _first_visitors,
    "new users": _new_users,
}


def _popular_around(ids: np.ndarray, batch: UserBatch) -> pa.Table:
    """For each of these places, `popular` for its area and then for everywhere."""
    places = batch.catalogue.places
    table = popular(batch.catalogue).to_pandas()
    place = places.ids.get_indexer(ids)
    located = place[~np.isnan(places.latitude[place])]
    areas = pd.DataFrame(
        {
            "place": places.ids[np.append(located, place)],
            "area": [*geohash(places.latitude[located], places.longitude[located], LETTERS)]
            + [EVERYWHERE] * len(place),
        },
        dtype=object,
    )
    rows = areas.merge(table, on="area").query("place != poi_id")
    rows = rows.assign(is_far=rows["area"] == EVERYWHERE).sort_values(["is_far", "rank"])
    rows = rows.drop_duplicates(["place", "poi_id"])
    rank = rows.groupby("place").cumcount() + 1
    return pa.table([rows["place"], rank, rows["poi_id"]], schema=_SIMILAR_ROWS)
