"""The paper's baselines with a pairwise (BPR) loss.

FPMC-LR (Cheng et al., 2013) is a factorised Markov chain, kept to the user's region. PRME-G (Feng
et al., 2015) has distances in two learned spaces, stretched by real distance. ST-RNN (Liu et al.,
2016) has transition matrices that depend on time and distance.
"""

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from models.data.batches import Batch
from models.data.geography import arc_km, distance_km
from models.data.histories import HOUR, Histories
from models.data.queries import Queries, Task
from models.features.corpus import Corpus, Vocabulary
from models.nn import EmbeddingTable, Parts
from models.paper.k_core import KCoreNetwork
from models.settings import ModelSettings

NEGATIVES = 128  # shared by a batch
REGION_KM = 40.0
OUTSIDE = -1000.0  # puts every place of the region first
ALPHA = 0.2
SESSION_HOURS = 6
WINDOW_HOURS = 6
MOST_VISITS = 6
HOUR_EDGES = (0, 1, WINDOW_HOURS)
KM_EDGES = (0, 1, 20)
DEPTH = 4  # windows that the recurrence reaches back; through a σ, little comes from further


class PairwiseNetwork(KCoreNetwork):
    """Learns to put the target above each of a batch's negatives, drawn evenly from all places."""

    @abstractmethod
    def compare(
        self, corpus: Corpus, queries: Queries, states: Tensor, tokens: np.ndarray
    ) -> Tensor:
        """Scores [query, candidate] of `tokens`, which is [1, candidate] or [query, 1]."""

    def negatives(
        self, corpus: Corpus, queries: Queries, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """One row of tokens, and [query, negative] whether each counts for each query."""
        tokens = 1 + random.integers(len(self.vocabulary.places), size=(1, NEGATIVES))
        return tokens, np.ones((len(queries), NEGATIVES), bool)

    def forward(self, corpus: Corpus, batch: Batch, random: np.random.Generator) -> Tensor:
        queries = batch.queries
        target = corpus.token[batch.target, None]
        tokens, counts = self.negatives(corpus, queries, random)
        states = self.states(corpus, queries)
        right, wrong = (self.compare(corpus, queries, states, each) for each in (target, tokens))
        counts &= tokens != target
        return softplus(wrong - right).where(self.tensor(counts), 0).sum() / max(
            int(counts.sum()), 1
        )

    def logits(self, corpus: Corpus, queries: Queries, states: Tensor) -> Tensor:
        return self.compare(corpus, queries, states, np.arange(len(corpus.points))[None])

    def users(self, corpus: Corpus, queries: Queries) -> Tensor:
        """Rows of a table of users; 0 for one that training never saw."""
        user = corpus.histories.user[queries.step]
        return self.tensor(np.where(user < self.vocabulary.users, user + 1, 0))


def dot(states: Tensor, vectors: Tensor) -> Tensor:
    """Dot products [query, candidate] of [query, size] with [1 or query, candidate, size]."""
    return states @ vectors[0].T if len(vectors) == 1 else torch.sum(states[:, None] * vectors, 2)


def km_from_last(corpus: Corpus, queries: Queries, tokens: np.ndarray) -> np.ndarray:
    """[query, candidate]: km from the user's latest check-in; 0 where a location is unknown."""
    last = corpus.points[corpus.visited(queries.step)]
    there = corpus.points[tokens]
    chord = torch.cdist(
        torch.from_numpy(last[:, None] if len(there) > 1 else last[None]), torch.from_numpy(there)
    ).reshape(len(queries), -1)
    return arc_km(chord.nan_to_num().float().numpy())


class FpmcLr(PairwiseNetwork):
    """⟨user, a⟩ + ⟨last place, b⟩, where a and b are the halves of a candidate's vector."""

    def __init__(self, settings: ModelSettings, vocabulary: Vocabulary, task: Task) -> None:
        super().__init__(settings, vocabulary, task)
        size = settings.sizes[0]
        places = len(vocabulary.places)
        self.user = EmbeddingTable(vocabulary.users, size, 0.02)
        self.last = EmbeddingTable(places, size, 0.02)
        self.candidate = EmbeddingTable(places, 2 * size, 0.02)
        self.dropout = torch.nn.Dropout(settings.dropout)

    def stored_parts(self) -> Parts:
        return {"user": self.user, "last": self.last, "candidate": self.candidate}

    def states(self, corpus: Corpus, queries: Queries) -> Tensor:
        last = self.last(self.tensor(corpus.visited(queries.step)))
        return self.dropout(torch.cat([self.user(self.users(corpus, queries)), last], 1))

    def compare(
        self, corpus: Corpus, queries: Queries, states: Tensor, tokens: np.ndarray
    ) -> Tensor:
        return dot(states, self.candidate(self.tensor(tokens)))

    def negatives(
        self, corpus: Corpus, queries: Queries, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Half are drawn near the batch's check-ins, so that no query's region is left empty."""
        tokens, _ = super().negatives(corpus, queries, random)
        near = corpus.visited(random.choice(queries.step, NEGATIVES // 2))
        tokens[0, : len(near)] = corpus.sampler.nearby(near, random)
        return tokens, km_from_last(corpus, queries, tokens) <= REGION_KM

    def logits(self, corpus: Corpus, queries: Queries, states: Tensor) -> Tensor:
        km = km_from_last(corpus, queries, np.arange(len(corpus.points))[None])
        logits = super().logits(corpus, queries, states)
        return torch.where(self.tensor(km > REGION_KM), logits + OUTSIDE, logits)


class PrmeG(PairwiseNetwork):
    """Ranks by nearness to the user and to the last place, or after a long gap by the user alone.

    The gap is known only with a query time. Without one, the last place always counts.
    """

    def __init__(self, settings: ModelSettings, vocabulary: Vocabulary, task: Task) -> None:
        super().__init__(settings, vocabulary, task)
        size = settings.sizes[0]
        places = len(vocabulary.places)
        self.user = EmbeddingTable(vocabulary.users, size, 0.02)
        self.preference = EmbeddingTable(places, size, 0.02)
        self.sequence = EmbeddingTable(places, size, 0.02)

    def stored_parts(self) -> Parts:
        return {"user": self.user, "preference": self.preference, "sequence": self.sequence}

    def states(self, corpus: Corpus, queries: Queries) -> Tensor:
        last = self.sequence(self.tensor(corpus.visited(queries.step)))
        return torch.cat([self.user(self.users(corpus, queries)), last], 1)

    def compare(
        self, corpus: Corpus, queries: Queries, states: Tensor, tokens: np.ndarray
    ) -> Tensor:
        user, last = states.chunk(2, 1)
        taste = _squared_distance(user, self.preference(self.tensor(tokens)))
        step = _squared_distance(last, self.sequence(self.tensor(tokens)))
        stretch = self.tensor((1 + km_from_last(corpus, queries, tokens)) ** 0.25)
        is_recent = queries.time - corpus.histories.time[queries.step] <= SESSION_HOURS * HOUR
        both = stretch * (ALPHA * taste + (1 - ALPHA) * step)
        return -torch.where(self.tensor(is_recent[:, None]), both, taste)


def _squared_distance(points: Tensor, others: Tensor) -> Tensor:
    return points.square().sum(1, keepdim=True) - 2 * dot(points, others) + others.square().sum(2)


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
