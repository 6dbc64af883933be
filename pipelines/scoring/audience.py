"""The table `audience`: for each place, who is most likely to come for the first time.

A user's chance is the model's probability that their next new place is this one, times the rate at
which they have lately tried new places. Each group of users gives its best `candidates` for every
place, and `best_of` merges the groups.

Short lists are filled up by the baseline: the users who have lately tried the most new places in
the place's 5 km cell, and then anywhere. Its values are negative, so the model's users come first.
"""

from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa

from models.catalog import Model
from models.data.geography import chord_km, distance_km
from models.data.histories import DAY, Places
from models.data.queries import Kind, Queries
from models.kernels import kernel
from pipelines.scoring.lists import distances, in_digits, names, place_columns, places_to_score
from pipelines.scoring.reasons import NEARBY_KM
from pipelines.scoring.users import UserBatch

HORIZON_DAYS = 30  # A score is the chance of a first visit within this time.
RATE_DAYS = 30  # A discovery counts 1/e as much towards a user's rate after this long.


def candidates(model: Model, batch: UserBatch, as_of: datetime) -> pd.DataFrame:
    """Each place's best k of the batch's users, as `poi_index`, `user_id`, `value` and `km`."""
    histories = batch.histories
    places = batch.catalogue.places
    place = np.flatnonzero(batch.catalogue.is_offered)
    row_of = np.full(len(places) + 1, -1)
    row_of[place] = np.arange(len(place))
    shape = len(place), min(batch.catalogue.rules.k, len(batch.user_ids))
    user = np.full(shape, -1, np.int32)
    value = np.full(shape, -np.inf)
    if len(place) and model.gives_probabilities:
        expected = np.bincount(histories.user, _discoveries(batch)) * HORIZON_DAYS / RATE_DAYS
        queries = Queries.of(Kind.NEW, batch.last_row, int(as_of.timestamp()))
        asked = (
            histories,
            batch.catalogue.place_stats,
            queries,
            places_to_score(model, batch.catalogue),
        )
        k = batch.catalogue.rules.k
        blocks = (
            model.score_all(*asked)
            if batch.catalogue.rules.exact
            else model.score_shortlist(*asked, k)
        )
        for scores in blocks:
            batch.apply_filters(scores, queries)
            visits = np.exp(scores.values.numpy()) * expected[scores.queries, None]
            rows = row_of[scores.catalogue], row_of[scores.revisits]
            _offer_block(user, value, scores.queries, -np.expm1(-visits), *rows)
    _fill(user, value, place, batch)
    row, position = np.nonzero(user >= 0)
    listed = user[row, position]
    return pd.DataFrame(
        {
            "poi_index": place[row],
            "user_id": batch.user_ids[listed],
            "value": value[row, position],
            "km": distance_km(batch.last_point[listed], places.points[place[row]]),
        }
    )


def best_of(groups: list[pd.DataFrame], k: int) -> pd.DataFrame:
    """Merge the `candidates` of groups of users. Of equal values, the earlier group's wins."""
    rows = pd.concat(groups, ignore_index=True)
    rows = rows.iloc[np.lexsort((-rows["value"], rows["poi_index"]))]
    return rows.groupby("poi_index").head(k)


def audience_table(rows: pd.DataFrame, places: Places) -> pa.Table:
    """The published rows, from `candidates` or `best_of`, in the order of the places' ids."""
    rows = rows.iloc[np.argsort(places.ids[rows["poi_index"]], kind="stable")]
    place = rows["poi_index"].to_numpy()
    km = rows["km"].to_numpy()
    from_model = rows["value"] > 0
    chance = rows["value"].where(from_model, 1.0)
    rank = chance.groupby(place).cumcount().to_numpy() + 1
    # The baseline gives no probability. Its rows get scores that only keep the list descending.
    score = chance.where(from_model, chance.groupby(place).transform("min") / rank)
    shared = place_columns(places, rank, place, in_digits(score.to_numpy(float)))
    reason = np.where(km <= NEARBY_KM, "nearby, not yet visited", "not yet visited")
    return pa.table(
        {
            "poi_id": shared.pop("poi_id"),
            "rank": shared.pop("rank"),
            "user_id": pa.array(rows["user_id"], pa.string()),
            **shared,
            "distance_km": distances(km),
            "source": pa.array(np.where(from_model, "model", "fallback"), pa.string()),
            "reason": pa.array(reason, pa.string()),
            "name": names(places, place),
        }
    )


