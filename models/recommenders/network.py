"""What the neural models share: a vocabulary, embedding tables, and the interface of training."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from models.data.batches import Batch
from models.data.histories import Histories
from models.data.queries import Queries, Task
from models.data.vocabulary import Vocabulary
from models.features.corpus import Corpus
from models.nn.cells import SpatioTemporalCell
from models.nn.tensors import to_device
from models.recommenders.scores import FEWEST_QUERIES, Recommender
from models.settings import ModelSettings

QUERIES_AT_ONCE = 640 * FEWEST_QUERIES


class Network(nn.Module, Recommender, ABC):
    """A model that `models.training` can fit."""

    vector_lr_factor: float = 1  # of the learning rate, for biases and the cell's interval weights

    def __init__(self, settings: ModelSettings, vocabulary: Vocabulary, task: Task) -> None:
        super().__init__()
        self.settings, self.vocabulary, self.task = settings, vocabulary, task

    @property
    def training_task(self) -> Task:
        """What it is asked in training."""
        return self.task

    @abstractmethod
    def training_rows(self, training: Histories) -> Histories:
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
