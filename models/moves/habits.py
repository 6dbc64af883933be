"""A user's habits around an origin, and how well each candidate suits the hour there.

Each feature of the hour is the log of a lift: the share of some check-ins that lie around that
hour, over the share of the whole city's. The names are stored with each model, so never change a
name or what it means.
"""

import numpy as np
import torch

from models.data.histories import DAY, HOUR, MOVE_HOURS, Histories
from models.features.revisit import squared_km
from models.kernels import column_numbers, kernel, place_slots
from models.moves.queries import NO_PLACE, MoveQueries
from models.moves.snapshot import QUARTERS, ByRow, Snapshot

# Each is a sum over the user's visits to the candidate. Unless it says otherwise, a visit counts
# `DECAY` to the power of the check-ins since.
NAMES = {
    "moves": "Moves from the origin. Each counts 1.",
    "recent_moves": "Moves from the origin.",
    "moves_within_10_days": "The same, each 1 / (1 + d / 10)², d days before the latest check-in.",
    "quick_moves": "Moves from the origin within an hour.",
    "moves_back": "Visits from which the user moved to the origin.",
    "soon_after": "Visits within a move's hours after the origin, with other stops between.",
    "soon_before": "Visits within a move's hours before the origin.",
    "long_after": "The first visit after the origin, where it came too late to be a move.",
    "moves_from_street": "Moves from other places, each by 1 / (1 + (km to the origin / 0.3)²)².",
    "moves_from_district": "The same with 1.5 km.",
    "moves_from_category": "Moves from other places of the origin's category.",
    "at_usual_hours": "Visits, each by how often the user is at the origin just before its hour.",
}
COLUMN = column_numbers(NAMES)
HABITS = len(NAMES)
LOOK_BACK = 400  # check-ins
DECAY = 0.985
STREET_KM = 0.3
DISTRICT_KM = 1.5
# What a check-in at the origin says of a visit an hour before it, in its hour, and in later ones.
_HOURS_LATER = np.array([0.3, 1, 0.8, 0.4, 0.2])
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
HOUR_NAMES = {
    kind: [f"{name}_{window}" for name, windows in counted.items() for window in windows]
    for kind, counted in _COUNTED.items()
}
# So many check-ins that are spread like the city's are added, so that few say little.
DOUBT_OTHERS = 3.0
DOUBT_OWN = 0.7


def habits(
    histories: Histories, step: np.ndarray, origin: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """[query, column, NAMES] for the places `own` [query, column]. The origin itself has none."""
    first = np.maximum(histories.start[step], step - LOOK_BACK + 1)
    return _habits(
        first,
        step,
        origin,
        own,
        histories.place,
        histories.time,
        histories.utc_offset,
        histories.is_move,
        histories.places.points,
        histories.places.category_code,
        place_slots(len(histories.places)),
    )


@kernel(nogil=True, error_model="numpy")
def _habits(
    firsts: np.ndarray,
    steps: np.ndarray,
    origins: np.ndarray,
    own: np.ndarray,
    place: np.ndarray,
    time: np.ndarray,
    utc_offset: np.ndarray,
    is_move: np.ndarray,
    points: np.ndarray,
    category: np.ndarray,
    column_of: np.ndarray,
) -> np.ndarray:
    out = np.zeros((len(own), own.shape[1], HABITS), np.float32)
    worth = DECAY ** np.arange(LOOK_BACK)
    usual = np.empty(24)
    for query, origin in enumerate(origins):
        first = firsts[query]
        step = steps[query]
        for column, each in enumerate(own[query]):
            if each != NO_PLACE and each != origin:
                column_of[each] = column

        # Forwards: the hours at which the user is at the origin, and what comes after it.
        usual[:] = 0
        at_origin = 0.3  # A single visit is no habit.
        left = -1
        for row in range(first, step + 1):
            if place[row] == origin:
                left = row
                at_origin += worth[step - row]
                hour = (time[row] + utc_offset[row]) // HOUR
                for later, share in enumerate(_HOURS_LATER):
                    usual[(hour + later - 1) % 24] += share * worth[step - row]
            elif left >= 0 and column_of[place[row]] >= 0:
                total = out[query, column_of[place[row]]]
                weight = worth[step - row]
                if row == left + 1 and is_move[row]:
                    days = (time[step] - time[row]) / DAY
                    total[COLUMN.moves] += 1
                    total[COLUMN.recent_moves] += weight
                    total[COLUMN.moves_within_10_days] += 1 / (1 + days / 10) ** 2
                    if time[row] - time[left] < HOUR:
                        total[COLUMN.quick_moves] += weight
                elif row == left + 1:
                    total[COLUMN.long_after] += weight
                elif time[row] - time[left] <= MOVE_HOURS * HOUR:
                    total[COLUMN.soon_after] += weight

        # Backwards: what comes before the origin, and the moves from places that are like it.
        reached = -1
        for row in range(step, first - 1, -1):
            if place[row] == origin:
                reached = row
            if column_of[place[row]] < 0:
                continue
            total = out[query, column_of[place[row]]]
            weight = worth[step - row]
            hour = (time[row] + utc_offset[row]) // HOUR % 24
            total[COLUMN.at_usual_hours] += weight * usual[hour] / at_origin
            if reached >= 0 and time[reached] - time[row] <= MOVE_HOURS * HOUR:
                total[COLUMN.soon_before] += weight
                if reached == row + 1:
                    total[COLUMN.moves_back] += weight
            if is_move[row] and place[row - 1] != origin:
                apart = squared_km(points, place[row - 1], origin)
                total[COLUMN.moves_from_street] += weight / (1 + apart / STREET_KM**2) ** 2
                total[COLUMN.moves_from_district] += weight / (1 + apart / DISTRICT_KM**2) ** 2
                if category[origin] > 0 and category[place[row - 1]] == category[origin]:
                    total[COLUMN.moves_from_category] += weight

        for each in own[query]:
            column_of[each] = -1
    return out


def hour_lifts(
    snapshot: Snapshot,
    histories: Histories,
    queries: MoveQueries,
    place: np.ndarray,
    statistics: ByRow,
) -> np.ndarray:
    """[query, HOUR_NAMES, candidate, part] for the candidates `place` [query, candidate].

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
    names = HOUR_NAMES[queries.kind]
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
