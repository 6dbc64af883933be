"""The column `reason`. It states facts about past visits, and does not explain the model."""

import numpy as np
import pandas as pd
import pyarrow as pa

from models.data.histories import DAY, weekday
from models.data.queries import SLOT
from pipelines.scoring.context import ServingContext

NEARBY_KM = 2
POPULAR_QUANTILE = 0.9  # of visitors, among the places that anyone may be shown
FEWEST_FOR_HABIT = 3
_WHEN = [
    f", usually on {days} {part}"
    for days in ("weekday", "weekend")
    for part in ("nights", "mornings", "afternoons", "evenings")
]
_UNVISITED = ["not yet visited", "nearby, not yet visited", "popular", "popular nearby"]


def reasons(
    context: ServingContext, user: np.ndarray, place: np.ndarray, km: np.ndarray
) -> pa.Array:
    """A short text for each listed place, such as "visited 3 times" or "popular nearby".

    Args:
        user: [rows] User indices, in ascending order.
        place: [rows] Place indices.
        km: [rows] The distance from the user's last known location, or NaN.
    """
    if not len(user):
        return pa.array([], pa.string())
    visits, habit = _visits(context, user, place)
    detail = np.where(visits > 0, habit, 2 * _is_popular(context, place) + (km <= NEARBY_KM))
    # Encode (visits, detail) as one number, so that each distinct text is built only once.
    code, codes = pd.factorize(visits * 10 + detail)
    return pa.array([_words(*divmod(each, 10)) for each in codes.tolist()]).take(code)


def reasons_for_anyone(context: ServingContext, place: np.ndarray, km: np.ndarray) -> pa.Array:
    """As `reasons`, for a list that knows nothing of the visits of the person who reads it."""
    is_popular, is_near = _is_popular(context, place), km <= NEARBY_KM
    code, counts = pd.factorize(context.place_stats.visitors[place])
    texts = ["popular nearby", "popular", "nearby", *map(visited_by, counts)]
    choice = np.select([is_popular & is_near, is_popular, is_near], [0, 1, 2], 3 + code)
    return pa.array(texts).take(choice)


def visited_by(people: int) -> str:
    return f"visited by {people} people"


def _is_popular(context: ServingContext, place: np.ndarray) -> np.ndarray:
    visitors = context.place_stats.visitors
    public = visitors[context.is_public]
    return visitors[place] >= np.quantile(public if len(public) else 0, POPULAR_QUANTILE)


def _words(visits: int, detail: int) -> str:
    if not visits:
        return _UNVISITED[detail]
    return "visited " + ("once" if visits == 1 else f"{visits} times") + ["", *_WHEN][detail]


def _visits(
    context: ServingContext, user: np.ndarray, place: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[rows] The user's visits to the place, and their habit: 1 + a position in `_WHEN`, or 0."""
    histories = context.histories
    rows = slice(histories.start[context.last_row[user[0]]], context.last_row[user[-1]] + 1)
    clock, size = histories.local_time[rows], np.int64(len(histories.places))
    when = (weekday(clock) > 4) * 4 + clock % DAY // SLOT
    pair, known = pd.factorize(histories.user[rows] * size + histories.place[rows])
    shape = len(known) + 1, len(_WHEN)  # The last row is for unvisited places.
    counts = np.bincount(pair * len(_WHEN) + when, minlength=np.prod(shape)).reshape(shape)
    visits = counts.sum(1)
    is_habit = (visits >= FEWEST_FOR_HABIT) & (2 * counts.max(1) > visits)
    at = pd.Index(known).get_indexer(user * size + place)
    return visits[at], np.where(is_habit, 1 + counts.argmax(1), 0)[at]
