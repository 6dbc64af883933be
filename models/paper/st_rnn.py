"""ST-RNN (Liu et al., 2016): transition matrices that depend on time and distance."""

import numpy as np
import torch
from torch import Tensor, nn

from models.data.geography import distance_km
from models.data.histories import HOUR, Histories
from models.data.queries import Queries, Task
from models.features.corpus import Corpus, Vocabulary
from models.nn.layers import EmbeddingTable, Parts
from models.paper.pairwise import PairwiseNetwork, dot
from models.settings import ModelSettings

WINDOW_HOURS = 6
MOST_VISITS = 6
HOUR_EDGES = (0, 1, WINDOW_HOURS)
KM_EDGES = (0, 1, 20)
DEPTH = 4  # windows that the recurrence reaches back; through a σ, little comes from further


class StRnn(PairwiseNetwork):
    """h = σ(Σ S(d)·T(Δt)·q + C·h of the window before), and the score is (h + user)·q."""

    def __init__(self, settings: ModelSettings, vocabulary: Vocabulary, task: Task) -> None:
        super().__init__(settings, vocabulary, task)
        size = settings.sizes[0]
        self.q = EmbeddingTable(len(vocabulary.places), size, 0.05)
        self.user = EmbeddingTable(vocabulary.users, size, 0.02)
        self.T = nn.Parameter(torch.eye(size).repeat(1, len(HOUR_EDGES)))
        self.S = nn.Parameter(torch.eye(size).repeat(1, len(KM_EDGES)))
        self.C = nn.Linear(size, size, bias=False)
        self.dropout = nn.Dropout(settings.dropout)

    def stored_parts(self) -> Parts:
        return {"q": self.q, "user": self.user, "T": self.T, "S": self.S, "C": self.C}

    def states(self, corpus: Corpus, queries: Queries) -> Tensor:
        histories = corpus.histories
        ends = [queries.step]
        exists = [np.ones(len(queries), bool)]
        for _ in range(DEPTH - 1):
            before = ends[-1] - _window(histories, ends[-1])[1].sum(1)
            exists.append(exists[-1] & (before >= histories.start[queries.step]))
            ends.append(np.where(exists[-1], before, queries.step))
        rows, position = np.unique(ends, return_inverse=True)
        drive = self._drive(corpus, rows).index_select(0, self.tensor(position.ravel()))
        h = torch.zeros(len(queries), drive.shape[1], device=self.device)
        for sums, there in reversed(list(zip(drive.chunk(DEPTH), exists, strict=True))):
            # Centred on 0: a state near ½ in every unit drowns the signal, and learns very slowly.
            h = (2 * torch.sigmoid(sums + self.C(h)) - 1).where(self.tensor(there[:, None]), 0)
        return self.dropout(h + self.user(self.users(corpus, queries)))

    def compare(
        self, corpus: Corpus, queries: Queries, states: Tensor, tokens: np.ndarray
    ) -> Tensor:
        return dot(states, self.q(self.tensor(tokens)))

    def _drive(self, corpus: Corpus, ends: np.ndarray) -> Tensor:
        """Σ S(d)·T(Δt)·q over the window that ends at each row."""
        rows, inside = _window(corpus.histories, ends)
        window = np.nonzero(inside)[0]
        rows = rows[inside]
        time = corpus.histories.time
        km = distance_km(*(corpus.points[corpus.visited(at)] for at in (rows, ends[window])))
        q = self.q(self.tensor(corpus.visited(rows)))
        q = self._between(self.T, HOUR_EDGES, (time[ends[window]] - time[rows]) / HOUR, q)
        q = self._between(self.S, KM_EDGES, np.nan_to_num(km), q)
        return q.new_zeros(len(ends), q.shape[1]).index_add(0, self.tensor(window), q)

    def _between(
        self, matrices: Tensor, edges: tuple[int, ...], at: np.ndarray, q: Tensor
    ) -> Tensor:
        """Apply to each q the matrix interpolated linearly between those at the bin's edges."""
        shares = np.stack([np.interp(at, edges, one) for one in np.eye(len(edges))], 1, dtype="f4")
        return ((q @ matrices).view(len(q), len(edges), -1) * self.tensor(shares[..., None])).sum(1)


def _window(histories: Histories, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = ends[:, None] - np.arange(MOST_VISITS)
    is_own = rows >= histories.start[ends, None]
    rows = np.maximum(rows, 0)
    return rows, is_own & (histories.time[ends, None] - histories.time[rows] <= WINDOW_HOURS * HOUR)
