"""The column `reason`. It states facts about past visits, and does not explain the model."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from models.data.histories import DAY, Histories, is_weekend
from models.data.queries import SLOT
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.times_of_day import Clock
from pipelines.scoring.users import UserBatch
from pipelines.scoring.visibility import ABOUT_OTHERS

NEARBY_KM = 2
FEWEST_FOR_HABIT = 3
_WHEN = [
    f", usually on {days} {part}"
    for days in ("weekday", "weekend")
    for part in ("nights", "mornings", "afternoons", "evenings")
]
_UNVISITED = ["not yet visited", "nearby, not yet visited", "popular", "popular nearby"]
_DETAILS = 1 + len(_WHEN)  # A detail is a position in `_UNVISITED`, or a habit as `_visits` has it.
OFTEN = 3  # of a user's own moves, or of people
_OWN = ["you often go there next", "you have gone there next"]
# Dates alone do not tell which of a day's places came first.
_OWN_UNORDERED = ["you often visit both within a day", "you have visited both within a day"]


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


def with_move_reasons(
    reasons: pa.Array, own_moves: np.ndarray, people: np.ndarray, clock: Clock
) -> pa.Array:
    """Put a reason about moves in place of each row's, where there is one.

    Args:
        own_moves: [rows] How often the row's user has made the move.
        people: [rows] How many people have, or 0 if they are too few to be spoken of.

    >>> own_moves, people = np.array([2, 0, 0]), np.array([9, 3, 0])
    >>> with_move_reasons(pa.array(["a"] * 3), own_moves, people, Clock()).to_pylist()
    ['you have gone there next', 'people often go there next', 'a']
    """
    texts = _OWN + ABOUT_OTHERS[:2] if clock.orders_a_day else _OWN_UNORDERED + ABOUT_OTHERS[2:]
    conditions = [own_moves >= OFTEN, own_moves > 0, people >= OFTEN, people > 0]
    choice = np.select(conditions, range(len(conditions)), -1)
    return pc.coalesce(pa.array(texts).take(pa.array(choice, mask=choice < 0)), reasons)


def own_moves(histories: Histories, user: np.ndarray, origin: np.ndarray) -> sparse.csr_array:
    """[pair, place]: the user's moves from the origin. The origin -1 has none."""
    size = np.int64(len(histories.places))
    row = np.flatnonzero(histories.is_move)
    asked = np.flatnonzero(origin >= 0)
    pairs = pd.Index(user[asked] * size + origin[asked])
    at = pairs.get_indexer(histories.user[row] * size + histories.place[row - 1])
    made = asked[at[at >= 0]], histories.place[row[at >= 0]]
    return sparse.csr_array((np.ones(len(made[0]), np.int32), made), (len(user), size))
