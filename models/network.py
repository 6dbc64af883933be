"""What the neural models share: a vocabulary, embedding tables, and the interface of training."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from models.cells import SpatioTemporalCell
from models.crowd import Crowd
from models.devices import to_device
from models.histories import Histories
from models.queries import Queries, Task
from models.sampling import Sampler
from models.scores import FEWEST_QUERIES, Recommender
from models.settings import ModelSettings
from models.shards import Shards

QUERIES_AT_ONCE = 640 * FEWEST_QUERIES
NOT_ASKED = -100  # the label that `cross_entropy` skips


@dataclass(frozen=True)
class Vocabulary:
    """The places and categories with an embedding. They are numbered from 1; 0 is any other."""

    places: list[str]
    categories: list[str]
    users: int  # only how many: no model holds a user's id

    @staticmethod
    def of(training: Histories | Shards) -> "Vocabulary":
        kept, seen, users = [], [], 1
        for shard in Shards.of(training):
            kept.append(np.unique(shard.place[shard.kept]))
            seen.append(np.unique(shard.place))
            users = max(users, int(shard.user.max(initial=0)) + 1)
        ids = set(shard.places.ids[np.concatenate(kept)])
        categories = set(shard.places.category[np.concatenate(seen)]) - {None}
        return Vocabulary(sorted(ids), sorted(categories), users)


@dataclass(frozen=True)
class Corpus:
    """Histories as one network reads them. Their places need not be those it was trained on."""

    histories: Histories
    crowd: Crowd
    vocabulary: Vocabulary

    @cached_property
    def token(self) -> np.ndarray:
        return 1 + pd.Index(self.vocabulary.places).get_indexer(self.histories.places.ids)

    @cached_property
    def category(self) -> np.ndarray:
        return 1 + pd.Index(self.vocabulary.categories).get_indexer(self.histories.places.category)

    @cached_property
    def points(self) -> np.ndarray:
        """Each token's location."""
        points = np.full((1 + len(self.vocabulary.places), 3), np.nan)
        points[self.token] = self.histories.places.points
        return points

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler.of(self.histories, self.token)

    def visited(self, rows: np.ndarray) -> np.ndarray:
        """The tokens of these rows' places."""
        return self.token[self.histories.place[rows]]


@dataclass(frozen=True)
class Batch:
    """Windows of consecutive rows [time, window], and the questions asked in them."""

    windows: np.ndarray
    queries: Queries
    position: np.ndarray  # of each query's step in the flattened windows
    target: np.ndarray


class Table(nn.Embedding):
    """An embedding of which a batch uses few rows. It learns at `pace` times the learning rate."""

    def __init__(self, rows: int, size: int, scale: float, pace: float = 1) -> None:
        super().__init__(1 + rows, size, padding_idx=0)
        self.weight.data.mul_(scale)
        self.pace = pace


class Network(nn.Module, Recommender, ABC):
    """A model that `models.training` can fit."""

    vector_pace: float = 1  # of the learning rate, for biases and the cell's interval weights

    def __init__(self, settings: ModelSettings, vocabulary: Vocabulary, task: Task) -> None:
        super().__init__()
        self.settings, self.vocabulary, self.task = settings, vocabulary, task

    @property
    def questions(self) -> Task:
        """What it is asked in training."""
        return self.task

    @abstractmethod
    def lessons(self, training: Histories) -> Histories:
        """The rows that this network learns from."""

    def examples(self, corpus: Corpus, batch: Batch, random: np.random.Generator) -> Any:
        """What `forward` takes. Another thread makes it ahead, so it must not read the weights."""
        return batch

    @abstractmethod
    def forward(self, corpus: Corpus, examples: Any, random: np.random.Generator) -> Tensor:
        """The mean loss over a batch's queries."""

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    def tensor(self, values: np.ndarray) -> Tensor:
        return to_device(values, self.device)

    def project(self) -> None:
        for module in self.children():
            if isinstance(module, SpatioTemporalCell):
                module.project()


def groups(queries: Queries) -> Iterator[np.ndarray]:
    """Positions of the queries in groups of neighbouring users, whose states fit in memory."""
    order = np.argsort(queries.step, kind="stable")
    for begin in range(0, len(order), QUERIES_AT_ONCE):
        yield order[begin : begin + QUERIES_AT_ONCE]
