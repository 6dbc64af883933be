"""The cases and baselines of the tables by place or area, and a second baseline for `discover`.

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

from models.data.geography import distance_km, geohash
from models.data.sparse import values_at
from pipelines.config.tables import Cases
from pipelines.evaluation.metrics import K
from pipelines.evaluation.outcomes import Outcomes
from pipelines.scoring.audience import audience_table, candidates
from pipelines.scoring.lists import FALLBACK, texts_at
from pipelines.scoring.popular import EVERYWHERE, LETTERS, popular
from pipelines.scoring.users import UserBatch

_TargetsAndBaseline = tuple[pd.DataFrame, pa.Table]
_SIMILAR_ROWS = pa.schema(
    {"poi_id": pa.string(), "rank": pa.int64(), "similar_poi_id": pa.string()}
)
HALF_KM = 30.0  # A place's visitors count half at this distance from the user's last location.
AROUND = 200  # The candidates are twice this many: the nearest places, and the best known.
USERS_AT_ONCE = 2000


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


def popular_nearby(batch: UserBatch, user: np.ndarray) -> list[pa.Table]:
    """The `user_id`, `rank` and `poi_id` of these users' top rows."""
    groups = np.split(user, range(USERS_AT_ONCE, len(user), USERS_AT_ONCE))
    return [_top_rows(batch, some) for some in groups if len(some)]


def _top_rows(batch: UserBatch, user: np.ndarray) -> pa.Table:
    catalogue = batch.catalogue
    place = np.sort(catalogue.snapshot.around(batch.last_place[user], AROUND), axis=1)
    km = distance_km(batch.last_point[user, None], catalogue.places.points[place])
    score = catalogue.place_stats.visitors[place] / (1 + np.nan_to_num(km, nan=HALF_KM) / HALF_KM)
    known = values_at(batch.visits + batch.is_dismissed, user.repeat(place.shape[1]), place.ravel())
    is_repeat = np.diff(place, axis=1, prepend=-1) == 0  # The padding of -1 is one too.
    is_too_far = km > (catalogue.rules.radius_km or np.inf)
    score[is_repeat | is_too_far | (known.reshape(place.shape) > 0)] = 0
    best = np.argsort(-score, axis=1)[:, :K]
    row, rank = np.nonzero(np.take_along_axis(score, best, 1))
    return pa.table(
        {
            "user_id": texts_at(batch.user_ids, user[row]),
            "rank": rank + 1,
            "poi_id": catalogue.places.ids.take(place[row, best[row, rank]]),
        }
    )
