"""Counts of check-ins by place and time, which are made piece by piece and then merged.

A tally that only has to answer at some cutoffs adds up all of a place's check-ins between two of
them. Its size then depends on the places and the cutoffs, and not on the number of check-ins.

To add a counter, name it in `COUNTERS`, and say in `_kinds` which check-ins it counts. The names
are stored with each model, so never change a name or what it means.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from models.data.histories import DAY, Histories, by_place_and_time, is_weekend, weekday
from models.data.queries import SLOT
from models.features.first_moves import FirstMoves
from models.features.neighbours import FirstVisits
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


@dataclass(frozen=True)
class Tally:
    """Entries that each stand for one or more check-ins at a place, sorted by place and time."""

    place: np.ndarray
    time: np.ndarray  # of the entry's latest check-in
    counts: np.ndarray  # [entry, COUNTERS + weekdays], as of that time
    early_place: np.ndarray  # with `early_time`, each place's `EARLIEST` check-ins, also sorted
    early_time: np.ndarray
    first_visits: FirstVisits
    first_moves: FirstMoves

    @staticmethod
    def of(histories: Histories, cutoffs: np.ndarray | None = None) -> "Tally":
        """Count check-ins. With sorted `cutoffs`, it is exact only at those and at the end."""
        kinds = _kinds(histories)
        place = histories.place
        time = histories.time
        day = weekday(histories.local_time)
        columns = [*(kinds[kind] for kind, _ in COUNTERS.values()), *(day == n for n in range(7))]
        counts = np.stack(columns, 1, dtype=np.float32)
        firsts = FirstVisits.of(histories), FirstMoves.of(histories)
        return Tally(place, time, counts, place, time, *firsts)._sorted(cutoffs)

    @staticmethod
    def merge(pieces: Iterable["Tally"], cutoffs: np.ndarray | None = None) -> "Tally":
        """One tally from those of different users. There must be at least one."""
        held: list[Tally] = []
        for piece in pieces:
            held.append(piece)
            # Merging only when the size has doubled keeps the work linear.
            if sum(len(each.place) for each in held[1:]) > len(held[0].place):
                held = [Tally._joined(held)._sorted(cutoffs)]
        return held[0] if len(held) == 1 else Tally._joined(held)._sorted(cutoffs)

    @staticmethod
    def _joined(pieces: list["Tally"]) -> "Tally":
        """The entries of all pieces, unsorted. The list is emptied, to free their memory."""

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(piece, name) for piece in pieces])

        whole = Tally(
            place=joined("place"),
            time=joined("time"),
            counts=joined("counts"),
            early_place=joined("early_place"),
            early_time=joined("early_time"),
            first_visits=FirstVisits.join([piece.first_visits for piece in pieces]),
            first_moves=FirstMoves.join([piece.first_moves for piece in pieces]),
        )
        pieces.clear()
        return whole

    def _sorted(self, cutoffs: np.ndarray | None) -> "Tally":
        order = by_place_and_time(self.place, self.time)
        early = self._earliest(order)
        is_last = _ends_a_period(self.place[order], self.time[order], cutoffs)
        counts = _add_up(self.counts, self.time, order, is_last)
        last = order[is_last]
        return Tally(
            self.place[last], self.time[last], counts, *early, self.first_visits, self.first_moves
        )

    def _earliest(self, order_of_entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`early_place` and `early_time`, sorted and cut to `EARLIEST` for each place."""
        order = order_of_entries
        if self.early_time is not self.time:
            order = by_place_and_time(self.early_place, self.early_time)
        place = self.early_place[order]
        is_early = np.ones(len(order), bool)
        is_early[EARLIEST:] = place[EARLIEST:] != place[:-EARLIEST]
        return place[is_early], self.early_time[order[is_early]]


def _ends_a_period(place: np.ndarray, time: np.ndarray, cutoffs: np.ndarray | None) -> np.ndarray:
    """Whether each of some sorted entries is its place's last before the next cutoff."""
    period = time if cutoffs is None else np.searchsorted(cutoffs, time, "right")
    is_last = np.ones(len(place), bool)
    is_last[:-1] = (place[1:] != place[:-1]) | (period[1:] != period[:-1])
    return is_last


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
