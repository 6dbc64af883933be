"""The default model: ST-CLSTM reads the history, and a repeat/explore ranker scores the places."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from models.data.batches import Batch
from models.data.histories import Histories
from models.data.queries import Kind, Queries, Task
from models.data.vocabulary import Vocabulary
from models.features.corpus import Corpus
from models.features.explore import explore_features
from models.features.place_statistics import PlaceStatistics
from models.features.query import STEP_NAMES, query_features, step_features
from models.features.ranker_inputs import (
    EXPLORE,
    FEATURE_NAMES,
    OUTCOMES,
    PlaceInputs,
    RankerExamples,
    RevisitInputs,
    tokens,
)
from models.features.revisit import revisit_candidates
from models.nn.embeddings import EmbeddingTable
from models.nn.ranker import CATEGORY, Ranker
from models.nn.recurrence import Recurrence, make_cell
from models.nn.storage import FeatureAxis, Parts
from models.recommenders.network import Network, groups
from models.recommenders.scores import FEWEST_QUERIES, Scores, blocks
from models.settings import ModelSettings

# Embeddings overfit within an epoch or two, long before the rest has learned. So they learn slowly.
EMBEDDING_LR_FACTOR = 0.1
REVISIT_QUERIES_AT_ONCE = 20 * FEWEST_QUERIES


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
        inputs = size + CATEGORY + len(STEP_NAMES)
        self.cell = None if settings.name == "head" else make_cell(settings, inputs)
        self.ranker = Ranker(units if self.cell else 0, size, settings.dropout)

    def stored_parts(self) -> Parts:
        parts: Parts = {"embedding": self.embedding, "category": self.category}
        return parts | ({"cell": self.cell} if self.cell else {}) | self.ranker.stored_parts()

    def feature_names(self) -> dict[str, list[str]]:
        return FEATURE_NAMES

    def feature_axes(self) -> list[FeatureAxis]:
        start = self.embedding.embedding_dim + CATEGORY
        weights = self.cell.input_weights() if self.cell else []
        return [FeatureAxis(w, "step", axis=1, start=start) for w in weights] + (
            self.ranker.feature_axes()
        )

    def vocabulary_rows(self) -> list[tuple[Tensor, list[str]]]:
        return [
            (self.embedding.weight, self.vocabulary.places),
            (self.category.weight, self.vocabulary.categories),
        ]

    def training_rows(self, training: Histories) -> Histories:
        """All check-ins of the users in the k-core. It must learn to rank their rare places too."""
        return training.select(np.isin(training.user, training.user[training.kept]))

    def examples(self, corpus: Corpus, batch: Batch, random: np.random.Generator) -> RankerExamples:
        return RankerExamples.of(corpus, batch, self._cutoff(corpus, batch.queries.time), random)

    def forward(
        self, corpus: Corpus, examples: RankerExamples, random: np.random.Generator
    ) -> Tensor:
        state = self._states(corpus, examples.batch.queries, examples.batch)
        context = self.ranker.context(state, examples.query_features)
        logits = self._revisit_logits(context, examples.revisits)
        total = cross_entropy(logits, self.tensor(examples.outcome), reduction="sum")
        if explore := examples.explore:
            asking = context.index_select(0, self.tensor(explore.query))[:, None]
            vectors = self._place_vectors(explore.places)
            logits = self.ranker.explore_logits(asking, vectors, explore.features)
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
        """Log-probabilities. See `Recommender.scores`."""
        corpus = Corpus(histories, place_stats, self.vocabulary)
        cutoffs = self._cutoff(corpus, queries.time)
        for group in groups(queries):
            states = self._states(corpus, queries[group])
            for cutoff in np.unique(cutoffs[group]):
                places = PlaceInputs.of(corpus, catalogue[None], cutoff[None])
                vectors, due = self._place_vectors(places), np.flatnonzero(cutoffs[group] == cutoff)
                for begin in range(0, len(due), REVISIT_QUERIES_AT_ONCE):
                    at = due[begin : begin + REVISIT_QUERIES_AT_ONCE]
                    asked, state = queries[group[at]], states[self.tensor(at)]
                    for block, values, listed in self._score(corpus, asked, state, places, vectors):
                        yield Scores(group[at[block]], values, catalogue, listed)

    def _score(
        self, corpus: Corpus, queries: Queries, state: Tensor, places: PlaceInputs, vectors: Tensor
    ) -> Iterator[tuple[np.ndarray, Tensor, np.ndarray]]:
        """For queries with one cutoff, blocks of their positions, scores and revisit candidates."""
        histories, size = corpus.histories, vectors.shape[1]
        revisits = revisit_candidates(histories, queries)
        context = self.ranker.context(state, query_features(corpus, queries, revisits))
        inputs = RevisitInputs.of(corpus, revisits, self._cutoff(corpus, queries.time))
        logits = self._revisit_logits(context, inputs)
        only_explore = torch.full_like(logits, -torch.inf)
        only_explore[:, EXPLORE] = 0
        asks_new = self.tensor(queries.kind == Kind.NEW)[:, None]
        log_p = torch.where(asks_new, only_explore, logits.log_softmax(1))
        listed = np.full((len(queries), logits.shape[1] - OUTCOMES), -1)
        listed[revisits.query, revisits.slot] = revisits.place

        for block in blocks(np.arange(len(queries)), size):
            # Queries after one step share their features, so they go side by side in one row.
            step, first, row, count = np.unique(
                queries.step[block], return_index=True, return_inverse=True, return_counts=True
            )
            asking = block[first[:, None] + np.minimum(np.arange(count.max()), count[:, None] - 1)]
            features = explore_features(
                histories.places, revisits, block[first], histories.place[step], places.candidates
            )
            new = self.ranker.explore_logits(context[self.tensor(asking)], vectors, features)
            new = new.flatten(0, 1)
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

    def _cutoff(self, corpus: Corpus, time: np.ndarray) -> np.ndarray:
        return corpus.place_stats.nightly_cutoff(time, self.task.night or 0)

    def _states(self, corpus: Corpus, queries: Queries, batch: Batch | None = None) -> Tensor:
        """[query, units]. The cell reads the windows of a training `batch`, or whole histories."""
        if self.cell is None:
            return torch.empty(len(queries), 0, device=self.device)
        histories, place_stats = corpus.histories, corpus.place_stats

        def embed(rows: np.ndarray) -> Tensor:
            place, cutoff = histories.place[rows], self._cutoff(corpus, histories.time[rows])
            visits = place_stats.visits_before(place.ravel(), cutoff.ravel()).reshape(rows.shape)
            return torch.cat([
                self.dropout(self.embedding(self.tensor(tokens(corpus, place, visits)))),
                self._categories(corpus.category[place]),
                self.tensor(step_features(histories, rows)),
            ], dim=-1)  # fmt: skip

        recurrence = Recurrence(self.cell, histories, embed, to_query=True)
        if batch is None:
            return recurrence.from_the_start(queries)
        return recurrence.in_windows(batch.windows, queries, batch.position)

    def _categories(self, category: np.ndarray) -> Tensor:
        """Their embeddings. The backward pass of `index_select` is quicker than an embedding's."""
        rows = self.category.weight.index_select(0, self.tensor(category.ravel()))
        return rows.view(*category.shape, CATEGORY)

    def _revisit_logits(self, context: Tensor, inputs: RevisitInputs) -> Tensor:
        return self.ranker.revisit_logits(context, inputs, self._categories(inputs.category))

    def _place_vectors(self, places: PlaceInputs) -> Tensor:
        """[row, column, size]: all about the explore candidates that is the same for every user."""
        category = self._categories(places.category)
        described = self.ranker.describe_places(places, category)
        return torch.cat([described, category, self.embedding(self.tensor(places.token))], dim=-1)
