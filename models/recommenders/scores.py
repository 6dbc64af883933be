"""What every model gives back, and the one interface behind which they all stand."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from models.data.histories import Histories
from models.data.queries import Queries
from models.features.place_statistics import PlaceStatistics

PAIRS_AT_ONCE = 500_000  # queries × places: bounds the memory of scoring
# In a block, however large the catalogue: a thinner product is slow. Blocks are multiples of it,
# so that the six questions of a user's tables stay together.
FEWEST_QUERIES = 24


@dataclass(frozen=True)
class Scores:
    """Scores for a block of queries, higher first. A place with no score has -inf.

    The first columns are the catalogue that was asked for. Those after it are each user's own
    places, in the catalogue or not. No place has a score in both.
    """

    queries: np.ndarray  # positions among the queries that were asked
    values: Tensor  # [query, catalogue + own], on the CPU
    catalogue: np.ndarray
    revisits: np.ndarray  # [query, own]; -1 pads

    def places(self, columns: np.ndarray) -> np.ndarray:
        """The places in `columns` [query, any number]."""
        size, found = len(self.catalogue), np.empty(columns.shape, np.int64)
        is_own = columns >= size
        found[~is_own] = self.catalogue[columns[~is_own]]
        found[is_own] = self.revisits[np.nonzero(is_own)[0], columns[is_own] - size]
        return found

    def find(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions in `places` of those that the catalogue has, and their columns."""
        column = np.searchsorted(self.catalogue, places)
        at = np.flatnonzero(column < len(self.catalogue))
        at = at[self.catalogue[column[at]] == places[at]]
        return at, column[at]


class Recommender(Protocol):
    """A trained network or a counting rule."""

    def scores(
        self,
        histories: Histories,
        place_stats: PlaceStatistics,
        queries: Queries,
        catalogue: np.ndarray,
    ) -> Iterator[Scores]:
        """Score every query once, in blocks of any order. `catalogue` is sorted."""


def blocks(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """Cut `rows` so that a block of `width` columns stays small."""
    size = FEWEST_QUERIES * max(1, PAIRS_AT_ONCE // max(width, 500) // FEWEST_QUERIES)
    for begin in range(0, len(rows), size):
        yield rows[begin : begin + size]
