"""How well each candidate suits the hour of the check-in at the origin.

Each feature is the log of a lift: the share of some check-ins that lie around that hour, over the
share of the whole city's. The names are stored with each model, so never change a name or what it
means.
"""

import numpy as np

from models.data.histories import HOUR, Histories
from models.data.scratch import place_slots
from models.kernels import kernel
from models.moves.habits import DECAY, LOOK_BACK
from models.moves.padded import NO_PLACE
from models.moves.queries import MoveQueries
from models.moves.snapshot import ByHour, Snapshot

# Bell curves over the hours after the check-in: their middle, and their standard deviation.
WINDOWS = {"then": (0, 1), "about_then": (0, 2), "soon": (0.7, 1), "later": (1.5, 2)}
# What is counted, and in which windows. A move counts at the hour of the check-in that it is from.
_OF_ANYONE = {
    "visitors": ("soon", "later"),  # each person's first visit
    "category_visitors": ("soon", "later"),
    "visits": ("later",),
}
_OF_ORIGIN = {"people": ("about_then",)}  # their first moves from the origin, if enough have
_OF_USER = {"own_visits": ("soon", "later"), "own_moves": ("then",)}
_OF_BOTH = {"own_moves_from_origin": ("then", "about_then")}
_COUNTED = {
    "anyone": _OF_ANYONE | _OF_ORIGIN,
    "elsewhere": _OF_ANYONE | _OF_USER,
    "pair": _OF_ANYONE | _OF_ORIGIN | _OF_USER | _OF_BOTH,
}
NAMES = {
    kind: [f"{name}_{window}" for name, windows in counted.items() for window in windows]
    for kind, counted in _COUNTED.items()
}
# So many check-ins that are spread like the city's are added, so that few say little.
DOUBT_OTHERS = 3.0
DOUBT_OWN = 0.7


def hour_lifts(
    snapshot: Snapshot, histories: Histories, queries: MoveQueries, place: np.ndarray
) -> np.ndarray:
    """[query, NAMES, candidate, part] for the candidates `place` [query, candidate]."""
    counts = snapshot.hours_of(place)
    if queries.origin is not None:
        counts["people"] = snapshot.hours_of_moves(queries.origin, place)
    if queries.step is not None:
        own = _own_hours(
            np.maximum(histories.start[queries.step], queries.step - LOOK_BACK + 1),
            queries.step,
            np.full(len(queries), NO_PLACE) if queries.origin is None else queries.origin,
            place,
            histories.place,
            histories.local_time,
            histories.is_move,
            place_slots(len(histories.places)),
        )
        counts |= dict(zip([*_OF_USER, *_OF_BOTH], map(_without_zeros, own), strict=True))

    hour = queries.local_time // HOUR % 24
    lifts = np.empty((len(place), len(NAMES[queries.kind]), place.shape[1], hour.shape[1]), "f4")
    columns = iter(lifts.swapaxes(0, 1))
    for name, windows in _COUNTED[queries.kind].items():
        by_hour, row = counts[name]
        doubt = DOUBT_OWN if name.startswith("own") else DOUBT_OTHERS
        total = by_hour @ np.ones((24, 1), np.float32) + doubt
        for window in windows:
            lift = np.log((by_hour @ _weights(window, snapshot.city_hours).T + doubt) / total)
            _gather(lift, row, hour, next(columns))
    return lifts


def _without_zeros(counts: np.ndarray) -> ByHour:
    """Most candidates have no count at all, and so can share a row."""
    is_counted = counts @ np.ones(24, np.float32) > 0
    row = np.where(is_counted, is_counted.cumsum().reshape(is_counted.shape), 0)
    return np.vstack([np.zeros(24, np.float32), counts[is_counted]]), row


@kernel(nogil=True)
def _gather(lift: np.ndarray, row: np.ndarray, hour: np.ndarray, out: np.ndarray) -> None:
    for query in range(len(row)):
        for column in range(row.shape[1]):
            for part in range(hour.shape[1]):
                out[query, column, part] = lift[row[query, column], hour[query, part]]


def _weights(window: str, city_hours: np.ndarray) -> np.ndarray:
    """[hour of the check-in, hour that is counted]. The city's check-ins weigh 1 in the mean."""
    middle, width = WINDOWS[window]
    apart = (np.arange(24) - np.arange(24)[:, None] - middle + 12) % 24 - 12
    weights = np.exp(-((apart / width) ** 2) / 2)
    return (weights / (weights @ city_hours)[:, None]).astype(np.float32)


@kernel(nogil=True)
def _own_hours(
    firsts: np.ndarray,
    steps: np.ndarray,
    origins: np.ndarray,
    candidates: np.ndarray,
    place: np.ndarray,
    local_time: np.ndarray,
    is_move: np.ndarray,
    column_of: np.ndarray,
) -> np.ndarray:
    """[3, query, candidate, hour]: the user's visits, their moves, and those from the origin."""
    out = np.zeros((3, len(candidates), candidates.shape[1], 24), np.float32)
    worth = np.sqrt(DECAY) ** np.arange(LOOK_BACK)
    for query, step in enumerate(steps):
        for column, each in enumerate(candidates[query]):
            if each != NO_PLACE:
                column_of[each] = column
        for row in range(firsts[query], step + 1):
            column = column_of[place[row]]
            if column < 0:
                continue
            out[0, query, column, local_time[row] // HOUR % 24] += worth[step - row]
            if is_move[row]:
                hour = local_time[row - 1] // HOUR % 24
                out[1, query, column, hour] += worth[step - row]
                if place[row - 1] == origins[query]:
                    out[2, query, column, hour] += worth[step - row]
        for each in candidates[query]:
            column_of[each] = -1
    return out
