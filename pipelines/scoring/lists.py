"""The top k places for each query after filtering, and their rows in a published table."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from models.catalog import Model
from models.data.geography import distance_km
from models.data.histories import Histories, Places
from models.data.queries import Kind, Queries
from models.evaluation.metrics import best_places
from models.recommenders.heuristics import Heuristic
from models.recommenders.k_core import KCoreNetwork
from pipelines.config.settings import RecommendSettings
from pipelines.scoring.context import ServingContext
from pipelines.scoring.reasons import reasons

FALLBACK = Heuristic("favourites")


@dataclass(frozen=True)
class Lists:
    """One ranked list for each query, best place first.

    Attributes:
        place: [queries, k] Place indices, with -1 after the end of a short list.
        score: [queries, k] The model's probability, or a filler that keeps the list descending.
        from_model: [queries, k] False where a heuristic chose the place.
    """

    place: np.ndarray
    score: np.ndarray
    from_model: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Lists":
        return Lists(self.place[rows], self.score[rows], self.from_model[rows])


def top_lists(model: Model, context: ServingContext, queries: Queries) -> Lists:
    """Rank places for each query. Lists that are too short are filled up by `FALLBACK`."""
    place, log_p = _best(model, context, queries)
    k, from_model = place.shape[1], (place >= 0) & (not isinstance(model, Heuristic))
    short = np.flatnonzero(place[:, -1] < 0)
    if len(short) and model != FALLBACK:
        more = _best(FALLBACK, context, queries[short])[0]
        for row, extra in zip(short, more, strict=True):
            have = np.count_nonzero(place[row] >= 0)
            place[row, have:] = np.append(extra[~np.isin(extra, place[row])], [-1] * k)[: k - have]
    # A heuristic gives no probability. Its rows get scores that only keep the list descending.
    probability = np.exp(np.where(from_model, log_p, 0), dtype=np.float64)
    filler = probability.min(axis=1, keepdims=True) / np.arange(1, k + 1)
    return Lists(place, np.where(from_model, probability, filler), from_model)


def to_table(
    lists: Lists, context: ServingContext, user: np.ndarray, slot_start: np.ndarray | None = None
) -> pa.Table:
    """Turn lists into the rows of a published table, one row for each listed place.

    Args:
        user: [lists] The index of each list's user, in ascending order.
        slot_start: [lists] The start of each list's time slot in epoch seconds, for `by_time`.
    """
    listed = lists.place >= 0
    query, position = np.nonzero(listed)
    user, place, places = user[query], lists.place[listed], context.histories.places
    km = distance_km(context.last_point[user], places.points[place])
    source = pa.array(["fallback", "model"]).take(lists.from_model[listed].astype(np.int8))
    columns = {"user_id": _texts(context.user_ids, user)}
    if slot_start is not None:
        columns["slot_start"] = pa.array(slot_start[query] * 10**6, pa.timestamp("us", "UTC"))
    return pa.table({
        **columns,
        **place_columns(places, position + 1, place, lists.score[listed]),
        "distance_km": pa.array(km, from_pandas=True),
        "source": source,
        "reason": reasons(context, user, place, km),
    })  # fmt: skip


def place_columns(
    places: Places, rank: np.ndarray, place: np.ndarray, score: np.ndarray
) -> dict[str, pa.Array]:
    """The columns that all published tables share.

    Args:
        rank: [rows] The position in the list, from 1.
        place: [rows] Indices into `places`.
        score: [rows] The value of the column `score`.
    """
    return {
        "rank": pa.array(rank, pa.int32()),
        "poi_id": _texts(places.ids, place),
        "score": pa.array(score, pa.float64()),
        "latitude": pa.array(places.latitude[place], from_pandas=True),
        "longitude": pa.array(places.longitude[place], from_pandas=True),
        "category": _texts(places.category, place),
    }


def _texts(values: np.ndarray, at: np.ndarray) -> pa.Array:
    """`values[at]` in Arrow. Each distinct text is converted only once."""
    is_used = np.zeros(len(values), bool)
    is_used[at] = True
    return pa.array(values[is_used], pa.string()).take((np.cumsum(is_used) - 1)[at])


def next_places(model: Model, histories: Histories, user_ids: np.ndarray, as_of: int) -> pa.Table:
    """The `next` table under the default filters, for the cutoff `as_of` in epoch seconds."""
    context = ServingContext.of(histories, user_ids, RecommendSettings())
    queries = Queries.of(Kind.AFTER, context.last_row, as_of)
    return to_table(top_lists(model, context, queries), context, np.arange(len(user_ids)))


def _best(model: Model, context: ServingContext, queries: Queries) -> tuple[np.ndarray, np.ndarray]:
    """The top places and their log-probabilities, each [queries, k], after applying filters."""
    histories = context.histories
    k = min(context.rules.k, int(context.is_open.sum()))
    place, log_p = np.full((len(queries), k), -1), np.zeros((len(queries), k), np.float32)
    # Other models score revisit candidates separately, so their catalogue needs only the places
    # that anyone may be shown.
    offered = histories.places.kept if isinstance(model, KCoreNetwork) else context.is_public
    catalogue = np.flatnonzero(offered & context.is_open)
    asked = histories, context.place_stats, queries, catalogue
    # The most popular places, to which a heuristic keeps, may all lie outside the radius.
    is_exact = context.rules.exact or (context.rules.radius_km and isinstance(model, Heuristic))
    for scores in model.scores(*asked) if is_exact else model.top_scores(*asked, k):
        context.apply_filters(scores, queries)
        best, values = best_places(scores, k)
        filled = scores.queries, slice(best.shape[1])
        place[filled], log_p[filled] = best, values
    return place, log_p
