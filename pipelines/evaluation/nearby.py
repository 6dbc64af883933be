"""A second and stronger baseline for `discover`: popularity that falls with distance."""

import numpy as np
import pyarrow as pa

from models.data.geography import distance_km
from models.data.sparse import values_at
from pipelines.evaluation.metrics import K
from pipelines.scoring.lists import texts_at
from pipelines.scoring.users import UserBatch

HALF_KM = 30.0  # A place's visitors count half at this distance from the user's last location.
AROUND = 200  # The candidates are twice this many: the nearest places, and the best known.
USERS_AT_ONCE = 2000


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
