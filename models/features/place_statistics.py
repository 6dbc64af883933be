"""Point-in-time place statistics: what all users had done at a place before a cutoff.

They are the counters of `tally.py`, and the `FACTS` here. The names are stored with each model, so
never change a name or what it means.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from models.data.histories import DAY, NEIGHBOURHOOD, Histories, Places, by_place_and_time
from models.data.shards import Shards
from models.features.neighbours import FirstVisits, VisitGraph, end_before
from models.features.tally import COUNTERS, DECAY_DAYS, EARLIEST, Cutoffs, FirstMoves, Tally
from models.kernels import column_numbers, kernel

FACTS = {
    "age_days": "Since the first check-in; 0 if there was none.",
    "idle_days": "Since the latest check-in; 0 if there was none.",
    "area_visitors": "The sum of `visitors` over the places in the same 1.2 km cell.",
}
NAMES = [*COUNTERS, *FACTS]
COLUMN = column_numbers(NAMES)
STATISTICS = len(NAMES)
MONDAY = len(COUNTERS)  # the column of a tally's counts at which the days of the week begin
VISITS = COLUMN.visits
VISITORS = COLUMN.visitors
AGE_DAYS = COLUMN.age_days
IDLE_DAYS = COLUMN.idle_days
AREA_VISITORS = COLUMN.area_visitors
OLD_VISITOR_WEIGHT = 0.1  # what a visitor of any time adds to a place's appeal
NEVER = np.iinfo(np.int64).max


class _Entries(NamedTuple):
    """The arrays of `PlaceStatistics` that find a place's totals at a cutoff."""

    starts: np.ndarray  # [place + 1]: where each place begins
    time: np.ndarray
    row: np.ndarray
    totals: np.ndarray


