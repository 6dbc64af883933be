"""Giving newly catalogued places a few rows of `discover`, since no model can know of them yet."""

from datetime import datetime

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from models.data.geography import distance_km
from models.data.histories import DAY
from models.data.lookups import values_at
from pipelines.scoring.categories import kinds_of
from pipelines.scoring.lists import Lists
from pipelines.scoring.reasons import NEARBY_KM
from pipelines.scoring.users import UserBatch

REASON = "newly listed nearby, and of a kind that you visit"
NEW_DAYS = 30
EVERY = 10  # Each rank that is a multiple of this may go to one, or the last of a shorter list.
SHORTEST_LIST = 5
LIKING_VISITS = 2  # to a kind of place
NEAREST = 50  # new places, that are looked at for each user


def with_new_places(
    lists: Lists, batch: UserBatch, user: np.ndarray, as_of: datetime
) -> tuple[Lists, np.ndarray]:
    """The lists of these users with new places put in, and [list, rank] where those are."""
    catalogue = batch.catalogue
    k = lists.place.shape[1]
    is_new = np.zeros(lists.place.shape, bool)
    pairs = _suitable_pairs(batch, user, as_of) if k >= SHORTEST_LIST else None
    if pairs is None:
        return lists, is_new
    lists = lists[np.arange(len(user))]  # a copy
    cap = catalogue.rules.max_per_category or np.inf
    for row, candidates in pairs.groupby("row")["place"]:
        ranks = list(range(min(EVERY, k) - 1, k, EVERY))
        for place in candidates:
            listed = lists.place[row][lists.place[row] >= 0]
            alike = catalogue.category_code[listed] == catalogue.category_code[place]
            if ranks and place not in listed and alike.sum() < cap:
                at = min(ranks.pop(0), len(listed))
                score = lists.score[row, max(at - 1, 0)]
                arrays = lists.place, lists.score, lists.from_model, is_new
                for array, value in zip(arrays, (place, score, False, True), strict=True):
                    array[row] = np.insert(array[row], at, value)[:k]
    return lists, is_new


def _suitable_pairs(batch: UserBatch, user: np.ndarray, as_of: datetime) -> pd.DataFrame | None:
    """A `row` of `user` with each new `place` that suits them: the least offered, then nearest."""
    catalogue = batch.catalogue
    places = catalogue.places
    if places.added_day is None or catalogue.today is None:
        return None
    days = as_of.timestamp() // DAY - places.added_day
    is_new = catalogue.is_venue & catalogue.is_offered & (days >= 0) & (days < NEW_DAYS)
    new = np.flatnonzero(is_new & ~np.isnan(places.latitude))
    located = np.flatnonzero(~np.isnan(batch.last_point[user, 0]))
    if not len(new) or not len(located):
        return None
    reach_km = min(NEARBY_KM, catalogue.rules.radius_km or np.inf)
    _, nearest = KDTree(places.points[new]).query(
        batch.last_point[user[located]], range(1, NEAREST + 1), distance_upper_bound=reach_km
    )
    at, column = np.nonzero(nearest < len(new))
    row = located[at]
    who = user[row]
    place = new[nearest[at, column]]
    kinds = kinds_of(places.category)
    likes = (batch.visits @ kinds) >= LIKING_VISITS
    # Of a category such as `Food > Café`, the first part alone is not enough.
    suits = 2 * likes[who].multiply(kinds[place]).sum(axis=1) > kinds[place].sum(axis=1)
    suits &= values_at(batch.visits + batch.is_dismissed, who, place) == 0
    km = distance_km(batch.last_point[who], places.points[place])
    exposure = values_at(batch.exposures, who, place)
    pairs = pd.DataFrame({"row": row, "exposure": exposure, "km": km, "place": place})
    return pairs[suits & (km <= reach_km)].sort_values(list(pairs.columns))
