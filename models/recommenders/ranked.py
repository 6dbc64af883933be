"""The default model: ST-CLSTM under a history and distance head.

The next check-in is at one of the user's own places, at a place that others have been to, or at a
place that nobody knows yet. One softmax chooses among the own places and those two outcomes. A
second softmax, over the catalogue, shares out the probability of "a place others have been to".
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, linear, pad

from models.data.batches import Batch
from models.data.histories import Histories
from models.data.queries import Kind, Queries, Task
from models.data.vocabulary import Vocabulary
from models.features import explore, revisit
from models.features.corpus import Corpus
from models.features.place_statistics import STATISTICS, PlaceStatistics
from models.features.query import (
    CLOCK_FEATURES,
    QUESTION_FEATURES,
    clock,
    query_features,
    squash,
)
from models.features.ranker_inputs import (
    EXPLORE,
    OUTCOMES,
    PlaceInputs,
    RankerExamples,
    RevisitInputs,
    tokens,
)
from models.nn.embeddings import EmbeddingTable
from models.nn.recurrence import Recurrence, make_cell
from models.recommenders.network import Network, groups
from models.recommenders.scores import FEWEST_QUERIES, Scores, blocks
from models.settings import ModelSettings

WIDTH, CONTEXT, CATEGORY = 64, 128, 16
# Embeddings overfit within an epoch or two, long before the rest has learned. So they learn slowly.
EMBEDDING_LR_FACTOR = 0.1
OWN_QUERIES_AT_ONCE = 20 * FEWEST_QUERIES


class RankedNetwork(Network):
    """Scores any place, with an embedding or without, for any user with one check-in or more."""

    def __init__(self, settings: ModelSettings, vocabulary: Vocabulary, task: Task) -> None:
        super().__init__(settings, vocabulary, task)
        size, units = settings.sizes
        self.embedding = EmbeddingTable(
            len(vocabulary.places), size, scale=0.02, lr_factor=EMBEDDING_LR_FACTOR
        )
        self.category = nn.Embedding(1 + len(vocabulary.categories), CATEGORY)
        self.category.weight.data.mul_(0.1)
        self.dropout = nn.Dropout(settings.dropout)
        inputs = size + CATEGORY + CLOCK_FEATURES + 1
        self.cell = None if settings.name == "head" else make_cell(settings, inputs)
        units = units if self.cell else 0
        self.context = nn.Sequential(nn.Linear(units + QUESTION_FEATURES, CONTEXT), nn.ReLU())

        self.own_features = nn.Linear(revisit.FEATURES + 1 + CATEGORY, WIDTH)
        self.own_context = nn.Linear(CONTEXT, WIDTH)
        self.own_hidden = nn.Linear(WIDTH, WIDTH // 2)
        self.own_weights = nn.Linear(CONTEXT, WIDTH // 2)
        self.outcomes = nn.Linear(CONTEXT, OUTCOMES)

        self.place = nn.Sequential(nn.Linear(STATISTICS + CATEGORY, WIDTH // 2), nn.ReLU())
        self.place_sizes = [WIDTH // 2 + CATEGORY + size, explore.FEATURES]
        self.taste = nn.Linear(CONTEXT, sum(self.place_sizes))
        # Untrained, the head ranks like the counting rule, which suits a city with little data.
        for layer in (self.own_weights, self.taste):
            layer.weight.data.mul_(0.1)

    def training_rows(self, training: Histories) -> Histories:
        """The users who passed the filter, with their rare places: it must learn to rank those."""
        return training.select(np.isin(training.user, training.user[training.kept]))

    def examples(self, corpus: Corpus, batch: Batch, random: np.random.Generator) -> RankerExamples:
        return RankerExamples.of(
            corpus, batch, self._moment(corpus.place_stats, batch.queries.time), random
        )

    def forward(
        self, corpus: Corpus, examples: RankerExamples, random: np.random.Generator
    ) -> Tensor:
        h = self._states(corpus, examples.batch.queries, examples.batch)
        context = self._context(h, examples.questions)
        logits, outcome = self._own_logits(context, examples.own), self.tensor(examples.outcome)
        total = cross_entropy(logits, outcome, reduction="sum")
        if new := examples.discoveries:
            asking = context.index_select(0, self.tensor(new.query))[:, None]
            logits = self._new_logits(asking, self._vectors(new.places), new.features)
            total = total - logits.float().log_softmax(2)[:, 0, 0].sum()
        return total / len(context)

    @torch.no_grad()
    def scores(
        self,
        histories: Histories,
        place_stats: PlaceStatistics,
        queries: Queries,
        catalogue: np.ndarray,
    ) -> Iterator[Scores]:
        corpus = Corpus(histories, place_stats, self.vocabulary)
        cutoffs = self._moment(place_stats, queries.time)
        for group in groups(queries):
            h = self._states(corpus, queries[group])
            for cutoff in np.unique(cutoffs[group]):
                places = PlaceInputs.of(corpus, catalogue[None], cutoff[None])
                vectors, due = self._vectors(places), np.flatnonzero(cutoffs[group] == cutoff)
                for begin in range(0, len(due), OWN_QUERIES_AT_ONCE):
                    at = due[begin : begin + OWN_QUERIES_AT_ONCE]
                    asked, state = queries[group[at]], h[self.tensor(at)]
                    for block, values, own in self._score(corpus, asked, state, places, vectors):
                        yield Scores(group[at[block]], values, catalogue, own)

    def _score(
        self, corpus: Corpus, queries: Queries, h: Tensor, places: PlaceInputs, vectors: Tensor
    ) -> Iterator[tuple[np.ndarray, Tensor, np.ndarray]]:
        histories, size = corpus.histories, vectors.shape[1]
        own = revisit.revisit_candidates(histories, queries)
        context = self._context(h, query_features(corpus, queries, own))
        cutoff = self._moment(corpus.place_stats, queries.time)
        logits = self._own_logits(context, RevisitInputs.of(corpus, own, cutoff))
        only_new = torch.full_like(logits, -torch.inf)
        only_new[:, EXPLORE] = 0
        is_new = self.tensor(queries.kind == Kind.NEW)[:, None]
        log_p = torch.where(is_new, only_new, logits.log_softmax(1))
        listed = np.full((len(queries), logits.shape[1] - OUTCOMES), -1)
        listed[own.query, own.slot] = own.place

        for block in blocks(np.arange(len(queries)), size):
            # Questions after one step share their features: they go side by side, in one row.
            step, first, row, count = np.unique(queries.step[block], True, True, True)
            asking = block[first[:, None] + np.minimum(np.arange(count.max()), count[:, None] - 1)]
            features = explore.explore_features(
                histories.places, own, block[first], histories.place[step], places.candidates
            )
            new = self._new_logits(context[self.tensor(asking)], vectors, features).flatten(0, 1)
            if len(new) > len(block):
                new = new[self.tensor(row * count.max() + np.arange(len(block)) - first[row])]
            torch.log_softmax(new, 1, out=new)
            # A user who has been everywhere has a row of -inf, whose softmax is NaN.
            new[new[:, :1].isnan().any(1)] = -torch.inf
            rows = log_p[self.tensor(block)]
            values = rows.new_empty(len(block), size + listed.shape[1])
            torch.add(new, rows[:, EXPLORE, None], out=values[:, :size])
            values[:, size:] = rows[:, OUTCOMES:]
            yield block, values.cpu(), listed[block]

    def _moment(self, place_stats: PlaceStatistics, time: np.ndarray) -> np.ndarray:
        return place_stats.nightly_cutoff(time, self.task.night or 0)

    def _states(self, corpus: Corpus, queries: Queries, batch: Batch | None = None) -> Tensor:
        if self.cell is None:
            return torch.empty(len(queries), 0, device=self.device)
        histories, place_stats = corpus.histories, corpus.place_stats

        def embed(rows: np.ndarray) -> Tensor:
            place, cutoff = histories.place[rows], self._moment(place_stats, histories.time[rows])
            visits = place_stats.visits_before(place.ravel(), cutoff.ravel()).reshape(rows.shape)
            return torch.cat([
                self.dropout(self.embedding(self.tensor(tokens(corpus, place, visits)))),
                self._categories(corpus.category[place]),
                self.tensor(clock(histories.local_time[rows])),
                self.tensor(squash(histories.visit_number[rows, None])),
            ], -1)  # fmt: skip

        recurrence = Recurrence(self.cell, histories, embed, to_query=True)
        if batch is None:
            return recurrence.from_the_start(queries)
        return recurrence.in_windows(batch.windows, queries, batch.position)

    def _categories(self, category: np.ndarray) -> Tensor:
        """The backward pass of `index_select` is several times quicker than an embedding's."""
        rows = self.category.weight.index_select(0, self.tensor(category.ravel()))
        return rows.view(*category.shape, CATEGORY)

    def _with_category(self, layer: nn.Module, given: np.ndarray, category: Tensor) -> Tensor:
        """A linear layer over both, in two products: `given` then gets no gradient."""
        first, second = layer.get_parameter("weight").split([given.shape[-1], CATEGORY], 1)
        return linear(category, second).add_(linear(self.tensor(given), first, layer.bias))  # type: ignore[arg-type]

    def _context(self, h: Tensor, questions: np.ndarray) -> Tensor:
        return self.context(torch.cat([self.dropout(h), self.tensor(questions)], 1))

    def _own_logits(self, context: Tensor, own: RevisitInputs) -> Tensor:
        """[query, OUTCOMES + own places], padded with -inf."""
        query = self.tensor(own.query)
        hidden = self._with_category(
            self.own_features, own.features, self._categories(own.category)
        )
        hidden = hidden.add_(self.own_context(context).index_select(0, query)).relu_()
        weights = self.own_weights(context).index_select(0, query)
        logit = (self.own_hidden(hidden).relu_() * weights).sum(1) + self.tensor(own.prior)

        width = 1 + int(own.slot.max(initial=0))
        padded = logit.new_full((len(context) * width,), -torch.inf)
        padded = padded.index_copy(0, self.tensor(own.query * width + own.slot), logit)
        return torch.cat([self.outcomes(context) + 2, padded.view(-1, width)], 1)

    def _vectors(self, places: PlaceInputs) -> Tensor:
        """[row, column, any size]: what does not depend on the user."""
        category = self._categories(places.category)
        described = self._with_category(self.place[0], places.statistics, category).relu_()
        return torch.cat([described, category, self.embedding(self.tensor(places.token))], -1)

    def _new_logits(self, context: Tensor, vectors: Tensor, features: np.ndarray) -> Tensor:
        """[row, question, candidate], from `context` [row, question, CONTEXT]."""
        taste, weights = self.taste(context).split(self.place_sizes, -1)
        liking = self.dropout(taste) @ vectors.squeeze(0).mT
        return torch.baddbmm(liking, pad(0.3 * weights, (0, 1), value=1), self.tensor(features))
