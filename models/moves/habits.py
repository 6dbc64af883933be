"""A user's habits around an origin: how each of their own places relates to being there.

The names are stored with each model, so never change a name or what it means.
"""

import numpy as np

from models.data.histories import DAY, HOUR, MOVE_HOURS, Histories
from models.features.columns import column_numbers
from models.features.revisit import squared_km
from models.kernels import kernel, place_slots
from models.moves.padded import NO_PLACE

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
