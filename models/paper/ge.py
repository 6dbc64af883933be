"""GE (Xie et al., 2016): places, regions, hours and words embedded in one space."""

import re
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from models.data.batches import Batch
from models.data.histories import DAY, HOUR
from models.data.queries import Queries, Task
from models.features.corpus import Corpus, Vocabulary
from models.nn import EmbeddingTable, Parts
from models.paper.k_core import KCoreNetwork
from models.settings import ModelSettings

NEGATIVES = 5
LOOK_BACK = 30
LINK_DAYS = 25
DECAY_DAYS = 10.0
REGION_GRID = 1


class GraphEmbedding(KCoreNetwork):
    """Trained on four graphs. Each check-in gives one edge of each, so edges count by weight."""

    def __init__(self, settings: ModelSettings, vocabulary: Vocabulary, task: Task) -> None:
        super().__init__(settings, vocabulary, task)
        size = settings.sizes[0]
        places = len(vocabulary.places)
        self.place = EmbeddingTable(places, size, 0.02)
        self.region = EmbeddingTable(places, size, 0.02)
        self.hour = EmbeddingTable(24, size, 0.02)
        self.word = EmbeddingTable(int(self._words.max()), size, 0.02)

    def stored_parts(self) -> Parts:
        return {"place": self.place, "region": self.region, "hour": self.hour, "word": self.word}

    def forward(self, corpus: Corpus, batch: Batch, random: np.random.Generator) -> Tensor:
        histories = corpus.histories
        step = batch.queries.step
        earlier = step - (random.geometric(0.1, len(step)) - 1) % (step - histories.start[step] + 1)
        is_linked = histories.time[step + 1] - histories.time[earlier] <= LINK_DAYS * DAY
        words = self._words[corpus.category[batch.target]]
        word = words[np.arange(len(step)), random.integers(np.maximum((words > 0).sum(1), 1))]
        others = torch.stack(
            [
                self.place(self.tensor(np.where(is_linked, corpus.visited(earlier), 0))),
                self.region(self.tensor(self._regions(corpus)[batch.target])),
                self.hour(self.tensor(_hour(histories.local_time[step + 1]))),
                self.word(self.tensor(word)),
            ],
            1,
        )
        negatives = corpus.sampler.frequent((len(step), NEGATIVES), random)
        places = self.place(self.tensor(np.column_stack([corpus.token[batch.target], negatives])))
        products = others @ places.mT
        return (softplus(-products[..., 0]) + softplus(products[..., 1:]).sum(2)).mean()

    def states(self, corpus: Corpus, queries: Queries) -> Tensor:
        """The time-decayed mean of the visited places, plus the region and the hour."""
        histories = corpus.histories
        step = queries.step
        rows = step[:, None] - np.arange(LOOK_BACK)
        is_own = rows >= histories.start[step, None]
        rows = np.maximum(rows, 0)
        days = np.where(is_own, (histories.time[step, None] - histories.time[rows]) / DAY, np.inf)
        weight = np.exp(-days / DECAY_DAYS, dtype=np.float32)
        visited = self.place(self.tensor(corpus.visited(rows)))
        taste = (self.tensor(weight / weight.sum(1, keepdims=True))[:, None] @ visited)[:, 0]
        region = self.region(self.tensor(self._regions(corpus)[histories.place[step]]))
        return (
            taste
            + region
            + self.hour(self.tensor(_hour(queries.time + histories.utc_offset[step])))
        )

    def logits(self, corpus: Corpus, queries: Queries, states: Tensor) -> Tensor:
        return states @ self.place.weight.T

    def _regions(self, corpus: Corpus) -> np.ndarray:
        """Each place's region, under the highest token in it."""
        cell = corpus.histories.places.cells[:, REGION_GRID]
        highest = np.zeros(cell.max() + 1, np.int64)
        np.maximum.at(highest, cell, corpus.token)
        return highest[cell]

    @cached_property
    def _words(self) -> np.ndarray:
        """[category, word], numbered from 1 and padded with 0."""
        number: dict[str, int] = {}
        split = [re.findall(r"\w+", name.lower()) for name in ["", *self.vocabulary.categories]]
        words = np.zeros((len(split), max(1, *map(len, split))), np.int64)
        for row, names in zip(words, split, strict=True):
            row[: len(names)] = [number.setdefault(name, len(number) + 1) for name in names]
        return words


def _hour(local_time: np.ndarray) -> np.ndarray:
    return 1 + local_time % DAY // HOUR
