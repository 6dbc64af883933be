"""Features of the places a user has been to. Training, evaluation and serving all call this.

A query reads its user's rows backwards from `step`, `LOOK_BACK` of them at most. So it cannot see
the future, and a history's cost grows linearly with its length.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numba import njit

from models.data.histories import DAY, HOUR, Histories, weekday
from models.data.queries import Kind, Queries

LOOK_BACK = 1000
MAX_CANDIDATES = 100
UNKNOWN_KM = 5.0  # stands in for the distance to a place with no location
WEEK = 7 * DAY

# Sums over a place's visits, in the order in which `_own_features` adds them.
SUMS = 31
VISITS, FAST, MEDIUM, SLOW = 0, 1, 2, 3
# Facts about the place and its latest visit, after the sums.
FACTS = 11
FEATURES = SUMS + FACTS
USER_FEATURES = SUMS + 3

_DECAY = np.array([0.7, 0.93, 0.985], np.float32) ** np.arange(LOOK_BACK, dtype=np.float32)[:, None]
_MINUTES = np.minimum(np.arange(1440), 1440 - np.arange(1440))
_CLOCK = np.exp(-_MINUTES[:, None] / np.array([25.0, 100.0])).astype(np.float32)


@dataclass(frozen=True)
class RevisitCandidates:
    """Each query's candidates, end to end: query q has pairs `starts[q]` to `starts[q + 1]`."""

    starts: np.ndarray
    place: np.ndarray
    features: np.ndarray  # [pair, FEATURES], none negative
    user_features: np.ndarray  # [query, USER_FEATURES], none negative
    home: np.ndarray  # each query's most visited place

    @cached_property
    def query(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.home)), np.diff(self.starts))

    @cached_property
    def slot(self) -> np.ndarray:
        """Each pair's position among its query's candidates."""
        return np.arange(len(self.place)) - self.starts[self.query]

    def select(self, pairs: np.ndarray) -> "RevisitCandidates":
        starts = np.concatenate([[0], np.cumsum(pairs)])[self.starts]
        features = self.features.compress(pairs, 0)
        return replace(self, starts=starts, place=self.place[pairs], features=features)


def revisit_candidates(histories: Histories, queries: Queries) -> RevisitCandidates:
    """The candidates of each query among its user's own places."""
    h, places = histories, histories.places
    return RevisitCandidates(*_own_features(
        queries.step, queries.time, queries.kind, h.start, h.place, h.time, h.local_time,
        h.gap_hours, h.visit_number, places.points, places.cells, places.category_code,
    ))  # fmt: skip


@njit(cache=True, inline="always")
def squared_km(points: np.ndarray, a: int, b: int) -> float:
    """The squared straight-line distance between two places."""
    x, y, z = points[a, 0] - points[b, 0], points[a, 1] - points[b, 1], points[a, 2] - points[b, 2]
    total = x * x + y * y + z * z
    return UNKNOWN_KM**2 if np.isnan(total) else total


