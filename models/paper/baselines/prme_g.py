"""PRME-G (Feng et al., 2015): distances in two learned spaces, stretched by real distance."""

import numpy as np
import torch
from torch import Tensor

from models.data.histories import HOUR
from models.data.queries import Queries, Task
from models.data.vocabulary import Vocabulary
from models.features.corpus import Corpus
from models.nn.embeddings import EmbeddingTable
from models.nn.storage import Parts
from models.paper.baselines.pairwise import PairwiseNetwork, dot, km_from_last
from models.settings import ModelSettings

ALPHA = 0.2
SESSION_HOURS = 6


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
