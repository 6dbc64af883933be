"""Retrieval: the explore candidates that are worth ranking for a user, from a large catalogue.

They come from the votes of neighbours, from around the user's places, and from what is popular
everywhere. A random sample stands in for all other places, so that scores stay probabilities.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from models.data.histories import Histories, HistoryArrays, Places
from models.features.neighbours import Votes
from models.features.revisit import OwnPlaces, RevisitCandidates
from models.kernels import kernel, place_amounts

LARGEST_EXACT = 12_000  # A catalogue of up to this many places is quicker to score whole.
VOTED = 150
NEAREST = 40
POPULAR = 100
SAMPLED = 64
# For each size of grid cell: how many of the user's cells, and how many places of each.
CELLS = np.array([(16, 6), (10, 20), (3, 40)])
HERE_FIRST = 100  # This is added to the familiarity of the cell that the user is in.
SHORTLIST = VOTED + 2 * NEAREST + POPULAR + int(CELLS.prod(1).sum())


class Shortlists(NamedTuple):
    """Unvisited places, as positions in the catalogue. The last `SAMPLED` are the sample."""

    column: np.ndarray  # [user, candidate]
    log_weight: np.ndarray  # 0; -inf for padding; in the sample, how many places each stands for


class _Index(NamedTuple):
    column_of: np.ndarray  # [place]: its position in the catalogue, or -1
    cells: np.ndarray  # [place, size]
    cell_starts: np.ndarray  # [size, cell + 1]
    by_cell: np.ndarray  # [size, position]: by cell, and most appealing first
    popular: np.ndarray
    sample: np.ndarray
    sample_log_weight: np.ndarray


@dataclass(frozen=True)
class Retriever:
    """The indexes of one catalogue at one cutoff. They refer to places by their position in it."""

    places: Places
    index: _Index
    located: np.ndarray
    tree: KDTree  # of the `located`

    @staticmethod
    def of(places: Places, catalogue: np.ndarray, appeal: np.ndarray) -> "Retriever":
        """Index a catalogue. `appeal` [position] is how likely anyone is to try each place."""
        column_of = np.full(len(places), -1, np.int32)
        column_of[catalogue] = np.arange(len(catalogue))
        best_first = np.argsort(-appeal, kind="stable")
        cells = places.cells[catalogue]
        by_cell = np.stack([best_first[np.argsort(c[best_first], kind="stable")] for c in cells.T])
        every_cell = np.arange(places.cells.max() + 2)
        starts = np.stack([np.searchsorted(np.sort(c), every_cell) for c in cells.T])
        located = np.flatnonzero(cells[:, 0] > 0)
        tree = KDTree(places.points[catalogue[located]], balanced_tree=False)
        chance = appeal / appeal.sum(dtype=np.float64)
        sample = np.searchsorted(np.cumsum(chance), (np.arange(SAMPLED) + 0.5) / SAMPLED)
        log_weight = -np.log(SAMPLED * chance[sample])
        popular = best_first[:POPULAR]
        index = _Index(column_of, places.cells, starts, by_cell, popular, sample, log_weight)
        return Retriever(places, index, located, tree)

    def shortlists(
        self,
        histories: Histories,
        revisits: RevisitCandidates,
        query: np.ndarray,
        step: np.ndarray,
        votes: Votes,
    ) -> Shortlists:
        """The candidates of some queries. The arguments are those of `VisitGraph.votes`."""
        anchors = self.places.points[np.column_stack([histories.place[step], revisits.home[query]])]
        nearest = np.full((len(query), 2, NEAREST), -1)
        known = ~np.isnan(anchors[..., 0])
        if len(self.located) >= NEAREST:
            nearest[known] = self.located[self.tree.query(anchors[known], NEAREST)[1]]
        near = nearest.reshape(len(query), -1)
        scratch = place_amounts(len(self.places))
        return _shortlists(
            self.index, histories.arrays, revisits.own, votes, query, step, near, scratch
        )


@kernel(nogil=True)
def _shortlists(
    index: _Index,
    histories: HistoryArrays,
    own: OwnPlaces,
    votes: Votes,
    queries: np.ndarray,
    steps: np.ndarray,
    nearest: np.ndarray,
    scratch: np.ndarray,
) -> Shortlists:
    column_of, cells, cell_starts, by_cell, popular, sample, sample_log_weight = index
    own_starts, own_place, visits, _ = own
    history = histories.place
    firsts = histories.start[steps]
    shape = len(queries), SHORTLIST + SAMPLED
    column = np.zeros(shape, np.int64)
    log_weight = np.full(shape, -np.inf, np.float32)
    count = np.zeros(len(queries), np.int64)
    # By position in the catalogue: 1 if this query has taken it, and if its user has been there.
    taken = scratch[0]
    visited = scratch[1]

    def take(at: int, positions: np.ndarray, most: int) -> None:
        """Add the first positions that are new to the user, skipping those that are there."""
        for position in positions:
            if most == 0:
                break
            if position >= 0 and not visited[position]:
                most -= 1
                if not taken[position]:
                    taken[position] = 1
                    column[at, count[at]] = position
                    count[at] += 1

    for at, query in enumerate(queries):
        for place in history[firsts[at] : steps[at] + 1]:
            visited[column_of[place]] = 1
        take(at, popular, POPULAR)
        take(at, nearest[at], 2 * NEAREST)
        low = votes.starts[at]
        high = votes.starts[at + 1]
        best_first = np.argsort(-votes.values[low:high].sum(axis=1))
        take(at, column_of[votes.place[low:high][best_first]], VOTED)

        low = own_starts[query]
        high = own_starts[query + 1]
        for size in range(len(CELLS)):
            cell = cells[own_place[low:high], size]
            order = np.argsort(cell)
            familiar = np.zeros(len(cell))
            total = 0.0
            for n, pair in enumerate(order):
                total += 0.3 + min(visits[low + pair], 2)
                if n + 1 == len(order) or cell[order[n + 1]] != cell[pair]:
                    is_here = cell[pair] == cells[history[steps[at]], size]
                    familiar[pair] = total + HERE_FIRST if is_here else total
                    total = 0.0
            for pair in np.argsort(-familiar)[: CELLS[size, 0]]:
                if familiar[pair] > 0:
                    begin = cell_starts[size, cell[pair]]
                    end = cell_starts[size, cell[pair] + 1]
                    take(at, by_cell[size, begin:end], CELLS[size, 1])
        log_weight[at, : count[at]] = 0

        for n, position in enumerate(sample):
            column[at, SHORTLIST + n] = position
            if not (taken[position] or visited[position]):
                log_weight[at, SHORTLIST + n] = sample_log_weight[n]

        for position in column[at, : count[at]]:
            taken[position] = 0
        for place in history[firsts[at] : steps[at] + 1]:
            visited[column_of[place]] = 0
    return Shortlists(column, log_weight)
