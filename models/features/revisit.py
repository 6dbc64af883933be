"""Features of revisit candidates: the places that a user has already been to.

A query reads its user's check-ins backwards from its `step`, `LOOK_BACK` of them at most. So it
cannot see the future, and the cost of a history grows linearly with its length.

To add a feature, name it in `VISIT_SUMS` or `PLACE_FACTS` and compute it in `_compute`. The names
are stored with each model, so never change a name or what it means. The order is free.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from models.data.histories import (
    DAY,
    HOUR,
    NEIGHBOURHOOD,
    Histories,
    HistoryArrays,
    is_weekend,
    weekday,
)
from models.data.queries import SLOT, Kind, Queries
from models.kernels import column_numbers, kernel, place_slots

LOOK_BACK = 1000  # check-ins
MAX_CANDIDATES = 100
UNKNOWN_KM = 5.0  # stands in for the distance to a place with no location
WEEK = 7 * DAY
BREAK_HOURS = 6
_NOWHERE = -1  # the place before a user's first

# Each of these is a sum over the user's visits to the candidate. The words in the descriptions:
#   fast, medium, slow   a visit counts 0.7, 0.93 or 0.985 to the power of the check-ins since
#   narrow, wide         it counts exp(-m / 25) or exp(-m / 100), m minutes from a time of day
#   type of day          weekday or weekend
#   here                 the place of the user's latest check-in
#   like gap             from 0 to 1: how well the gap before the visit fits the query's wait
#   slot                 the six hours around the query's time
#   first of day         the first check-in after the query's time of day came round
VISIT_SUMS = {
    "visits": "Every visit counts 1.",
    "visits_fast": "Fast.",
    "visits_medium": "Medium.",
    "visits_slow": "Slow.",
    "within_1_day": "1 / (1 + d)², for a visit d days before the latest check-in.",
    "within_10_days": "1 / (1 + d / 10)².",
    "within_60_days": "1 / (1 + d / 60)².",
    "days_visited": "The number of local dates with a visit.",
    "visits_today": "Visits on the query's local date.",
    "same_minute_same_day_type": "Narrow around the query's time, slow, on its type of day.",
    "same_hour": "Wide around the query's time.",
    "same_hour_same_day_type": "Wide around the query's time, slow, on its type of day.",
    "same_hour_medium": "Wide around the query's time, medium.",
    "same_hour_same_weekday": "Wide around the query's time, on its day of the week.",
    "same_day_type": "Slow, on the query's type of day.",
    "same_weekday": "Visits on the query's day of the week.",
    "before_here": "Visits just before a check-in here.",
    "after_here": "Visits just after a check-in here.",
    "after_here_slow": "The same, slow.",
    "after_here_like_gap": "The same, slow, by like gap.",
    "after_here_same_hour": "The same, slow, wide around the time of the latest check-in.",
    "after_same_two": "Visits just after the same two places as the latest two, in that order.",
    "two_after_here": "Slow, two check-ins after one here.",
    "after_same_category": "Slow, just after a place of the same category as here.",
    "after_same_area": "Slow, just after a place in the same 1.2 km cell as here.",
    "like_gap": "Slow, by like gap.",
    "after_same_hour": "Slow, after a check-in at the latest one's hour (wide) and type of day.",
    "first_of_day": "Visits that were the first of the day.",
    "first_of_day_medium": "The same, medium.",
    "first_of_day_same_day_type": "The same, slow, on the query's type of day.",
    "first_of_day_same_weekday": "The same, slow, on the query's day of the week.",
    "in_slot": "Visits in the slot's hours.",
    "in_slot_favourite": "The same, each worth 0.97 of the check-in after it.",
    "in_slot_same_day_type": "The same, slow, on the query's type of day.",
    "first_in_slot": "Slow, where the visit was the first check-in in the slot's hours.",
    "first_in_slot_same_day_type": "The same, on the query's type of day.",
    "first_in_slot_same_weekday": "The same, on the query's day of the week.",
    "recent_days_visited": "Dates with a visit, each worth 0.93 of the user's next active date.",
    "after_break": "Slow, after at least `BREAK_HOURS` with no check-in.",
}
# Facts about the candidate and the user's latest visit to it.
PLACE_FACTS = {
    "lifetime_visits": "All visits, those beyond `LOOK_BACK` too.",
    "checkins_since": "The user's check-ins since the latest visit.",
    "active_days_since": "The dates with a check-in since that of the latest visit.",
    "hours_since": "From the latest visit to the query's time.",
    "days_since_first": "From the earliest visit to the query's time.",
    "days_per_visit": "From the earliest visit to the latest, divided by the number of visits.",
    "km_from_here": "The straight-line distance from here.",
    "km_from_home": "The straight-line distance from the candidate with the most `visits_slow`.",
    "gap_hours": "From the check-in before the latest visit to that visit.",
    "same_category": "1 if the candidate has the same category as here.",
    "hours_off_daily_cycle": "How far the time since the latest visit is from whole days.",
    "days_off_weekly_cycle": "How far the time since the latest visit is from whole weeks.",
}
# Facts about the user. They follow the totals of `VISIT_SUMS` over all of the user's places.
USER_FACTS = {
    "first_visits_medium": "Check-ins at a place that was new to the user, medium.",
    "first_visits_slow": "The same, slow.",
    "places": "The number of different places.",
}
NAMES = [*VISIT_SUMS, *PLACE_FACTS]
USER_NAMES = [*VISIT_SUMS, *USER_FACTS]
COLUMN = column_numbers(NAMES)
USER_COLUMN = column_numbers(USER_NAMES)
SUMS = len(VISIT_SUMS)
FACTS = len(PLACE_FACTS)
FEATURES = len(NAMES)
USER_FEATURES = len(USER_NAMES)
VISITS = COLUMN.visits
FAST = COLUMN.visits_fast
MEDIUM = COLUMN.visits_medium
SLOW = COLUMN.visits_slow

_FAST, _MEDIUM, _SLOW, _FAVOURITE = range(4)  # the columns of `_DECAY`, which is by check-ins since
_NARROW, _WIDE = range(2)  # the columns of `_CLOCK`, which is by minutes apart
_DECAY = (
    np.array([0.7, 0.93, 0.985, 0.97], np.float32)
    ** np.arange(LOOK_BACK, dtype=np.float32)[:, None]
)
_MINUTES = np.minimum(np.arange(1440), 1440 - np.arange(1440))
_CLOCK = np.exp(-_MINUTES[:, None] / np.array([25.0, 100.0])).astype(np.float32)


class OwnPlaces(NamedTuple):
    """What other kernels read of `RevisitCandidates`, with `visits_slow` and `visits_fast`."""

    starts: np.ndarray
    place: np.ndarray
    slow: np.ndarray
    fast: np.ndarray


@dataclass(frozen=True)
class RevisitCandidates:
    """Pairs of a query and a candidate. Query q has the pairs `starts[q]` to `starts[q + 1]`."""

    starts: np.ndarray  # [query + 1]
    place: np.ndarray  # [pair]
    features: np.ndarray  # [pair, NAMES], none negative
    user_features: np.ndarray  # [query, USER_NAMES], none negative
    home: np.ndarray  # [query]: the place with the most `visits_slow`

    @cached_property
    def query(self) -> np.ndarray:
        """[pair]: the query of each pair."""
        return np.repeat(np.arange(len(self.home)), np.diff(self.starts))

    @cached_property
    def slot(self) -> np.ndarray:
        """[pair]: each pair's position among its query's candidates."""
        return np.arange(len(self.place)) - self.starts[self.query]

    @cached_property
    def own(self) -> OwnPlaces:
        return OwnPlaces(self.starts, self.place, *self.features[:, [SLOW, FAST]].T.copy())

    def select(self, pairs: np.ndarray) -> "RevisitCandidates":
        """Only the pairs of a boolean mask. Every query stays."""
        starts = np.concatenate([[0], np.cumsum(pairs)])[self.starts]
        features = self.features.compress(pairs, axis=0)
        return replace(self, starts=starts, place=self.place[pairs], features=features)


def revisit_candidates(histories: Histories, queries: Queries) -> RevisitCandidates:
    """Up to `MAX_CANDIDATES` of the user's places for each query, with their features."""
    places = histories.places
    about = places.points, places.cells, places.category_code
    asked = queries.step, queries.time, queries.kind
    return RevisitCandidates(*_compute(*asked, histories.arrays, *about, place_slots(len(places))))


