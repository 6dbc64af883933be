"""The column `reason`. It states facts about past visits, and does not explain the model."""

import numpy as np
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
    counts = _visits_by_time(context, user, place)
    visits = counts.sum(1)
    is_habit = (visits >= FEWEST_FOR_HABIT) & (2 * counts.max(1) > visits)
    visitors = context.place_stats.visitors
    public = visitors[context.is_public]
    is_popular = visitors[place] >= np.quantile(public if len(public) else 0, POPULAR_QUANTILE)
    detail = np.where(
        visits > 0, is_habit * (1 + counts.argmax(1)), 2 * is_popular + (km <= NEARBY_KM)
    )
    # Encode (visits, detail) as one number, so that each distinct text is built only once.
    codes, code = np.unique(visits * 10 + detail, return_inverse=True)
    return pa.array([_words(*divmod(each, 10)) for each in codes.tolist()]).take(code)


def _words(visits: int, detail: int) -> str:
    if not visits:
        return _UNVISITED[detail]
    return "visited " + ("once" if visits == 1 else f"{visits} times") + ["", *_WHEN][detail]


def _visits_by_time(context: ServingContext, user: np.ndarray, place: np.ndarray) -> np.ndarray:
    """[rows, 8] The user's visits to the place in each part of the week, ordered as `_WHEN`."""
    histories = context.histories
    rows = slice(histories.start[context.last_row[user[0]]], context.last_row[user[-1]] + 1)
    clock, size = histories.local_time[rows], np.int64(len(histories.places))
    when = (weekday(clock) > 4) * 4 + clock % DAY // SLOT
    known, pair = np.unique(
        histories.user[rows] * size + histories.place[rows], return_inverse=True
    )
    counts = np.zeros((len(known) + 1, len(_WHEN)), np.int32)
    np.add.at(counts, (pair, when), 1)
    wanted = user * size + place
    at = np.searchsorted(known, wanted)
    return counts[np.where(np.append(known, -1)[at] == wanted, at, -1)]
