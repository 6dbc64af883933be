"""The top k places for each query after filtering, and their rows in a published table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from models.catalog import Model
from models.data.geography import distance_km
from models.data.histories import Histories, Places
from models.data.queries import Kind, Queries
from models.evaluation import best_places
from models.kernels import kernel
from models.recommenders import Scores
from models.recommenders.heuristics import Heuristic
from pipelines.config.settings import RecommendSettings
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.reasons import reasons
from pipelines.scoring.users import UserBatch, rotate
from pipelines.scoring.visibility import Visibility

FALLBACK = Heuristic("favourites")
DIGITS = 3  # of a score
MICROSECONDS = 10**6  # in a second


@dataclass(frozen=True)
class Lists:
    """One ranked list for each query, best place first.

    Attributes:
        place: [queries, k] Place indices, with -1 after the end of a short list.
        score: [queries, k] The model's probability, or a filler that keeps the list descending.
        from_model: [queries, k] False where a heuristic chose the place.
        by_hour: [queries, k, part] In the tables for moves, a factor for each part of the day.
    """

    place: np.ndarray
    score: np.ndarray
    from_model: np.ndarray
    by_hour: np.ndarray | None = None

    def __getitem__(self, rows: np.ndarray) -> "Lists":
        return Lists(*(each[rows] for each in self._arrays))

    @staticmethod
    def join(first: "Lists", second: "Lists") -> "Lists":
        return Lists(*map(np.vstack, zip(first._arrays, second._arrays, strict=True)))

    @property
    def _arrays(self) -> list[np.ndarray]:
        return [each for each in vars(self).values() if each is not None]

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """For each listed place, in the order of the table's rows: its list, and the place."""
        is_listed = self.place >= 0
        return np.nonzero(is_listed)[0], self.place[is_listed]


@dataclass(frozen=True)
class Shut:
    """The places that are shut at the time of each query.

    Attributes:
        slot: [queries] A row of `places`.
        places: [slots, places] Whether it is shut.
    """

    slot: np.ndarray
    places: np.ndarray

    def __getitem__(self, queries: np.ndarray) -> "Shut":
        return Shut(self.slot[queries], self.places)

    def apply(self, scores: Scores) -> None:
        """Set the scores of those places to -inf, in place."""
        slot = self.slot[scores.queries, None]
        is_shut = [self.places[:, scores.catalogue][slot[:, 0]], self.places[slot, scores.revisits]]
        scores.values.numpy()[np.hstack(is_shut)] = -np.inf


def top_lists(model: Model, batch: UserBatch, queries: Queries, shut: Shut | None = None) -> Lists:
    """Rank places for each query. Lists that are too short are filled up by `FALLBACK`."""
    place, log_p = _top_allowed_places(model, batch, queries, shut)
    k = place.shape[1]
    from_model = (place >= 0) & model.gives_probabilities
    short = np.flatnonzero(place[:, -1] < 0)
    if len(short) and model != FALLBACK:
        more = _top_allowed_places(FALLBACK, batch, queries[short], shut and shut[short])[0]
        for row, extra in zip(short, more, strict=True):
            place[row] = continued(place[row], extra, batch.catalogue)
    # A heuristic gives no probability. Its rows get scores that only keep the list descending.
    probability = np.exp(np.where(from_model, log_p, 0), dtype=np.float64)
    filler = probability.min(axis=1, keepdims=True) / np.arange(1, k + 1)
    return Lists(place, np.where(from_model, probability, filler), from_model)


def to_table(
    lists: Lists, batch: UserBatch, user: np.ndarray, slot_start: np.ndarray | None = None
) -> pa.Table:
    """Turn lists into the rows of a published table, one row for each listed place.

    Args:
        user: [lists] The index of each list's user, in ascending order.
        slot_start: [lists] The start of each list's time slot in epoch seconds, for `by_time`.
    """
    query, place = lists.entries()
    user = user[query]
    places = batch.catalogue.places
    km = distance_km(batch.last_point[user], places.points[place])
    keys = {"user_id": texts_at(batch.user_ids, user)}
    if slot_start is not None:
        keys["slot_start"] = pa.array(slot_start[query] * MICROSECONDS, pa.timestamp("us", "UTC"))
    return pa.table(keys | list_columns(lists, places, km, reasons(batch, user, place, km)))


