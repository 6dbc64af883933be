"""Counts of check-ins by place and time, which are made piece by piece and then merged.

A tally that only has to answer at some cutoffs adds up all of a place's check-ins between two of
them. Its size then depends on the places and the cutoffs, and not on the number of check-ins.

To add a counter, name it in `COUNTERS`, and say in `_kinds` which check-ins it counts. The names
are stored with each model, so never change a name or what it means.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from models.data.histories import (
    DAY,
    Histories,
    by_place_and_time,
    is_weekend,
    weekday,
    within_limit,
)
from models.data.queries import SLOT
from models.features.revisit import BREAK_HOURS
from models.kernels import kernel

QUARTERS = ("night", "morning", "afternoon", "evening")  # of the local day
# Each has the kind of check-in that it counts, and a number of days: a check-in that is d days old
# counts exp(-d / days).
COUNTERS = {
    "visits": ("any", np.inf),
    "visitors": ("first_visit", np.inf),
    **{f"trend_{days}_days": ("first_visit", days) for days in (2, 10, 60)},
    **{f"visits_{days}_days": ("any", days) for days in (1, 7)},
    "returners": ("second_visit", np.inf),
    "visits_after_break": ("after_break", np.inf),
    **{f"{when}_visits": (when, np.inf) for when in ("weekend", *QUARTERS)},
}
# The check-ins on each local day of the week follow the counters, from Monday on.
DECAY_DAYS = np.array([*(days for _, days in COUNTERS.values()), *[np.inf] * 7])
EARLIEST = 10  # The times of this many first check-ins at each place are kept exactly.
PLACES_IN_A_RANGE = 500_000  # bounds the memory of joining, and what one Spark task returns
MOST_FIRST_MOVES = 2_000_000  # Beyond that, only a sample of the users is counted.


@dataclass(frozen=True)
class Cutoffs:
    """The epoch seconds at which a tally must be exact, besides the end of the data.

    Attributes:
        times: In ascending order.
        is_sampled: [place] If given, the other places need only the times from `for_all` on.
    """

    times: np.ndarray
    is_sampled: np.ndarray | None = None
    for_all: float = 0

    def period(self, place: np.ndarray, time: np.ndarray) -> np.ndarray:
        """A number for each check-in, which is the same for those that may be added up."""
        period = np.searchsorted(self.times, time, "right").astype(np.int32)
        if self.is_sampled is None:
            return period
        first = int(np.searchsorted(self.times, self.for_all))
        return np.where(self.is_sampled[place], period, period.clip(first))


@dataclass(frozen=True)
class Tally:
    """Entries that each stand for one or more check-ins at a place, sorted by place and time."""

    place: np.ndarray
    time: np.ndarray  # of the entry's latest check-in
    period: np.ndarray  # A place has one entry for each.
    counts: np.ndarray  # [entry, COUNTERS + weekdays], as of that time
    early_place: np.ndarray  # with `early_time`, each place's `EARLIEST` check-ins, also sorted
    early_time: np.ndarray

    @staticmethod
    def of(histories: Histories, cutoffs: Cutoffs | None = None) -> list["Tally"]:
        """A tally for each range of places. With `cutoffs`, they are exact only at those."""
        kinds = _kinds(histories)
        day = weekday(histories.local_time)
        columns = [*(kinds[kind] for kind, _ in COUNTERS.values()), *(day == n for n in range(7))]
        is_counted = np.stack(columns, 1)
        tallies = []
        for number in range(1 + len(histories.places) // PLACES_IN_A_RANGE):
            rows = np.flatnonzero(histories.place // PLACES_IN_A_RANGE == number)
            place = histories.place[rows]
            time = histories.time[rows]
            period = cutoffs.period(place, time) if cutoffs else time
            counts = is_counted[rows].astype(np.float32)
            tallies.append(Tally(place, time, period, counts, place, time)._sorted())
        return tallies

    @staticmethod
    def join(pieces: list["Tally"]) -> "Tally":
        """One tally from those of different users."""
        columns = zip(*(vars(piece).values() for piece in pieces), strict=True)
        return Tally(*map(np.concatenate, columns))._sorted()

    def __len__(self) -> int:
        return len(self.place)

    def _sorted(self) -> "Tally":
        order = by_place_and_time(self.place, self.time)
        is_last = np.diff(self.place[order], append=-1) != 0
        is_last |= np.diff(self.period[order], append=-1) != 0
        counts = _add_up(self.counts, self.time, order, is_last)
        last = order[is_last]
        early = self._earliest(order)
        return Tally(self.place[last], self.time[last], self.period[last], counts, *early)

    def _earliest(self, order_of_entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`early_place` and `early_time`, sorted and cut to `EARLIEST` for each place."""
        order = order_of_entries
        if self.early_time is not self.time:
            order = by_place_and_time(self.early_place, self.early_time)
        place = self.early_place[order]
        is_early = np.ones(len(order), bool)
        is_early[EARLIEST:] = place[EARLIEST:] != place[:-EARLIEST]
        return place[is_early], self.early_time[order[is_early]]


