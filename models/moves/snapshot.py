"""The city as it stood on one night: its places, and the moves that enough people had made."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from models.features.place_statistics import PlaceStatistics, appeal_of
from models.moves.padded import NO_PLACE, at_entries, padded_entries

WELL_KNOWN_SHARE = 0.1  # of the places, by their appeal


@dataclass(frozen=True)
class Snapshot:
    """All that a list may know of other people. Nothing from `cutoff` on is counted.

    Attributes:
        cutoff: An epoch second at which `place_stats` may be asked.
        is_open: [place] Whether it may be listed for someone who has been there.
        is_offered: [place] Whether it may be listed for anyone.
        fewest_people: A move that fewer people have made counts as if nobody had made it.
    """

    place_stats: PlaceStatistics
    cutoff: int
    is_open: np.ndarray
    is_offered: np.ndarray
    fewest_people: int

    @cached_property
    def common_moves(self) -> sparse.csr_array:
        """[origin, destination]: how many people have made each move, or 0 if too few have."""
        people = self.place_stats.moves.people(len(self.is_open), self.cutoff)
        people.data[people.data < self.fewest_people] = 0
        people.eliminate_zeros()
        return people

    def statistics(self, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The statistics of the distinct ones of some places, and the row of each place there."""
        row, distinct = pd.factorize(place.ravel())
        cutoff = np.full(len(distinct), self.cutoff)
        return self.place_stats.statistics(distinct.clip(0), cutoff), row.reshape(place.shape)

    @cached_property
    def appeal(self) -> np.ndarray:
        """[place]: about how many new visitors it has had lately; 0 if it is not offered."""
        offered = np.flatnonzero(self.is_offered)
        counts = self.place_stats.statistics(offered, np.full(len(offered), self.cutoff))
        appeal = np.zeros(len(self.is_offered), np.float32)
        appeal[offered] = appeal_of(counts)
        return appeal

    def around(self, origin: np.ndarray, count: int) -> np.ndarray:
        """[origin, any]: the nearest offered places, well-known ones near by, and the best known.

        A place may be in a row twice.
        """
        best_known = self._by_appeal[: count // 2]
        return np.hstack(
            [
                self._everything.nearest(origin, count),
                self._well_known.nearest(origin, count // 2),
                np.broadcast_to(best_known, (len(origin), len(best_known))),
            ]
        )

    def destinations(self, origin: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """[origin, count]: the offered places that most people have moved on to, and how many."""
        starts, place, people = self._by_people
        entry = padded_entries(starts, origin, count)
        return at_entries(place, entry, NO_PLACE), at_entries(people, entry)

    @cached_property
    def _by_people(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        moves = self.common_moves.tocoo()
        order = np.lexsort((-moves.data, moves.row))
        order = order[self.is_offered[moves.col[order]]]
        starts = np.searchsorted(moves.row[order], np.arange(len(self.is_offered) + 1))
        return starts, moves.col[order].astype(np.int64), moves.data[order]

    @cached_property
    def _by_appeal(self) -> np.ndarray:
        offered = np.flatnonzero(self.is_offered)
        return offered[np.argsort(-self.appeal[offered], kind="stable")]

    @cached_property
    def _everything(self) -> "_Map":
        return _Map(self.place_stats.places.points, self._by_appeal)

    @cached_property
    def _well_known(self) -> "_Map":
        count = int(WELL_KNOWN_SHARE * len(self._by_appeal))
        return _Map(self.place_stats.places.points, self._by_appeal[:count])


class _Map:
    """Finds the nearest of some places. `points` has the locations of all places."""

    def __init__(self, points: np.ndarray, place: np.ndarray) -> None:
        self._points = points
        self._located = place[~np.isnan(points[place, 0])]
        self._tree = KDTree(points[self._located], balanced_tree=False)

    def nearest(self, origin: np.ndarray, count: int) -> np.ndarray:
        """[origin, at most count]. An origin with no location has none."""
        found = np.full((len(origin), min(count, len(self._located))), NO_PLACE)
        is_located = ~np.isnan(self._points[origin, 0])
        if found.size and is_located.any():
            ranks = range(1, found.shape[1] + 1)
            _, at = self._tree.query(self._points[origin[is_located]], ranks)
            found[is_located] = self._located[at]
        return found