class _Pool(NamedTuple):
    """The entries that have a new visitor, by cell or all as one, and oldest first in each."""

    starts: np.ndarray  # [cell + 1]: where each cell begins
    time: np.ndarray
    place: np.ndarray
    entries_before: np.ndarray  # [entry + 1]: how many all the entries before it stand for
    visitors_before: np.ndarray  # [entry + 1]: likewise, their new visitors

    def span(self, cell: np.ndarray, cutoff: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In `entries_before`: where each cell begins, and how many it has before the cutoff."""
        begin = self.starts[cell]
        end = begin + _count_before(self.starts, self.time, cell, cutoff)
        return self.entries_before[begin], self.entries_before[end] - self.entries_before[begin]

    def draw(self, cell: np.ndarray, cutoff: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The place at each of `shares` [query, any] of the way through its cell's span."""
        begin, count = self.span(cell, cutoff)
        at = begin[:, None] + (shares * count[:, None]).astype(begin.dtype)
        return self.place[np.searchsorted(self.entries_before, at, "right") - 1]


@dataclass(frozen=True)
class PlaceStatistics:
    """An index of check-ins by place and time. It holds no user ids.

    A cutoff is in epoch seconds, and only check-ins strictly before it are counted. So a training
    example sees the statistics of its own time, and nothing of the future.
    """

    places: Places
    place: np.ndarray  # [entry], as in a `Tally`
    time: np.ndarray  # [entry]
    totals: np.ndarray  # [row, as in a `Tally`]: a place's counters just after an entry
    opened: np.ndarray  # [place]: the time of its first check-in, or `NEVER`
    established: np.ndarray  # [place]: the time of its check-in number `EARLIEST`, or `NEVER`
    graph: VisitGraph
    moves: FirstMoves
    row: np.ndarray  # [entry]: its row of `totals`, which is too large for `before` to copy
    # [place]: if only a sample of the places was counted at every cutoff, how many each stands for
    # among the negatives and in `area_visitors`. It is 0 outside the sample.
    stands_for: np.ndarray | None = None

    @staticmethod
    def of(histories: Histories | Shards, cutoffs: np.ndarray | None = None) -> "PlaceStatistics":
        """Index check-ins. With sorted `cutoffs`, it is smaller, and may be asked only at those."""
        shards = Shards.of(histories)
        count = partial(count_places, cutoffs=None if cutoffs is None else Cutoffs(cutoffs))
        return PlaceStatistics.from_counts(shards.places, shards.summed(count))

    @staticmethod
    def from_counts(places: Places, pieces: list[Any]) -> "PlaceStatistics":
        """Index the pieces of `count_places`. The list is emptied meanwhile, to free its memory."""
        graph = VisitGraph.of(pieces.pop(0), len(places))
        moves = pieces.pop(0)
        place = np.concatenate([tally.place for tally in pieces])
        time = np.concatenate([tally.time for tally in pieces])
        row = np.empty(len(place), np.uint32)
        totals = np.empty((len(place), len(DECAY_DAYS)), np.float32)  # Unused rows take no memory.
        opened, established = np.full((2, len(places)), NEVER)
        entries = rows = 0
        while pieces:
            tally = pieces.pop(0)
            theirs, at = _running_totals(tally)
            totals[rows : rows + len(theirs)] = theirs
            row[entries : entries + len(tally)] = rows + at
            entries += len(tally)
            rows += len(theirs)
            visited, first, count = np.unique(
                tally.early_place, return_index=True, return_counts=True
            )
            opened[visited] = tally.early_time[first]
            is_full = count == EARLIEST
            established[visited[is_full]] = tally.early_time[first[is_full] + EARLIEST - 1]
        return PlaceStatistics(
            places, place, time, totals[:rows], opened, established, graph, moves, row
        )

    def before(self, cutoff: float) -> "PlaceStatistics":
        """The index as it stood at an earlier cutoff."""
        if cutoff >= self.end:
            return self
        at = self.time < cutoff
        return replace(self, place=self.place[at], time=self.time[at], row=self.row[at])

    @cached_property
    def visitors(self) -> np.ndarray:
        """Each place's distinct visitors over all time."""
        everywhere = np.arange(len(self.places))
        return self.visitors_before(everywhere, np.full(len(everywhere), NEVER))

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
        place = place.astype(np.int64)
        found = _statistics(self._entries, self._by_area, self._area, self.opened, place, cutoff)
        if self.stands_for is not None:  # Or a place's own weight would show in its area's sum.
            found[:, AREA_VISITORS] += (1 - self.stands_for[place]) * found[:, VISITORS]
        return found

    def weekday_lifts(self, place: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
        """[pair, 7]: its check-ins on each day of the week, from Monday, over their mean.

        One check-in is added to each day, so a little-known place has about 1 for all.
        """
        return _weekday_lifts(self._entries, place.astype(np.int64), cutoff)

    def visits_before(self, place: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
        """The VISITS column of `statistics` alone."""
        return _counter(self._entries, VISITS, place, cutoff)

    def visitors_before(self, place: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
        """The VISITORS column of `statistics` alone."""
        return _counter(self._entries, VISITORS, place, cutoff)

    def sample(
        self, near: np.ndarray, cutoff: np.ndarray, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """Draw negatives [query, count] from the entries before `cutoff` that have a new visitor.

        Half come from anywhere, and half from the cell of the place `near` [query].
        """
        shares = random.random((len(near), count))
        drawn = self._everywhere.draw(np.zeros_like(near), cutoff, shares)
        area = self._area[near]
        some = self._by_area.span(area, cutoff)[1] > 0
        drawn[some, ::2] = self._by_area.draw(area[some], cutoff[some], shares[some, ::2])
        return drawn

    def chance(self, near: np.ndarray, cutoff: np.ndarray, place: np.ndarray) -> np.ndarray:
        """How likely one draw of `sample` is to give each `place` [query, any].

        That is over all samples of places, so it does not tell which ones `stands_for` favours.
        """
        everywhere = self._everywhere.span(np.zeros_like(near), cutoff)[1][:, None]
        nearby = self._by_area.span(self._area[near], cutoff)[1][:, None]
        entries = _count_before(*self._by_place, place.ravel(), cutoff.repeat(place.shape[1]))
        is_near = self._area[place] == self._area[near, None]
        wide = 1 / everywhere
        each = (wide + np.where(nearby > 0, is_near / np.maximum(nearby, 1), wide)) / 2
        return entries.reshape(place.shape) * each

    @cached_property
    def _area(self) -> np.ndarray:
        return np.ascontiguousarray(self.places.cells[:, NEIGHBOURHOOD])

    @cached_property
    def _entries(self) -> _Entries:
        return _Entries(_starts_of(self.place, len(self.places)), self.time, self.row, self.totals)

    def _with_new_visitors(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries in which some user's first check-in at the place is, and how many are."""
        visitors = self.totals[self.row, VISITORS]
        visitors[1:] -= np.where(self.place[1:] == self.place[:-1], visitors[:-1], 0)
        if self.stands_for is not None:
            visitors *= self.stands_for[self.place]
        at = np.flatnonzero(visitors)
        return at, visitors[at].astype(np.int32)

    @cached_property
    def _by_place(self) -> tuple[np.ndarray, np.ndarray]:
        at, _ = self._with_new_visitors()
        return _starts_of(self.place[at], len(self.places)), self.time[at]

    @cached_property
    def _everywhere(self) -> _Pool:
        return self._pool(np.zeros_like(self._area))

    @cached_property
    def _by_area(self) -> _Pool:
        return self._pool(self._area)

    def _pool(self, cell: np.ndarray) -> _Pool:
        at, visitors = self._with_new_visitors()
        order = by_place_and_time(cell[self.place[at]], self.time[at])
        at = at[order]
        place = self.place[at]
        entries = np.ones_like(place) if self.stands_for is None else self.stands_for[place]
        before = (np.insert(n, 0, 0).cumsum(dtype=np.uint32) for n in (entries, visitors[order]))
        return _Pool(_starts_of(cell[place], cell.max() + 1), self.time[at], place, *before)


def count_places(histories: Histories, cutoffs: Cutoffs | None) -> list[Any]:
    """The `Count` from whose pieces the statistics are made."""
    return [FirstVisits.of(histories), FirstMoves.of(histories), *Tally.of(histories, cutoffs)]


def appeal_of(statistics: np.ndarray) -> np.ndarray:
    """About how many new visitors each place has had lately, from its statistics [..., NAMES]."""
    return statistics[..., COLUMN.trend_60_days] + OLD_VISITOR_WEIGHT * statistics[..., VISITORS]


def _running_totals(tally: Tally) -> tuple[np.ndarray, np.ndarray]:
    """Rows of totals, and [entry] its row. The tally's counts are overwritten.

    Most places have only one check-in. Its counters are each 0 or 1, so many can share a row.
    """
    _accumulate(tally.place, tally.time, tally.counts)
    kind = -1 - np.arange(len(tally))
    is_lone = tally.counts[:, VISITS] == 1
    kind[is_lone] = tally.counts[is_lone].astype(np.int32) @ 2 ** np.arange(len(DECAY_DAYS))
    row, _ = pd.factorize(kind)
    return tally.counts[~pd.Index(row).duplicated()], row


def _starts_of(place: np.ndarray, places: int) -> np.ndarray:
    """[place + 1] Where each place begins among sorted entries."""
    return np.searchsorted(place, np.arange(places + 1, dtype=place.dtype)).astype(np.int32)


@kernel(nogil=True)
def _accumulate(place: np.ndarray, time: np.ndarray, counts: np.ndarray) -> None:
    """Turn each entry's own counts into its place's running totals."""
    for row in range(1, len(place)):
        if place[row] == place[row - 1]:
            for column in range(len(DECAY_DAYS)):
                earlier = np.float64(counts[row - 1, column])
                if DECAY_DAYS[column] < np.inf:
                    earlier *= np.exp((time[row - 1] - time[row]) / DAY / DECAY_DAYS[column])
                counts[row, column] += earlier


@kernel(nogil=True)
def _count_before(
    starts: np.ndarray, time: np.ndarray, group: np.ndarray, cutoff: np.ndarray
) -> np.ndarray:
    counts = np.empty(len(group), np.int64)
    for pair in range(len(group)):
        counts[pair] = end_before(starts, time, group[pair], cutoff[pair]) - starts[group[pair]]
    return counts


@kernel(nogil=True)
def _counter(entries: _Entries, column: int, place: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
    starts, time, row, totals = entries
    counts = np.zeros(len(place), np.int32)
    for pair, here in enumerate(place):
        end = end_before(starts, time, here, cutoff[pair])
        if end > starts[here]:
            counts[pair] = totals[row[end - 1], column]
    return counts


@kernel(nogil=True)
def _statistics(
    entries: _Entries,
    by_area: _Pool,
    area: np.ndarray,
    opened: np.ndarray,
    place: np.ndarray,
    cutoff: np.ndarray,
) -> np.ndarray:
    starts, time, row_of, totals = entries
    area_starts, area_time, _, _, area_visitors = by_area
    out = np.zeros((len(place), STATISTICS), np.float32)
    for pair in range(len(place)):
        here = place[pair]
        now = cutoff[pair]
        end = end_before(area_starts, area_time, area[here], now)
        out[pair, AREA_VISITORS] = area_visitors[end] - area_visitors[area_starts[area[here]]]
        entry = end_before(starts, time, here, now) - 1
        if entry >= starts[here]:
            idle = np.float32((now - time[entry]) / DAY)
            row = row_of[entry]
            for column in range(MONDAY):
                out[pair, column] = totals[row, column]
                if DECAY_DAYS[column] < np.inf:  # The limit avoids slow, subnormal numbers.
                    out[pair, column] *= np.exp(-np.minimum(idle / DECAY_DAYS[column], 50))
            out[pair, AGE_DAYS] = (now - opened[here]) / DAY
            out[pair, IDLE_DAYS] = idle
    return out


@kernel(nogil=True)
def _weekday_lifts(entries: _Entries, place: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
    starts, time, row_of, totals = entries
    out = np.ones((len(place), 7), np.float32)
    for pair in range(len(place)):
        entry = end_before(starts, time, place[pair], cutoff[pair]) - 1
        if entry >= starts[place[pair]]:
            counts = totals[row_of[entry]]
            for day in range(7):
                out[pair, day] = (counts[MONDAY + day] + 1) / (counts[VISITS] / 7 + 1)
    return out
