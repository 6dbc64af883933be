"""FPMC-LR (Cheng et al., 2013): a factorised Markov chain, kept to the user's region."""

import numpy as np
import torch
from torch import Tensor

from models.data.queries import Queries, Task
from models.data.vocabulary import Vocabulary
from models.features.corpus import Corpus
from models.nn.embeddings import EmbeddingTable
from models.nn.storage import Parts
from models.paper.baselines.pairwise import NEGATIVES, PairwiseNetwork, dot, km_from_last
from models.settings import ModelSettings

REGION_KM = 40.0
OUTSIDE = -1000.0  # puts every place of the region first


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
