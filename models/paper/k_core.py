"""The base of the paper's models, which know only the places in the k-core."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from models.data.histories import Histories
from models.data.queries import Queries, Task
from models.features.corpus import Corpus
from models.features.place_statistics import PlaceStatistics
from models.recommenders.network import Network, groups
from models.recommenders.scores import Scores, blocks


class KCoreNetwork(Network):
    """A network that neither reads nor recommends a place outside its vocabulary."""

    adds_revisits = False

    @abstractmethod
    def states(self, corpus: Corpus, queries: Queries) -> Tensor:
        """[query, any size]: all that the model takes from each query's history."""

    @abstractmethod
    def logits(self, corpus: Corpus, queries: Queries, states: Tensor) -> Tensor:
        """[query, token], from the result of `states`. Token 0 has a column too."""

    @property
    def training_task(self) -> Task:
        return Task(self.task.query_time)

    def training_rows(self, training: Histories) -> Histories:
        return training.select(training.kept)

    @torch.no_grad()
    def score_all(
        self,
        histories: Histories,
        place_stats: PlaceStatistics,
        queries: Queries,
        catalogue: np.ndarray,
    ) -> Iterator[Scores]:
        token = Corpus(histories, place_stats, self.vocabulary).token
        known = token[histories.place] > 0
        corpus = Corpus(histories.select(known), place_stats, self.vocabulary)
        known_so_far = np.concatenate([[0], np.cumsum(known)])
        has_history = known_so_far[queries.step + 1] > known_so_far[histories.start[queries.step]]
        for block in blocks(np.flatnonzero(~has_history), len(catalogue)):
            nothing = torch.full((len(block), len(catalogue)), -torch.inf)
            yield Scores(block, nothing, catalogue, np.empty((len(block), 0), np.int64))

        asked = np.flatnonzero(has_history)
        queries = replace(queries, step=known_so_far[queries.step + 1] - 1)[asked]
        columns = self.tensor(token[catalogue])
        for group in groups(queries):
            states = self.states(corpus, queries[group])
            for block in blocks(np.arange(len(group)), len(self.vocabulary.places)):
                values = self.logits(corpus, queries[group[block]], states[self.tensor(block)])
                values[:, 0] = -torch.inf
                values = values.log_softmax(1).gather(1, columns.expand(len(block), -1))
                no_revisits = np.empty((len(block), 0), np.int64)
                yield Scores(asked[group[block]], values.cpu(), catalogue, no_revisits)