def _discoveries(batch: UserBatch) -> np.ndarray:
    """[check-ins] 0 for a revisit, and for a first visit up to 1, the more recent it is."""
    days = (batch.catalogue.place_stats.end - batch.histories.time) / DAY
    return np.where(batch.histories.visit_number == 1, np.exp(-days / RATE_DAYS), 0)


def _fill(user: np.ndarray, value: np.ndarray, place: np.ndarray, batch: UserBatch) -> None:
    """Fill the short lists of `user` and `value` [place, k] by the baseline."""
    histories = batch.histories
    cell = histories.places.cells[:, -1].astype(np.int64)
    rows = pd.DataFrame(
        {
            "cell": cell[histories.place],
            "user": histories.user,
            "tried": _discoveries(batch),
        }
    )
    # All users follow as one more cell, with values below those of any real one.
    everywhere = cell.max() + 1
    rows = pd.concat([rows.query("cell > 0"), rows.assign(cell=everywhere)])
    pools = rows.groupby(["cell", "user"], as_index=False).sum()
    pools["value"] = -1 / (1 + pools["tried"])
    pools.loc[pools["cell"] == everywhere, "value"] -= 1
    pools = pools.sort_values(["cell", "value", "user"], ascending=[True, False, True])
    barred = (batch.visits + batch.is_dismissed).tocsc()
    _fill_from_pools(
        user,
        value,
        place,
        cell,
        np.searchsorted(pools["cell"], np.arange(everywhere + 2)),
        pools["user"].to_numpy(),
        pools["value"].to_numpy(),
        barred.indptr,
        barred.indices,
        batch.last_point,
        histories.places.points,
        chord_km(batch.catalogue.rules.radius_km),
    )


@kernel(nogil=True)
def _offer_block(
    user: np.ndarray,
    value: np.ndarray,
    users: np.ndarray,
    chances: np.ndarray,
    shared_rows: np.ndarray,
    own_rows: np.ndarray,
) -> None:
    """Put users into the lists [place, k] where their `chances` [user, candidate] earn a rank."""
    for query, who in enumerate(users):
        for column, chance in enumerate(chances[query]):
            own = column - len(shared_rows)
            row = shared_rows[column] if own < 0 else own_rows[query, own]
            if row >= 0 and chance > max(value[row, -1], 0):
                at = value.shape[1] - 1
                while at and value[row, at - 1] < chance:
                    user[row, at] = user[row, at - 1]
                    value[row, at] = value[row, at - 1]
                    at -= 1
                user[row, at] = who
                value[row, at] = chance


@kernel(nogil=True)
def _fill_from_pools(
    user: np.ndarray,
    value: np.ndarray,
    places: np.ndarray,
    cell: np.ndarray,
    pool_starts: np.ndarray,
    pool_user: np.ndarray,
    pool_value: np.ndarray,
    barred_starts: np.ndarray,
    barred_user: np.ndarray,
    last_point: np.ndarray,
    points: np.ndarray,
    reach_km: float,
) -> None:
    k = user.shape[1]
    barred_for = np.full(len(last_point), -1)
    for row, place in enumerate(places):
        have = np.count_nonzero(user[row] >= 0)
        barred_for[barred_user[barred_starts[place] : barred_starts[place + 1]]] = row
        barred_for[user[row, :have]] = row
        x, y, z = points[place]
        for pool in (cell[place], len(pool_starts) - 2):
            for at in range(pool_starts[pool], pool_starts[pool + 1]):
                if have == k:
                    break
                who = pool_user[at]
                a, b, c = last_point[who]
                is_near = (x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 <= reach_km**2
                if barred_for[who] != row and (reach_km == np.inf or np.isnan(a) or is_near):
                    user[row, have] = who
                    value[row, have] = pool_value[at]
                    barred_for[who] = row
                    have += 1
