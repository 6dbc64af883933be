"""The paper's protocol, and the base of its models, which know only the places in the k-core.

It trains on each user's first 70%, and predicts every later check-in. The prepare stage makes that
split, and `models.evaluation.measure` gives Acc@K and MRR.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from models.data.histories import Histories, Part, training_part
from models.data.queries import Queries, Task
from models.data.shards import Shards
from models.evaluation import Cases, cases_at, split_cases
from models.features.corpus import Corpus
from models.features.place_statistics import PlaceStatistics
from models.recommenders import Scores, blocks
from models.recommenders.network import Network, groups

COLD = 5  # a user with fewer check-ins is a cold-start user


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


def training_and_validation(
    histories: Histories | Shards, task: Task, most_cases: int
) -> tuple[Shards, Cases]:
    """The training part of the per-user split, and cases of its validation part to stop on."""
    validation = split_cases(histories, Part.VALIDATION, task, most_cases)
    return Shards.of(histories).map(training_part), validation


def cold_cases(histories: Histories, task: Task) -> Cases:
    """Cases from the test check-ins of users outside the k-core who have fewer than `COLD`.

    The target and an earlier check-in are at k-core places, so that every model can answer.
    """
    user = histories.user
    at_kept = histories.places.kept[histories.place]
    is_cold = (np.bincount(user) < COLD) & (np.bincount(user, histories.kept) == 0)
    kept_before = np.cumsum(at_kept) - at_kept
    can_answer = at_kept & (kept_before > kept_before[histories.start])
    rows = np.flatnonzero(is_cold[user] & (histories.part == Part.TEST) & can_answer)
    return cases_at(histories, rows, task, PlaceStatistics.of(training_part(histories)))