def list_columns(
    lists: Lists, places: Places, km: np.ndarray, reason: pa.Array
) -> dict[str, pa.Array]:
    """The columns that follow a table's keys. `km` and `reason` are for `lists.entries()`."""
    is_listed = lists.place >= 0
    place = lists.place[is_listed]
    rank = np.nonzero(is_listed)[1] + 1
    return {
        **place_columns(places, rank, place, in_digits(lists.score[is_listed])),
        "distance_km": distances(km),
        "source": pa.array(["fallback", "model"]).take(lists.from_model[is_listed].astype(np.int8)),
        "reason": reason,
        "name": names(places, place),
    }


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
        "poi_id": places.ids.take(place),
        "score": pa.array(score, pa.float64()),
        "latitude": pa.array(places.latitude[place], from_pandas=True),
        "longitude": pa.array(places.longitude[place], from_pandas=True),
        "category": texts_at(places.category, place),
    }


def in_digits(score: np.ndarray) -> np.ndarray:
    """To `DIGITS` significant digits. More would mean nothing, and take much room.

    >>> in_digits(np.array([0.123456, 0.00098765, 0])).tolist()
    [0.123, 0.000988, 0.0]
    """
    scale = 10 ** (DIGITS - 1 - np.floor(np.log10(score.clip(1e-300))))
    return np.round(score * scale) / scale


def distances(km: np.ndarray) -> pa.Array:
    """The column `distance_km`, to 10 m."""
    return pa.array(km.round(2), from_pandas=True)


def names(places: Places, place: np.ndarray) -> pa.Array:
    """The column `name` for indices into `places`."""
    return (
        pa.nulls(len(place), pa.string()) if places.name is None else texts_at(places.name, place)
    )


def texts_at(values: np.ndarray, at: np.ndarray) -> pa.Array:
    """`values[at]` in Arrow. Each distinct text is converted only once."""
    code, used = pd.factorize(at)
    return pa.array(values[used], pa.string()).take(code)


def next_places(
    model: Model,
    histories: Histories,
    user_ids: np.ndarray,
    as_of: int,
    visibility: Visibility | None = None,
) -> pa.Table:
    """The `next` table for the cutoff `as_of` in epoch seconds, under a policy or the default one.

    It has no rows if the policy closes every place in the histories.
    """
    places = histories.places
    if visibility and not visibility.is_open(places.ids, places.category).any():
        return next_places(model, histories, user_ids, as_of).slice(0, 0)
    catalogue = Catalogue.of(histories, RecommendSettings(), visibility=visibility)
    batch = UserBatch(catalogue, histories, user_ids)
    queries = Queries.of(Kind.AFTER, batch.last_row, as_of)
    return to_table(top_lists(model, batch, queries), batch, np.arange(len(user_ids)))


def places_to_score(model: Model, catalogue: Catalogue) -> np.ndarray:
    """The places that a model is to score for every user, in ascending order."""
    if not model.gives_probabilities:
        return np.flatnonzero(catalogue.is_offered)
    is_wanted = catalogue.is_scored if model.adds_revisits else catalogue.places.kept
    return np.flatnonzero(is_wanted & catalogue.is_open)


