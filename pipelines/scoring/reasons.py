"""The column `reason`. It states facts about past visits, and does not explain the model."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from models.data.histories import DAY, is_weekend
from models.data.queries import SLOT
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.users import UserBatch

NEARBY_KM = 2
FEWEST_FOR_HABIT = 3
_WHEN = [
    f", usually on {days} {part}"
    for days in ("weekday", "weekend")
    for part in ("nights", "mornings", "afternoons", "evenings")
]
_UNVISITED = ["not yet visited", "nearby, not yet visited", "popular", "popular nearby"]
_DETAILS = 1 + len(_WHEN)  # A detail is a position in `_UNVISITED`, or a habit as `_visits` has it.


def reasons(batch: UserBatch, user: np.ndarray, place: np.ndarray, km: np.ndarray) -> pa.Array:
    """A short text for each listed place, such as "visited 3 times" or "popular nearby".

    Args:
        user: [rows] User indices, in ascending order.
        place: [rows] Place indices.
        km: [rows] The distance from the user's last known location, or NaN.
    """
    if not len(user):
        return pa.array([], pa.string())
    visits, habit = _visits(batch, user, place)
    is_popular = batch.catalogue.is_popular[place]
    is_near = km <= NEARBY_KM
    in_unvisited = np.select([is_popular & is_near, is_popular, is_near], [3, 2, 1], 0)
    detail = np.where(visits > 0, habit, in_unvisited)
    # Encode (visits, detail) as one number, so that each distinct text is built only once.
    code, codes = pd.factorize(visits * _DETAILS + detail)
    return pa.array([_words(*divmod(each, _DETAILS)) for each in codes.tolist()]).take(code)


def reasons_for_anyone(catalogue: Catalogue, place: np.ndarray, km: np.ndarray) -> pa.Array:
    """As `reasons`, for a list that knows nothing of the visits of the person who reads it."""
    is_popular = catalogue.is_popular[place]
    is_near = km <= NEARBY_KM
    texts = pa.array(["popular nearby", "popular", "nearby"])
    choice = np.select([is_popular & is_near, is_popular, is_near], range(len(texts)), -1)
    chosen = texts.take(pa.array(choice, mask=choice < 0))
    return pc.coalesce(chosen, reasons_by_visitors(catalogue, place))


def reasons_by_visitors(catalogue: Catalogue, place: np.ndarray) -> pa.Array:
    """How many people have been to each place: lately, if they are enough to be spoken of."""
    recent = catalogue.popularity.visitors[place]
    ever = catalogue.place_stats.visitors[place]
    is_recent = catalogue.visibility.is_crowd(recent) & (
        catalogue.popularity.window_days is not None
    )
    people = pa.array(np.where(is_recent, recent, ever)).cast(pa.string())
    ending = pc.if_else(is_recent, "people lately", "people")
    counted = pc.binary_join_element_wise("visited by", people, ending, " ")
    return pc.if_else(catalogue.has_crowd[place], counted, "little known")


def _words(visits: int, detail: int) -> str:
    if not visits:
        return _UNVISITED[detail]
    return "visited " + ("once" if visits == 1 else f"{visits} times") + ["", *_WHEN][detail]


def _visits(batch: UserBatch, user: np.ndarray, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[rows] The user's visits to the place, and their habit: 1 + a position in `_WHEN`, or 0."""
    histories = batch.histories
    rows = slice(histories.start[batch.last_row[user[0]]], batch.last_row[user[-1]] + 1)
    clock = histories.local_time[rows]
    size = np.int64(len(histories.places))
    when = np.where(is_weekend(clock), DAY // SLOT, 0) + clock % DAY // SLOT
    pair, known = pd.factorize(histories.user[rows] * size + histories.place[rows])
    shape = len(known) + 1, len(_WHEN)  # The last row is for unvisited places.
    is_timed = ~batch.catalogue.clock.is_untimed(histories.time[rows], clock)
    cell = (pair * len(_WHEN) + when)[is_timed]
    counts = np.bincount(cell, minlength=np.prod(shape)).reshape(shape)
    visits = np.bincount(pair, minlength=shape[0])
    is_habit = (visits >= FEWEST_FOR_HABIT) & (2 * counts.max(1) > visits)
    at = pd.Index(known).get_indexer(user * size + place)
    return visits[at], np.where(is_habit, 1 + counts.argmax(1), 0)[at]
