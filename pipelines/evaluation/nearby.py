"""A second and stronger baseline for `discover`: popularity that falls with distance."""

import numpy as np
import pandas as pd
import pyarrow as pa

from models.data.geography import distance_km
from models.data.sparse import values_at
from pipelines.evaluation.metrics import K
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
    around = catalogue.snapshot.around(batch.last_place[user], AROUND)
    row, column = np.nonzero(around >= 0)
    who = user[row]
    place = around[row, column]
    km = distance_km(batch.last_point[who], catalogue.places.points[place])
    score = catalogue.place_stats.visitors[place] / (1 + np.nan_to_num(km, nan=HALF_KM) / HALF_KM)
    is_barred = values_at(batch.visits + batch.is_dismissed, who, place) > 0
    is_barred |= km > (catalogue.rules.radius_km or np.inf)
    rows = pd.DataFrame({"user": who, "place": place, "score": score})[~is_barred]
    rows = rows.drop_duplicates(["user", "place"]).sort_values("score", ascending=False)
    rows = rows.groupby("user").head(K)
    return pa.table(
        {
            "user_id": pa.array(batch.user_ids[rows["user"]], pa.string()),
            "rank": rows.groupby("user").cumcount().to_numpy() + 1,
            "poi_id": pa.array(catalogue.places.ids[rows["place"]], pa.string()),
        }
    )
