"""Scoring moves, with a trained network or with the counting rule alone."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from models.data.histories import Histories
from models.moves.counting import count
from models.moves.features import describe
from models.moves.network import NEAR, MoveNetwork
from models.moves.queries import MoveQueries
from models.moves.snapshot import Snapshot

CANDIDATES = 30  # of the counting rule, which the network puts in order
CANDIDATES_AT_ONCE = 80_000  # bounds the memory of scoring


@dataclass(frozen=True)
class MoveScores:
    """The scores of a block of queries.

    Attributes:
        queries: Their positions among those that were asked.
        place: [query, candidate], padded with -1.
        log_p: [query, candidate], -inf for the padding.
        by_hour: [query, candidate, part] Each time's probability over that one.
    """

    queries: np.ndarray
    place: np.ndarray
    log_p: np.ndarray
    by_hour: np.ndarray


@dataclass(frozen=True)
class MoveRanker:
    """A user's scores for "anywhere else" and a place's for anyone are made to be added up.

    Attributes:
        network: None for the counting rule.
    """

    network: MoveNetwork | None = None

    @property
    def near(self) -> tuple[float, ...]:
        """The `km` and the `scale` by which the lookup weighs a list for "anywhere else"."""
        found = self.network.near().tolist() if self.network else NEAR
        return tuple(float(f"{value:.3g}") for value in found)

    def scores(
        self, snapshot: Snapshot, histories: Histories, queries: MoveQueries, k: int
    ) -> Iterator[MoveScores]:
        """Score enough candidates for lists of k places. A user's queries should be together."""
        depth = max(CANDIDATES, k + 1)
        size = max(1, CANDIDATES_AT_ONCE // depth)
        for begin in range(0, len(queries), size):
            block = np.arange(begin, min(begin + size, len(queries)))
            candidates = count(snapshot, histories, queries[block], depth)
            by_hour = np.ones((*candidates.place.shape, 1), np.float32)
            if self.network is None:
                log_p = candidates.log_share
            else:
                inputs = describe(snapshot, histories, queries[block], candidates)
                with torch.no_grad():
                    found = self.network(queries.kind, inputs)[:, 1:]
                log_p = found[..., 0].contiguous().numpy()
                if queries.time is not None:
                    by_hour = (found[..., 1:] - found[..., :1]).exp_().nan_to_num_(1).numpy()
            yield MoveScores(block, candidates.place, log_p, by_hour)


COUNTING_RULE = MoveRanker()