def _kinds(histories: Histories) -> dict[str, np.ndarray]:
    """For each kind of check-in, whether each row is one."""
    quarter = histories.local_time % DAY // SLOT
    return {
        "any": np.ones(len(histories), bool),
        "first_visit": histories.visit_number == 1,
        "second_visit": histories.visit_number == 2,
        "after_break": (histories.gap_hours >= BREAK_HOURS) | histories.is_first,
        "weekend": is_weekend(histories.local_time),
        **{name: quarter == number for number, name in enumerate(QUARTERS)},
    }


@kernel(nogil=True)
def _add_up(
    counts: np.ndarray, time: np.ndarray, order: np.ndarray, is_last: np.ndarray
) -> np.ndarray:
    """Sum the rows `order` of `counts` in runs, each of which ends where `is_last`."""
    out = np.empty((is_last.sum(), len(DECAY_DAYS)), np.float32)
    total = np.zeros(len(DECAY_DAYS))
    run = 0
    for at, row in enumerate(order):
        is_first = at == 0 or is_last[at - 1]
        days = 0 if is_first else (time[row] - time[order[at - 1]]) / DAY
        for column in range(len(total)):
            if is_first:
                total[column] = 0
            elif DECAY_DAYS[column] < np.inf:
                total[column] *= np.exp(-days / DECAY_DAYS[column])
            total[column] += counts[row, column]
        if is_last[at]:
            for column in range(len(total)):
                out[run, column] = total[column]
            run += 1
    return out


@dataclass(frozen=True)
class FirstMoves:
    """Each user's first move from one place to another, one entry each."""

    user: np.ndarray  # the index in the whole data set
    origin: np.ndarray
    destination: np.ndarray
    time: np.ndarray
    hour: np.ndarray  # local, of the check-in at the origin

    @staticmethod
    def of(histories: Histories) -> "FirstMoves":
        rows = np.flatnonzero(histories.is_move)
        keys = histories.user_index(rows), histories.place[rows - 1], histories.place[rows]
        is_first = ~pd.DataFrame(dict(enumerate(keys))).duplicated().to_numpy()
        user, origin, destination = (key[is_first].astype(np.int32) for key in keys)
        rows = rows[is_first]
        return FirstMoves(user, origin, destination, histories.time[rows], histories.hour(rows - 1))

    @staticmethod
    def join(pieces: list["FirstMoves"]) -> "FirstMoves":
        """Those of different users together, or of as many users as fit the limit."""
        columns = [
            np.concatenate([getattr(piece, name) for piece in pieces])
            for name in ("user", "origin", "destination", "time", "hour")
        ]
        at = within_limit(columns[0], MOST_FIRST_MOVES)
        return FirstMoves(*(column[at] for column in columns))

    def __len__(self) -> int:
        return len(self.user)

    def people(self, places: int, cutoff: float) -> sparse.csr_array:
        """[origin, destination]: how many people had made each move before an epoch second."""
        is_known = self.time < cutoff
        pairs = self.origin[is_known], self.destination[is_known]
        return sparse.csr_array((np.ones(is_known.sum(), np.int32), pairs), (places, places))
