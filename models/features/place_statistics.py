"""Point-in-time place statistics: what all users had done at a place before a cutoff.

To add one, name it in `NAMES` and compute it in `_statistics`. The names are stored with each
model, so never change a name or what it means.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit

from models.data.histories import DAY, NEIGHBOURHOOD, Histories, Places
from models.data.shards import Shards
from models.features.columns import column_numbers

TREND_DAYS = (2.0, 10.0, 60.0)
NAMES = {
    "visits": "Check-ins at the place.",
    "visitors": "Different users among them.",
    **{
        f"trend_{days:.0f}_days": f"Visitors, each as exp(-days since their first visit / {days})."
        for days in TREND_DAYS
    },
    "age_days": "Since the first check-in; 0 if there was none.",
    "idle_days": "Since the latest check-in; 0 if there was none.",
    "area_visitors": "The sum of `visitors` over the places in the same 1.2 km cell.",
}
COLUMN, STATISTICS = column_numbers(NAMES), len(NAMES)
VISITS, VISITORS, TRENDS = COLUMN.visits, COLUMN.visitors, COLUMN.trend_2_days
AGE_DAYS, IDLE_DAYS, AREA_VISITORS = COLUMN.age_days, COLUMN.idle_days, COLUMN.area_visitors


@dataclass(frozen=True)
class PlaceStatistics:
    """An index of all check-ins by place and time. It holds no user ids.

    A cutoff is in epoch seconds, and only check-ins strictly before it are counted. So a training
    example sees the statistics of its own time, and nothing of the future.
    """

    places: Places
    place: np.ndarray
    time: np.ndarray
    first_visit: np.ndarray  # whether it was the user's first check-in at that place

    @staticmethod
    def of(histories: Histories | Shards) -> "PlaceStatistics":
        pieces = []
        for shard in Shards.of(histories):
            pieces.append((shard.place, shard.time, shard.visit_number == 1))
        place, time, first_visit = map(np.concatenate, zip(*pieces, strict=True))
        order = np.lexsort((time, place))
        return PlaceStatistics(shard.places, place[order], time[order], first_visit[order])

    @cached_property
    def visitors(self) -> np.ndarray:
        """Each place's distinct visitors over all time."""
        return np.bincount(self.place[self.first_visit], minlength=len(self.places))

    @cached_property
    def end(self) -> int:
        """The second after the newest check-in."""
        return int(self.time.max(initial=0)) + 1

    def nightly_cutoff(self, time: np.ndarray, night: int) -> np.ndarray:
        """The latest time up to each `time` at which a job that runs at second `night` had run.

        It is never after the end of the data: silence from then on is missing data, and must not
        look like falling interest.
        """
        return np.minimum((time - night) // DAY * DAY + night, self.end)

    def statistics(self, place: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
        """[pair, NAMES] for the pairs of `place` [pair] and `cutoff` [pair]."""
        area_starts, area_time, _ = self._by_area
        return _statistics(
            place.astype(np.int64), cutoff, self._starts, self.time, self._running,
            self._area, area_starts, area_time,
        )  # fmt: skip

    def visits_before(self, place: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
        """The VISITS column of `statistics` alone."""
        return _count_before(self._starts, self.time, place.astype(np.int32), cutoff)

    def visitors_before(self, place: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
        """The VISITORS column of `statistics` alone, which is much quicker."""
        return _count_before(*self._by_place, place.astype(np.int32), cutoff)

    def sample(
        self, near: np.ndarray, cutoff: np.ndarray, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Draw negatives [query, count] in proportion to their visitors before `cutoff` [query].

        Half come from anywhere, and half from the cell of the place `near` [query].
        """
        everywhere, start, nearby = self._pools(near, cutoff)
        draws = random.random((len(near), count))
        drawn = self._by_time[1][(draws * everywhere[:, None]).astype(np.int64)]
        some = nearby > 0
        at = start[some, None] + (draws[some, ::2] * nearby[some, None]).astype(np.int64)
        drawn[some, ::2] = self._by_area[2][at]
        return drawn

    def chance(
        self, near: np.ndarray, cutoff: np.ndarray, place: np.ndarray, visitors: np.ndarray
    ) -> np.ndarray:
        """How likely one draw of `sample` is to give each `place` [query, any] with `visitors`."""
        everywhere, _, nearby = (pool[:, None] for pool in self._pools(near, cutoff))
        is_near = self._area[place] == self._area[near, None]
        wide = 1 / everywhere
        return visitors * (wide + np.where(nearby > 0, is_near / np.maximum(nearby, 1), wide)) / 2

    def _pools(self, near: np.ndarray, cutoff: np.ndarray) -> tuple[np.ndarray, ...]:
        """How many first visits there were anywhere; where the cell's begin; how many it had."""
        starts, time, _ = self._by_area
        area = self._area[near]
        nearby = _count_before(starts, time, area, cutoff)
        return np.searchsorted(self._by_time[0], cutoff), starts[area], nearby

    @cached_property
    def _area(self) -> np.ndarray:
        return np.ascontiguousarray(self.places.cells[:, NEIGHBOURHOOD])

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.searchsorted(self.place, np.arange(len(self.places) + 1))

    @cached_property
    def _running(self) -> np.ndarray:
        return _running_totals(self._starts, self.time, self.first_visit)

    @cached_property
    def _by_place(self) -> tuple[np.ndarray, np.ndarray]:
        return np.concatenate([[0], np.cumsum(self.visitors)]), self.time[self.first_visit]

    @cached_property
    def _by_time(self) -> tuple[np.ndarray, np.ndarray]:
        time, place = self.time[self.first_visit], self.place[self.first_visit]
        order = np.argsort(time, kind="stable")
        return time[order], place[order]

    @cached_property
    def _by_area(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        time, place = self._by_time
        order = np.argsort(self._area[place], kind="stable")
        starts = np.searchsorted(self._area[place[order]], np.arange(self._area.max() + 2))
        return starts, time[order], place[order]


@njit(cache=True)
def _running_totals(starts: np.ndarray, time: np.ndarray, first_visit: np.ndarray) -> np.ndarray:
    """Visitors so far, then the same decayed at each rate, just after each check-in."""
    totals = np.zeros((len(time), 1 + len(TREND_DAYS)), np.float32)
    for place in range(len(starts) - 1):
        for row in range(starts[place], starts[place + 1]):
            for column in range(totals.shape[1]):
                earlier = 0.0
                if row > starts[place]:
                    earlier = totals[row - 1, column]
                    if column:
                        days = (time[row] - time[row - 1]) / DAY
                        earlier *= np.exp(-days / TREND_DAYS[column - 1])
                totals[row, column] = earlier + first_visit[row]
    return totals


@njit(cache=True, inline="always")
def _before(starts: np.ndarray, time: np.ndarray, group: int, cutoff: int) -> int:
    """How many of a group's sorted times lie before the cutoff."""
    low, high = starts[group], starts[group + 1]
    while low < high:
        middle = (low + high) // 2
        if time[middle] < cutoff:
            low = middle + 1
        else:
            high = middle
    return low - starts[group]


@njit(cache=True, nogil=True)
def _count_before(
    starts: np.ndarray, time: np.ndarray, group: np.ndarray, cutoff: np.ndarray
) -> np.ndarray:
    counts = np.empty(len(group), np.int64)
    for pair in range(len(group)):
        counts[pair] = _before(starts, time, group[pair], cutoff[pair])
    return counts


@njit(cache=True, nogil=True)
def _statistics(
    place: np.ndarray,
    cutoff: np.ndarray,
    starts: np.ndarray,
    time: np.ndarray,
    running: np.ndarray,
    area: np.ndarray,
    area_starts: np.ndarray,
    area_time: np.ndarray,
) -> np.ndarray:
    out = np.zeros((len(place), STATISTICS), np.float32)
    for pair in range(len(place)):
        here, now = place[pair], cutoff[pair]
        out[pair, AREA_VISITORS] = _before(area_starts, area_time, area[here], now)
        visits = _before(starts, time, here, now)
        if visits:
            row = starts[here] + visits - 1
            idle = np.float32((now - time[row]) / DAY)
            out[pair, VISITS], out[pair, VISITORS] = visits, running[row, 0]
            for rate in range(len(TREND_DAYS)):
                decay = np.exp(-idle / np.float32(TREND_DAYS[rate]))
                out[pair, TRENDS + rate] = running[row, 1 + rate] * decay
            out[pair, AGE_DAYS], out[pair, IDLE_DAYS] = (now - time[starts[here]]) / DAY, idle
    return out
