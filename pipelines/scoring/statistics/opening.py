"""Which places are shut for a whole slot: by their stated hours, unless their visits belie them."""

import re
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from opening_hours import OpeningHours, State
from scipy import sparse

from models.data.histories import DAY, Histories, Places
from models.data.queries import SLOT
from pipelines.scoring.statistics.clock import Clock

# This many visits in the same slot of the latest weeks show that a place is open then.
FEWEST_VISITS = 2
RECENT_WEEKS = 5
SLOTS_A_WEEK = 7 * DAY // SLOT
SLOTS = 400_000  # since 1970, which is beyond any time that ingest accepts


@dataclass(frozen=True)
class SlotVisits:
    """Counts [place, local slot since 1970] of the recent visits to places that state hours."""

    counts: sparse.csr_array

    @staticmethod
    def of(histories: Histories) -> "SlotVisits":
        """Count some users' check-ins. One that is only a date counts for each slot of its day."""
        shape = len(histories.places), SLOTS
        if (hours := histories.places.opening_hours) is None:
            return SlotVisits(sparse.csr_array(shape, dtype=np.int32))
        is_recent = histories.time > histories.time.max(initial=0) - RECENT_WEEKS * 7 * DAY
        rows = np.flatnonzero(is_recent & pd.notna(hours)[histories.place])
        local = histories.local_time[rows]
        is_untimed = Clock.of(histories).is_untimed(histories.time[rows], local)
        midnight = np.where(local % DAY == 0, local, histories.time[rows])[is_untimed] // DAY * DAY
        local = np.append(local[~is_untimed], midnight[:, None] + np.arange(0, DAY, SLOT))
        rows = np.append(rows[~is_untimed], rows[is_untimed].repeat(DAY // SLOT))
        ones = np.ones(len(rows), np.int32)
        return SlotVisits(sparse.csr_array((ones, (histories.place[rows], local // SLOT)), shape))

    def __add__(self, other: "SlotVisits") -> "SlotVisits":
        return SlotVisits(self.counts + other.counts)

    def in_same_slot(self, slot: np.ndarray) -> np.ndarray:
        """[place] Its recent visits at the same time of the week as its `slot` [place]."""
        entries = self.counts.tocoo()
        is_recent = entries.col > entries.col.max(initial=0) - RECENT_WEEKS * SLOTS_A_WEEK
        counts = is_recent & ((entries.col - slot[entries.row]) % SLOTS_A_WEEK == 0)
        return np.bincount(entries.row[counts], entries.data[counts], len(slot))


@dataclass(frozen=True)
class Timetable:
    """Judges the places' hours, once for each slot."""

    places: Places
    visits: SlotVisits
    _shut: dict[int, np.ndarray] = field(default_factory=dict, repr=False)

    def is_shut(self, start: int, zones: np.ndarray) -> np.ndarray:
        """[place] Whether it is shut all through the slot that begins at this epoch second.

        Args:
            zones: [place] The name of its time zone.
        """
        if start not in self._shut:
            self._shut[start] = self._judge(start, zones)
        return self._shut[start]

    def _judge(self, start: int, zones: np.ndarray) -> np.ndarray:
        places = self.places
        is_shut, was_shut = np.zeros((2, len(places)), bool)
        slot = np.zeros(len(places), np.int64)
        stated = pd.DataFrame({"hours": places.opening_hours, "zone": zones})
        for (text, zone), alike in stated.groupby(["hours", "zone"]).indices.items():
            where = places.latitude[alike[0]], places.longitude[alike[0]]
            hours = _parsed(text, zone, where if np.isfinite(where[0]) else None)
            begin = datetime.fromtimestamp(start, ZoneInfo(zone))
            if _is_shut(hours, begin):
                is_shut[alike] = True
                was_shut[alike] = _is_shut(hours, begin - timedelta(weeks=1))
                offset = (begin.utcoffset() or timedelta()).total_seconds()
                slot[alike] = (start + offset + SLOT // 2) // SLOT
        # Last week's visits say nothing against a holiday, or a closure that is only beginning.
        return is_shut & ~(was_shut & (self.visits.in_same_slot(slot) >= FEWEST_VISITS))


@lru_cache(maxsize=100_000)
def _parsed(text: str, zone: str, where: tuple[float, float] | None) -> OpeningHours:
    # Finding a location's country, for its holidays, is slow.
    needs_location = re.search("PH|sunrise|sunset|dawn|dusk", text)
    return OpeningHours(text, ZoneInfo(zone), coords=where if needs_location else None)


def _is_shut(hours: OpeningHours, begin: datetime) -> bool:
    on_the_clock = begin, begin + timedelta(seconds=SLOT)  # Daylight saving may skip either.
    span = (datetime.fromtimestamp(each.timestamp(), begin.tzinfo) for each in on_the_clock)
    return all(state == State.CLOSED for _, _, state, _ in hours.intervals(*span))
