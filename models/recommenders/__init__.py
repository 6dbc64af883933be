"""Whole models. Here is the interface that every one has, and the scores that it returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from torch import Tensor

from models.data.histories import Histories
from models.data.queries import Queries, Task
from models.features.place_statistics import PlaceStatistics
from models.moves.network import MoveRanker

PAIRS_AT_ONCE = 500_000  # queries × places: bounds the memory of scoring
# The least size of a block, since a thinner matrix product is slow. Blocks are multiples of it,
# so that the six queries of a user's tables stay together.
FEWEST_QUERIES = 24


@dataclass(frozen=True)
class Scores:
    """Scores for a block of queries, higher first. A place with no score has -inf.

    The first columns are the catalogue that was asked for. Those after it are each query's revisit
    candidates, in the catalogue or not. No place has a score in both.
    """

    queries: np.ndarray  # positions among the queries that were asked
    values: Tensor  # [query, catalogue + revisits], on the CPU
    catalogue: np.ndarray  # places, sorted
    revisits: np.ndarray  # [query, revisits]: places, padded with -1
    retrieved: int = 0  # This many first columns of `revisits` are unvisited places of a shortlist.

    def places(self, columns: np.ndarray) -> np.ndarray:
        """The places in `columns` [query, any number]."""
        size = len(self.catalogue)
        found = np.empty(columns.shape, np.int64)
        is_revisit = columns >= size
        found[~is_revisit] = self.catalogue[columns[~is_revisit]]
        found[is_revisit] = self.revisits[np.nonzero(is_revisit)[0], columns[is_revisit] - size]
        return found

    def find(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The positions in `places` of those that the catalogue has, and their columns."""
        column = np.searchsorted(self.catalogue, places)
        at = np.flatnonzero(column < len(self.catalogue))
        at = at[self.catalogue[column[at]] == places[at]]
        return at, column[at]


class Recommender(Protocol):
    """A trained network or a heuristic."""

    # Whether it scores a user's own places apart, so that they need not be in the catalogue.
    adds_revisits: ClassVar[bool] = True
    # Whether its scores are log-probabilities. Otherwise they only put places in order.
    gives_probabilities: ClassVar[bool] = True
    task: Task = Task()
    moves: MoveRanker | None = None  # the ranker of `after`, which only a nightly ranker gets

    def settle_on(self, device: str) -> None:
        """Make ready to score many users on that device. No weight may then change."""
        return

    def has_finite_weights(self) -> bool:
        return True

    def score_all(
        self,
        histories: Histories,
        place_stats: PlaceStatistics,
        queries: Queries,
        catalogue: np.ndarray,
    ) -> Iterator[Scores]:
        """Score every query once, in blocks of any order.

        Args:
            histories: The check-ins that the queries' steps refer to.
            place_stats: What is known about the places from all users.
            queries: What to predict.
            catalogue: The places to score, sorted. A model may add the user's own places.
        """

    def score_shortlist(
        self,
        histories: Histories,
        place_stats: PlaceStatistics,
        queries: Queries,
        catalogue: np.ndarray,
        k: int,
    ) -> Iterator[Scores]:
        """As `score_all`, but it may leave out places unlikely to be in a query's top k."""
        return self.score_all(histories, place_stats, queries, catalogue)


def blocks(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """Cut `rows` so that a block of `width` columns stays small."""
    size = FEWEST_QUERIES * max(1, PAIRS_AT_ONCE // max(width, 500) // FEWEST_QUERIES)
    for begin in range(0, len(rows), size):
        yield rows[begin : begin + size]
