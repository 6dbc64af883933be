"""What the models with a pairwise (BPR) loss share."""

from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from models.data.batches import Batch
from models.data.geography import arc_km
from models.data.queries import Queries
from models.features.corpus import Corpus
from models.paper.k_core import KCoreNetwork

NEGATIVES = 128  # shared by a batch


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
