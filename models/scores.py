"""What every model gives back, and the one interface behind which they all stand."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from models.crowd import Crowd
from models.histories import Histories
from models.queries import Queries

PAIRS_AT_ONCE = 500_000  # queries × places: bounds the memory of scoring
FEWEST_QUERIES = 24  # in a block, however large the catalogue: a thinner product is slow


@dataclass(frozen=True)
class Scores:
    """Scores for a block of queries, higher first. A place with no score has -inf.

    The first columns are the catalogue that was asked for. Those after it are each user's own
    places, in the catalogue or not. No place has a score in both.
    """

    queries: np.ndarray  # positions among the queries that were asked
    values: Tensor  # [query, catalogue + own], on the CPU
    catalogue: np.ndarray
    own: np.ndarray  # [query, own]; -1 pads

    def places(self, columns: np.ndarray) -> np.ndarray:
        """The places in `columns` [query, any number]."""
        size = len(self.catalogue)
        own = np.take_along_axis(
            np.pad(self.own, ((0, 0), (0, 1))), np.maximum(columns - size, 0), axis=1
        )
        return np.where(
            columns < size, np.append(self.catalogue, 0)[np.minimum(columns, size)], own
        )

    def spread(self, per_place: np.ndarray) -> np.ndarray:
        """A value for each place, laid out like `values`."""
        shared = np.broadcast_to(
            per_place[self.catalogue], (len(self.queries), len(self.catalogue))
        )
        return np.concatenate([shared, per_place[self.own]], axis=1)

    def without(self, banned: np.ndarray) -> "Scores":
        values = self.values.masked_fill(torch.from_numpy(banned), -torch.inf)
        return Scores(self.queries, values, self.catalogue, self.own)


class Recommender(Protocol):
    """A trained network or a counting rule."""

    def scores(
        self, histories: Histories, crowd: Crowd, queries: Queries, catalogue: np.ndarray
    ) -> Iterator[Scores]:
        """Score every query once, in blocks of any order. `catalogue` is sorted."""


def blocks(rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """Cut `rows` so that a block of `width` columns stays small."""
    size = max(FEWEST_QUERIES, PAIRS_AT_ONCE // max(width, 500))
    for begin in range(0, len(rows), size):
        yield rows[begin : begin + size]