@kernel(inline="always")
def squared_km(points: np.ndarray, a: int, b: int) -> float:
    """The squared straight-line distance between the places `a` and `b`."""
    x = points[a, 0] - points[b, 0]
    y = points[a, 1] - points[b, 1]
    z = points[a, 2] - points[b, 2]
    total = x * x + y * y + z * z
    return UNKNOWN_KM**2 if np.isnan(total) else total


@kernel(nogil=True, error_model="numpy")
def _compute(
    steps: np.ndarray,
    times: np.ndarray,
    kinds: np.ndarray,
    histories: HistoryArrays,
    points: np.ndarray,
    cells: np.ndarray,
    category: np.ndarray,
    slot_of: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `RevisitCandidates`, in one pass over each query's history."""
    start, place, time, local, gap_hours, visit_number = histories
    starts = np.zeros(len(steps) + 1, np.int64)
    chosen = np.empty(len(steps) * MAX_CANDIDATES, np.int64)
    features = np.empty((len(chosen), FEATURES), np.float32)
    user = np.zeros((len(steps), USER_FEATURES), np.float32)
    homes = np.empty(len(steps), np.int64)
    # Scratch space for one query. Its places get slots in the order in which they are met.
    sums = np.empty((LOOK_BACK, SUMS), np.float32)
    latest = np.empty(LOOK_BACK, np.int64)
    earliest = np.empty(LOOK_BACK, np.int64)
    active_since = np.empty(LOOK_BACK, np.int64)

    for query in range(len(steps)):
        step = steps[query]
        now = times[query]
        first = start[step]
        here = place[step]
        came_from = place[step - 1] if step > first else _NOWHERE
        clock = now + local[step] - time[step]
        today = weekday(clock)
        is_weekend_today = is_weekend(clock)
        elapsed = (now - time[step]) / HOUR
        found = 0
        since_here = 0
        active_days = 0
        for row in range(step, max(first, step - LOOK_BACK + 1) - 1, -1):
            visited = place[row]
            if row < step and local[row] // DAY != local[row + 1] // DAY:
                active_days += 1
            if slot_of[visited] < 0:
                slot_of[visited] = found
                latest[found] = row
                active_since[found] = active_days
                for column in range(SUMS):
                    sums[found, column] = 0
                found += 1
            slot = slot_of[visited]
            total = sums[slot]
            medium = _DECAY[step - row, _MEDIUM]
            slow = _DECAY[step - row, _SLOW]
            days = (time[step] - time[row]) / DAY
            new_day = row == latest[slot] or local[row] // DAY != local[earliest[slot]] // DAY
            earliest[slot] = row

            # How often and how lately.
            total[COLUMN.visits] += 1
            total[COLUMN.visits_fast] += _DECAY[step - row, _FAST]
            total[COLUMN.visits_medium] += medium
            total[COLUMN.visits_slow] += slow
            total[COLUMN.within_1_day] += 1 / (1 + days) ** 2
            total[COLUMN.within_10_days] += 1 / (1 + days / 10) ** 2
            total[COLUMN.within_60_days] += 1 / (1 + days / 60) ** 2
            if new_day:
                total[COLUMN.days_visited] += 1
                total[COLUMN.recent_days_visited] += _DECAY[active_days, _MEDIUM]
            if row == first or gap_hours[row] >= BREAK_HOURS:
                total[COLUMN.after_break] += slow
            if local[row] // DAY == clock // DAY:
                total[COLUMN.visits_today] += 1

            # At this time of day, and on this type of day.
            minutes = (clock - local[row]) % DAY // 60
            wide = _CLOCK[minutes, _WIDE]
            same_weekday = weekday(local[row]) == today
            same_type = is_weekend(local[row]) == is_weekend_today
            total[COLUMN.same_hour] += wide
            total[COLUMN.same_hour_medium] += wide * medium
            if same_type:
                total[COLUMN.same_minute_same_day_type] += _CLOCK[minutes, _NARROW] * slow
                total[COLUMN.same_hour_same_day_type] += wide * slow
                total[COLUMN.same_day_type] += slow
            if same_weekday:
                total[COLUMN.same_hour_same_weekday] += wide
                total[COLUMN.same_weekday] += 1
            into_slot = (local[row] - clock + SLOT // 2) % DAY
            if into_slot < SLOT:
                total[COLUMN.in_slot] += 1
                total[COLUMN.in_slot_favourite] += _DECAY[step - row, _FAVOURITE]
                if same_type:
                    total[COLUMN.in_slot_same_day_type] += slow
                if row == first or time[row] - time[row - 1] > into_slot:
                    total[COLUMN.first_in_slot] += slow
                    if same_type:
                        total[COLUMN.first_in_slot_same_day_type] += slow
                    if same_weekday:
                        total[COLUMN.first_in_slot_same_weekday] += slow

            since_here = 0 if visited == here else since_here + 1
            if since_here == 1:
                total[COLUMN.before_here] += 1
            if visit_number[row] == 1:
                user[query, USER_COLUMN.first_visits_medium] += medium
                user[query, USER_COLUMN.first_visits_slow] += slow
            if row == first:
                continue

            # After a situation like the present one.
            previous = place[row - 1]
            gap = gap_hours[row]
            two_before = place[row - 2] if row - 1 > first else _NOWHERE
            if kinds[query] == Kind.AT:
                like_gap = ((min(gap, elapsed) + 0.02) / (max(gap, elapsed) + 0.02)) ** 2
            else:
                like_gap = 1.0 if gap >= elapsed else gap / elapsed
            like_hour = _CLOCK[(local[step] - local[row - 1]) % DAY // 60, _WIDE]
            like_day = is_weekend(local[row - 1]) == is_weekend(local[step])
            same_area = cells[previous, NEIGHBOURHOOD] == cells[here, NEIGHBOURHOOD]
            if previous == here:
                total[COLUMN.after_here] += 1
                total[COLUMN.after_here_slow] += slow
                total[COLUMN.after_here_like_gap] += like_gap * slow
                total[COLUMN.after_here_same_hour] += like_hour * slow
                if two_before == came_from and came_from != _NOWHERE:
                    total[COLUMN.after_same_two] += 1
            if two_before == here:
                total[COLUMN.two_after_here] += slow
            if category[previous] == category[here]:
                total[COLUMN.after_same_category] += slow
            if same_area:
                total[COLUMN.after_same_area] += slow
            total[COLUMN.like_gap] += like_gap * slow
            if like_day:
                total[COLUMN.after_same_hour] += like_hour * slow

            # The first check-in after this time of day. For a query at night, the day's first.
            waited = (local[row] - clock - 1) % DAY + 1
            if waited <= time[row] - time[row - 1]:
                then = local[row] - waited
                total[COLUMN.first_of_day] += 1
                total[COLUMN.first_of_day_medium] += medium
                if is_weekend(then) == is_weekend_today:
                    total[COLUMN.first_of_day_same_day_type] += slow
                if weekday(then) == today:
                    total[COLUMN.first_of_day_same_weekday] += slow

        home = 0
        for slot in range(found):
            slot_of[place[latest[slot]]] = -1
            for column in range(SUMS):
                user[query, column] += sums[slot, column]
            if sums[slot, SLOW] > sums[home, SLOW]:
                home = slot
        homes[query] = place[latest[home]]
        user[query, USER_COLUMN.places] = found

        # Past the limit, a rare place from long ago gives way to a frequent or a recent one.
        worth = sums[:found, SLOW] + np.float32(0.05) * sums[:found, VISITS]
        pair = starts[query]
        for slot in _largest(worth, MAX_CANDIDATES):
            row = latest[slot]
            out = features[pair]
            chosen[pair] = place[row]
            for column in range(SUMS):
                out[column] = sums[slot, column]
            since = now - time[row]
            began = time[earliest[slot]]
            out[COLUMN.lifetime_visits] = visit_number[row]
            out[COLUMN.checkins_since] = step - row
            out[COLUMN.active_days_since] = active_since[slot]
            out[COLUMN.hours_since] = since / HOUR
            out[COLUMN.days_since_first] = (now - began) / DAY
            out[COLUMN.days_per_visit] = (time[row] - began) / DAY / sums[slot, VISITS]
            out[COLUMN.km_from_here] = np.sqrt(squared_km(points, place[row], here))
            out[COLUMN.km_from_home] = np.sqrt(squared_km(points, place[row], homes[query]))
            out[COLUMN.gap_hours] = gap_hours[row]
            out[COLUMN.same_category] = category[place[row]] == category[here]
            out[COLUMN.hours_off_daily_cycle] = min(since % DAY, DAY - since % DAY) / HOUR
            out[COLUMN.days_off_weekly_cycle] = min(since % WEEK, WEEK - since % WEEK) / DAY
            pair += 1
        starts[query + 1] = pair
    return starts, chosen[: starts[-1]], features[: starts[-1]], user, homes


@kernel()
def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` largest values, or of all if there are no more than that."""
    if len(values) <= count:
        return np.arange(len(values))
    return np.argsort(-values)[:count]