def _top_allowed_places(
    model: Model, batch: UserBatch, queries: Queries, shut: Shut | None, exact: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The top places and their log-probabilities, each [queries, k], after applying filters."""
    rules = batch.catalogue.rules
    is_heuristic = not model.gives_probabilities
    k = batch.catalogue.list_length
    depth = k
    place = np.full((len(queries), k), -1)
    log_p = np.zeros((len(queries), k), np.float32)
    if is_heuristic:
        # It keeps to the most popular places, which may all lie outside the radius, be dismissed
        # or have been offered.
        exact = exact or rules.radius_km is not None
        depth += int(np.diff((batch.is_dismissed + batch.exposures).indptr).max(initial=0))
    for scores in _scored(model, batch, queries, shut, None if exact or rules.exact else depth):
        batch.apply_filters(scores, queries)
        if shut:
            shut.apply(scores)
        rotate(scores, queries, batch, is_heuristic)
        best, values = best_of_block(scores, batch.catalogue, k)
        filled = scores.queries, slice(best.shape[1])
        place[filled] = best
        log_p[filled] = values
    short = np.flatnonzero(place[:, -1] < 0)
    if is_heuristic and rules.max_per_category and len(short) and not exact:
        again = queries[short], shut and shut[short]
        place[short], log_p[short] = _top_allowed_places(model, batch, *again, exact=True)
    return place, log_p


def _scored(
    model: Model, batch: UserBatch, queries: Queries, shut: Shut | None, depth: int | None
) -> Iterator[Scores]:
    """Blocks of scores: for every place, or for a shortlist that is enough for `depth` rows."""
    wanted = places_to_score(model, batch.catalogue)
    groups = [(np.arange(len(queries)), wanted)]
    if shut and not model.gives_probabilities:  # Its most popular places may all be shut.
        groups = [
            (np.flatnonzero(shut.slot == slot), wanted[~shut.places[slot, wanted]])
            for slot in np.unique(shut.slot)
        ]
    for at, places in groups:
        asked = batch.histories, batch.catalogue.place_stats, queries[at], places
        for scores in model.score_shortlist(*asked, depth) if depth else model.score_all(*asked):
            yield replace(scores, queries=at[scores.queries])


def best_of_block(scores: Scores, catalogue: Catalogue, k: int) -> tuple[np.ndarray, np.ndarray]:
    """As `best_places`, under `recommend.max_per_category` if it is set."""
    if cap := catalogue.rules.max_per_category:
        return best_capped(scores, catalogue.category_code, k, cap)
    return best_places(scores, k)


def continued(listed: np.ndarray, extra: np.ndarray, catalogue: Catalogue) -> np.ndarray:
    """A short list [k], continued with those places of `extra` that it lacks and has room for."""
    k = len(listed)
    place = np.append(listed[listed >= 0], extra[(extra >= 0) & ~np.isin(extra, listed)])
    order = -np.arange(len(place), dtype=np.float32)
    cap = catalogue.rules.max_per_category or k
    return np.append(place, -1)[top_capped(order, catalogue.category_code[place], k, cap)]


def best_capped(
    scores: Scores, category: np.ndarray, k: int, cap: int
) -> tuple[np.ndarray, np.ndarray]:
    """As `models.evaluation.best_places`, under a cap. `category` is by place."""
    values = scores.values.numpy()
    shared = np.broadcast_to(category[scores.catalogue], (len(values), len(scores.catalogue)))
    categories = np.hstack([shared, category[scores.revisits]])
    columns = np.stack([top_capped(*row, k, cap) for row in zip(values, categories, strict=True)])
    place = np.full(columns.shape, -1)
    best = np.full(columns.shape, -np.inf, values.dtype)
    if values.shape[1]:
        listed = columns >= 0
        columns = columns.clip(0)
        place[listed] = scores.places(columns)[listed]
        best[listed] = np.take_along_axis(values, columns, 1)[listed]
    return place, best


@kernel(nogil=True)
def top_capped(values: np.ndarray, category: np.ndarray, k: int, cap: int) -> np.ndarray:
    """The positions of the k highest values, with at most `cap` of a category, padded with -1.

    The category -1 has no cap. Of equal values the first wins, and -inf is never chosen.

    >>> top_capped(np.array([5.0, 9, 7, 1, -np.inf]), np.array([0, 0, 0, 1, 2]), 4, 2).tolist()
    [1, 2, 3, -1]
    """
    chosen = np.full(k, -1)
    bar = -np.inf
    for candidate in range(len(values)):
        value = values[candidate]
        kind = category[candidate]
        if not value > bar:
            continue
        # It takes the place of the worst of its category if that is full, else of the worst of all.
        leaving = k - 1
        alike = 0
        for at in range(k if kind >= 0 and cap < k else 0):
            if chosen[at] >= 0 and category[chosen[at]] == kind:
                alike += 1
                if alike == cap:
                    leaving = at
                    break
        if chosen[leaving] >= 0 and values[chosen[leaving]] >= value:
            continue
        while leaving and (chosen[leaving - 1] < 0 or values[chosen[leaving - 1]] < value):
            chosen[leaving] = chosen[leaving - 1]
            leaving -= 1
        chosen[leaving] = candidate
        if chosen[-1] >= 0:
            bar = values[chosen[-1]]
    return chosen
