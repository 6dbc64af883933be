"""How well each candidate suits the hour of the check-in at the origin.

Each feature is the log of a lift: the share of some check-ins that lie around that hour, over the
share of the whole city's. The names are stored with each model, so never change a name or what it
means.
"""

import numpy as np
import torch

from models.data.histories import HOUR, Histories
from models.kernels import kernel, place_slots
from models.moves.habits import DECAY, LOOK_BACK
from models.moves.padded import NO_PLACE
from models.moves.queries import MoveQueries
from models.moves.snapshot import QUARTERS, ByRow, Snapshot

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
    snapshot: Snapshot,
    histories: Histories,
    queries: MoveQueries,
    place: np.ndarray,
    statistics: ByRow,
) -> np.ndarray:
    """[query, NAMES, candidate, part] for the candidates `place` [query, candidate].

    Args:
        statistics: The candidates', from `Snapshot.statistics`.
    """
    quarters, row = statistics
    counts = snapshot.hours_of(place) | {"visits": (quarters[:, QUARTERS].repeat(6, 1) / 6, row)}
    if queries.origin is not None:
        counts["people"] = snapshot.hours_of_moves(queries.origin, place)
    if queries.step is not None:
        own, row = _own_hours(
            np.maximum(histories.start[queries.step], queries.step - LOOK_BACK + 1),
            queries.step,
            np.full(len(queries), NO_PLACE) if queries.origin is None else queries.origin,
            place,
            histories.place,
            histories.local_time,
            histories.is_move,
            place_slots(len(histories.places)),
        )
        counts |= {name: (own[:, at], row) for at, name in enumerate(_OF_USER | _OF_BOTH)}

    hour = queries.local_time // HOUR % 24
    hours = np.unique(hour)
    column = np.searchsorted(hours, hour).astype(np.uint32)
    names = NAMES[queries.kind]
    lifts = np.empty((len(place), len(names), place.shape[1], hour.shape[1]), np.float32)
    for name, windows in _COUNTED[queries.kind].items():
        # In torch, since NumPy's matrix product would start threads of its own.
        by_hour = torch.from_numpy(counts[name][0])
        doubt = DOUBT_OWN if name.startswith("own") else DOUBT_OTHERS
        total = by_hour.sum(1, keepdim=True) + doubt
        for window in windows:
            weights = torch.from_numpy(_weights(window, snapshot.city_hours)[hours])
            lift = (by_hour @ weights.T).add_(doubt).div_(total).log_().numpy()
            _gather(lift, counts[name][1], column, lifts, names.index(f"{name}_{window}"))
    return lifts


@kernel(nogil=True)
def _gather(
    lift: np.ndarray, row: np.ndarray, column: np.ndarray, out: np.ndarray, feature: int
) -> None:
    for query in range(len(row)):
        for candidate in range(row.shape[1]):
            at = np.uint32(row[query, candidate])
            for part in range(column.shape[1]):
                out[query, feature, candidate, part] = lift[at, column[query, part]]


def _weights(window: str, city_hours: np.ndarray) -> np.ndarray:
    """[hour of the check-in, hour that is counted]. The city's check-ins weigh 1 in the mean."""
    middle, width = WINDOWS[window]
    apart = (np.arange(24) - np.arange(24)[:, None] - middle + 12) % 24 - 12
    weights = np.exp(-((apart / width) ** 2) / 2).round(9)  # Subnormal products are slow.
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
) -> ByRow:
    """[row, 3, hour]: the user's visits, their moves, and those from the origin.

    Also [query, candidate] each one's row. Most have no count at all, and share the first.
    """
    out = np.empty((1 + candidates.size, 3, 24), np.float32)
    out[0] = 0
    rows = np.zeros(candidates.shape, np.int64)
    used = 1
    worth = np.sqrt(DECAY) ** np.arange(LOOK_BACK)
    for query, step in enumerate(steps):
        for column, each in enumerate(candidates[query]):
            if each != NO_PLACE:
                column_of[each] = column
        for visit in range(firsts[query], step + 1):
            column = column_of[place[visit]]
            if column < 0:
                continue
            if not rows[query, column]:
                rows[query, column] = used
                out[used] = 0
                used += 1
            row = rows[query, column]
            out[row, 0, local_time[visit] // HOUR % 24] += worth[step - visit]
            if is_move[visit]:
                hour = local_time[visit - 1] // HOUR % 24
                out[row, 1, hour] += worth[step - visit]
                if place[visit - 1] == origins[query]:
                    out[row, 2, hour] += worth[step - visit]
        for each in candidates[query]:
            column_of[each] = -1
    return out[:used], rows