@njit(cache=True, nogil=True, error_model="numpy")
def _own_features(
    steps: np.ndarray,
    times: np.ndarray,
    kinds: np.ndarray,
    start: np.ndarray,
    place: np.ndarray,
    time: np.ndarray,
    local: np.ndarray,
    gap_hours: np.ndarray,
    visit_number: np.ndarray,
    points: np.ndarray,
    cells: np.ndarray,
    category: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    starts = np.zeros(len(steps) + 1, np.int64)
    chosen = np.empty(len(steps) * MAX_CANDIDATES, np.int64)
    features = np.empty((len(chosen), FEATURES), np.float32)
    user = np.zeros((len(steps), USER_FEATURES), np.float32)
    homes = np.empty(len(steps), np.int64)
    slot_of = np.full(len(points), -1, np.int32)
    sums = np.empty((LOOK_BACK, SUMS), np.float32)
    latest, earliest = np.empty(LOOK_BACK, np.int64), np.empty(LOOK_BACK, np.int64)

    for query in range(len(steps)):
        step, now = steps[query], times[query]
        first, here = start[step], place[step]
        came_from = place[step - 1] if step > first else -1
        clock = now + local[step] - time[step]
        today, elapsed = weekday(clock), (now - time[step]) / HOUR
        found, since_here = 0, 0
        for row in range(step, max(first, step - LOOK_BACK + 1) - 1, -1):
            visited = place[row]
            if slot_of[visited] < 0:
                slot_of[visited], latest[found] = found, row
                for column in range(SUMS):
                    sums[found, column] = 0
                found += 1
            at = slot_of[visited]
            s = sums[at]
            medium, slow = _DECAY[step - row, 1], _DECAY[step - row, 2]
            days = (time[step] - time[row]) / DAY
            new_day = row == latest[at] or local[row] // DAY != local[earliest[at]] // DAY
            earliest[at] = row

            # How often and how lately.
            s[VISITS] += 1
            s[FAST] += _DECAY[step - row, 0]
            s[MEDIUM] += medium
            s[SLOW] += slow
            s[4] += 1 / (1 + days) ** 2
            s[5] += 1 / (1 + days / 10) ** 2
            s[6] += 1 / (1 + days / 60) ** 2
            s[7] += new_day
            s[8] += local[row] // DAY == clock // DAY

            # At this time of day, and on this kind of day.
            minutes = (clock - local[row]) % DAY // 60
            narrow, wide = _CLOCK[minutes, 0], _CLOCK[minutes, 1]
            same_day = weekday(local[row]) == today
            same_kind = (weekday(local[row]) > 4) == (today > 4)
            s[9] += narrow * slow * same_kind
            s[10] += wide
            s[11] += wide * slow * same_kind
            s[12] += wide * medium
            s[13] += wide * same_day
            s[14] += slow * same_kind
            s[15] += same_day

            # Just before the current place.
            since_here = 0 if visited == here else since_here + 1
            s[16] += since_here == 1
            if visit_number[row] == 1:
                user[query, SUMS] += medium
                user[query, SUMS + 1] += slow
            if row == first:
                continue

            # After a moment like this one.
            previous, gap = place[row - 1], gap_hours[row]
            if kinds[query] == Kind.AT:
                like_gap = ((min(gap, elapsed) + 0.02) / (max(gap, elapsed) + 0.02)) ** 2
            else:
                like_gap = 1.0 if gap >= elapsed else gap / elapsed
            like_hour = _CLOCK[(local[step] - local[row - 1]) % DAY // 60, 1]
            if previous == here:
                s[17] += 1
                s[18] += slow
                s[19] += like_gap * slow
                s[20] += like_hour * slow
                s[21] += row - 1 > first and place[row - 2] == came_from
            s[22] += slow * (row - 1 > first and place[row - 2] == here)
            s[23] += slow * (category[previous] == category[here])
            s[24] += slow * (cells[previous, 1] == cells[here, 1])
            s[25] += like_gap * slow
            s[26] += (
                like_hour * slow * ((weekday(local[row - 1]) > 4) == (weekday(local[step]) > 4))
            )

            # The first check-in after this time of day: at night, the first of the day.
            waited = (local[row] - clock - 1) % DAY + 1
            if waited <= time[row] - time[row - 1]:
                then = weekday(local[row] - waited)
                s[27] += 1
                s[28] += medium
                s[29] += slow * ((then > 4) == (today > 4))
                s[30] += slow * (then == today)

        home = 0
        for at in range(found):
            slot_of[place[latest[at]]] = -1
            for column in range(SUMS):
                user[query, column] += sums[at, column]
            if sums[at, SLOW] > sums[home, SLOW]:
                home = at
        homes[query], user[query, SUMS + 2] = place[latest[home]], found

        # Past the limit, a rare place from long ago gives way to a frequent or a recent one.
        worth = sums[:found, SLOW] + np.float32(0.05) * sums[:found, VISITS]
        pair = starts[query]
        for at in _largest(worth, MAX_CANDIDATES):
            row, f = latest[at], features[pair]
            chosen[pair] = place[row]
            for column in range(SUMS):
                f[column] = sums[at, column]
            since = now - time[row]
            f[SUMS] = visit_number[row]
            f[SUMS + 1] = step - row
            f[SUMS + 2] = since / HOUR
            f[SUMS + 3] = (now - time[earliest[at]]) / DAY
            f[SUMS + 4] = (time[row] - time[earliest[at]]) / DAY / sums[at, VISITS]
            f[SUMS + 5] = np.sqrt(squared_km(points, place[row], here))
            f[SUMS + 6] = np.sqrt(squared_km(points, place[row], homes[query]))
            f[SUMS + 7] = gap_hours[row]
            f[SUMS + 8] = category[place[row]] == category[here]
            f[SUMS + 9] = min(since % DAY, DAY - since % DAY) / HOUR
            f[SUMS + 10] = min(since % WEEK, WEEK - since % WEEK) / DAY
            pair += 1
        starts[query + 1] = pair
    return starts, chosen[: starts[-1]], features[: starts[-1]], user, homes


@njit(cache=True)
def _largest(values: np.ndarray, count: int) -> np.ndarray:
    if len(values) <= count:
        return np.arange(len(values))
    return np.argsort(-values)[:count]
