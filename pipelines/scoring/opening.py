"""Which places are shut for a while: by their stated hours, unless their visits belie them."""

import re
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from opening_hours import OpeningHours, State
from scipy import sparse

from models.data.histories import DAY, HOUR, Histories, Places
from pipelines.scoring.times_of_day import Clock

# This many visits in the same hours of the latest weeks show that a place is open then.
FEWEST_VISITS = 2
RECENT_WEEKS = 5
UNTIMED_SHARE = 0.17  # of a visit, in each hour of its date, which is a whole one in six hours
HOURS_A_WEEK = 7 * 24
HOURS = 2_400_000  # since 1970, which is beyond any time that ingest accepts


@dataclass(frozen=True)
class HourlyVisits:
    """Counts [place, local hour since 1970] of the recent visits to places that state hours."""

    counts: sparse.csr_array

    @staticmethod
    def of(histories: Histories) -> "HourlyVisits":
        """Count some users' check-ins."""
        shape = len(histories.places), HOURS
        if (hours := histories.places.opening_hours) is None:
            return HourlyVisits(sparse.csr_array(shape, dtype=np.float32))
        is_recent = histories.time > histories.time.max(initial=0) - RECENT_WEEKS * 7 * DAY
        rows = np.flatnonzero(is_recent & pd.notna(hours)[histories.place])
        local = histories.local_time[rows]
        is_untimed = Clock.of(histories).is_untimed(histories.time[rows], local)
        midnight = np.where(local % DAY == 0, local, histories.time[rows])[is_untimed] // DAY * DAY
        local = np.append(local[~is_untimed], midnight[:, None] + np.arange(0, DAY, HOUR))
        rows = np.append(rows[~is_untimed], rows[is_untimed].repeat(24))
        count = np.where(np.arange(len(rows)) < (~is_untimed).sum(), 1, np.float32(UNTIMED_SHARE))
        entries = histories.place[rows], local // HOUR
        return HourlyVisits(sparse.csr_array((count, entries), shape, np.float32))

    def __add__(self, other: "HourlyVisits") -> "HourlyVisits":
        return HourlyVisits(self.counts + other.counts)

    def in_same_hours(self, first: np.ndarray, hours: int) -> np.ndarray:
        """[place] Its recent visits in so many hours of the week, from its hour `first` [place]."""
        entries = self.counts.tocoo()
        is_recent = entries.col > entries.col.max(initial=0) - RECENT_WEEKS * HOURS_A_WEEK
        counts = is_recent & ((entries.col - first[entries.row]) % HOURS_A_WEEK < hours)
        return np.bincount(entries.row[counts], entries.data[counts], len(first))


@dataclass(frozen=True)
class Timetable:
    """Judges the places' hours, once for each span of time."""

    places: Places
    visits: HourlyVisits
    _shut: dict[tuple[int, int], np.ndarray] = field(default_factory=dict, repr=False)

    def is_shut(self, start: int, seconds: int, zones: np.ndarray) -> np.ndarray:
        """[place] Whether it is shut for all of so many seconds from this epoch second on.

        Args:
            zones: [place] The name of its time zone.
        """
        if (start, seconds) not in self._shut:
            self._shut[start, seconds] = self._judge(start, seconds, zones)
        return self._shut[start, seconds]

    def _judge(self, start: int, seconds: int, zones: np.ndarray) -> np.ndarray:
        places = self.places
        is_shut, was_shut = np.zeros((2, len(places)), bool)
        hour = np.zeros(len(places), np.int64)
        stated = pd.DataFrame({"hours": places.opening_hours, "zone": zones})
        for (text, zone), alike in stated.groupby(["hours", "zone"]).indices.items():
            where = places.latitude[alike[0]], places.longitude[alike[0]]
            hours = _parsed(text, zone, where if np.isfinite(where[0]) else None)
            begin = datetime.fromtimestamp(start, ZoneInfo(zone))
            if _is_shut(hours, begin, seconds):
                is_shut[alike] = True
                was_shut[alike] = _is_shut(hours, begin - timedelta(weeks=1), seconds)
                offset = (begin.utcoffset() or timedelta()).total_seconds()
                hour[alike] = (start + offset) // HOUR
        visits = self.visits.in_same_hours(hour, seconds // HOUR)
        # Last week's visits say nothing against a holiday, or a closure that is only beginning.
        return is_shut & ~(was_shut & (visits >= FEWEST_VISITS))


@lru_cache(maxsize=100_000)
def _parsed(text: str, zone: str, where: tuple[float, float] | None) -> OpeningHours:
    # Finding a location's country, for its holidays, is slow.
    needs_location = re.search("PH|sunrise|sunset|dawn|dusk", text)
    return OpeningHours(text, ZoneInfo(zone), coords=where if needs_location else None)


def _is_shut(hours: OpeningHours, begin: datetime, seconds: int) -> bool:
    on_the_clock = begin, begin + timedelta(seconds=seconds)  # Daylight saving may skip either.
    span = (datetime.fromtimestamp(each.timestamp(), begin.tzinfo) for each in on_the_clock)
    return all(state == State.CLOSED for _, _, state, _ in hours.intervals(*span))
