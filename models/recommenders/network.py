"""The base class of every trained model: what the training loop and the catalog need of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from models.data.batches import Batch
from models.data.histories import Histories
from models.data.queries import Queries, Task
from models.features.corpus import Corpus, Vocabulary
from models.nn import EmbeddingTable, FeatureAxis, Parts, to_device
from models.nn.cells import SpatioTemporalCell
from models.recommenders import FEWEST_QUERIES, Recommender
from models.recommenders.blends import CountingBlend, Trees
from models.settings import ModelSettings

QUERIES_AT_ONCE = 640 * FEWEST_QUERIES


class Network(nn.Module, Recommender, ABC):
    """A model with weights. A subclass implements the abstract methods here, and `score_all`."""

    vector_lr_factor: float = 1  # multiplies the learning rate of biases and other vectors
    # True for a model of format 1 or 2. It keeps its lists by reading whole histories and scoring
    # whole catalogues, where a newer one may take short cuts.
    reads_everything = False
    has_costly_examples = False  # whether `examples` takes about as long as an update
    trees: Trees | None = None  # a second ranker for `next`, which only a nightly ranker gets
    counting: CountingBlend | None = None  # what such a ranker leans on if it had little data

    def __init__(self, settings: ModelSettings, vocabulary: Vocabulary, task: Task) -> None:
        super().__init__()
        self.settings = settings
        self.vocabulary = vocabulary
        self.task = task

    @abstractmethod
    def stored_parts(self) -> Parts:
        """Every layer and weight, under the key that it is saved with. Keys never change."""

    def feature_names(self) -> dict[str, list[str]]:
        """The named features that it reads, by group. They are saved with the weights."""
        return {}

    def feature_axes(self) -> list[FeatureAxis]:
        """Where those features lie in the weights, so that a saved model is matched by name."""
        return []

    def vocabulary_rows(self) -> list[tuple[Tensor, list[str]]]:
        """The weights with a row for each place or category, and the ids of the rows from 1."""
        return [(table.weight, self.vocabulary.places) for table in self.tables()]

    def tables(self) -> list[EmbeddingTable]:
        """The embedding tables, which the optimizer may update row by row."""
        return [module for module in self.modules() if isinstance(module, EmbeddingTable)]

    @property
    def training_task(self) -> Task:
        """Which queries training draws for it."""
        return self.task

    @abstractmethod
    def training_rows(self, training: Histories) -> Histories:
        """Those of the training check-ins that this network learns from."""

    def examples(self, corpus: Corpus, batch: Batch, random: np.random.Generator) -> Any:
        """Prepare the input of `forward`. It runs ahead in a thread, so it may read no weight."""
        return batch

    @abstractmethod
    def forward(self, corpus: Corpus, examples: Any, random: np.random.Generator) -> Tensor:
        """The mean loss over a batch's queries."""

    @property
    def device(self) -> torch.device:
        return next(self.parameters()).device

    def tensor(self, values: np.ndarray) -> Tensor:
        """The array on this network's device."""
        return to_device(values, self.device)

    def settle_on(self, device: str) -> None:
        self.to(device)

    def has_finite_weights(self) -> bool:
        return all(weight.isfinite().all() for weight in self.parameters())

    def project(self) -> None:
        """Put the weights back within their constraints, after an update."""
        for module in self.children():
            if isinstance(module, SpatioTemporalCell):
                module.project()


def groups(queries: Queries) -> Iterator[np.ndarray]:
    """Positions of the queries in groups of neighbouring users, whose states fit in memory."""
    order = np.argsort(queries.step, kind="stable")
    for begin in range(0, len(order), QUERIES_AT_ONCE):
        yield order[begin : begin + QUERIES_AT_ONCE]
