"""The default model: ST-CLSTM reads the history, and a repeat/explore ranker scores the places."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from models.data.batches import Batch
from models.data.histories import Histories
from models.data.queries import Kind, Queries, Task
from models.features.corpus import BUCKETS, Corpus, Vocabulary
from models.features.place_statistics import PlaceStatistics
from models.features.ranker_inputs import (
    EXPLORE,
    FEATURE_NAMES,
    NEEDS_FRESH_STATISTICS,
    OUTCOMES,
    STEP_NAMES,
    PlaceInputs,
    RankerExamples,
    RevisitInputs,
    query_features,
    step_features,
    tokens,
)
from models.features.retrieval import LARGEST_EXACT, POPULAR, Retriever
from models.features.revisit import RevisitCandidates, revisit_candidates
from models.nn import EmbeddingTable, FeatureAxis, Parts
from models.nn.ranker import CATEGORY, Ranker
from models.nn.recurrence import Recurrence, make_cell
from models.recommenders import FEWEST_QUERIES, Scores
from models.recommenders.exploring import Explorer, KeptExplorer, ShortlistExplorer
from models.recommenders.network import Network, groups
from models.settings import ModelSettings

# Embeddings overfit within an epoch or two, long before the rest has learned. So they learn slowly.
EMBEDDING_LR_FACTOR = 0.1
REVISIT_QUERIES_AT_ONCE = 20 * FEWEST_QUERIES
PLACES_AT_ONCE = 100_000  # bounds the memory of describing a catalogue
# By the cell, for the nightly tables. In a training window it has read that many on average.
STEPS_READ = 16


class OwnScores(NamedTuple):
    """Log-probabilities at the places that each query's user has been to.

    Attributes:
        place: [query, slot] Those places, and then -1.
        returning: [query, slot] Of going back to each.
        exploring: [query, 1] Of going to none of them.
        counted: [query, slot] As `returning`, by counting, if the model is blended with that.
    """

    place: np.ndarray
    returning: Tensor
    exploring: Tensor
    counted: Tensor | None


class RankedNetwork(Network):
    """Scores any place, with an embedding or without, for any user with one check-in or more."""

    has_costly_examples = True
    _kept_explorer: KeptExplorer | None = None

    def __init__(self, settings: ModelSettings, vocabulary: Vocabulary, task: Task) -> None:
        super().__init__(settings, vocabulary, task)
        size, units = settings.sizes
        self.embedding = EmbeddingTable(
            len(vocabulary.places), size, scale=0.02, lr_factor=EMBEDDING_LR_FACTOR
        )
        self.category = nn.Embedding(1 + len(vocabulary.categories), CATEGORY)
        self.category.weight.data.mul_(0.1)
        self.words = nn.EmbeddingBag(BUCKETS, CATEGORY, padding_idx=0) if settings.text else None
        if self.words:
            self.words.weight.data.zero_()
        self.dropout = nn.Dropout(settings.dropout)
        inputs = size + CATEGORY + len(STEP_NAMES)
        self.cell = None if settings.name == "head" else make_cell(settings, inputs)
        # The queries of nearby nights are much alike, so a nightly ranker overfits sooner.
        context_dropout = settings.dropout if task.is_nightly else 0
        self.ranker = Ranker(units if self.cell else 0, size, settings.dropout, context_dropout)

    def stored_parts(self) -> Parts:
        parts: Parts = {"embedding": self.embedding, "category": self.category}
        parts |= {"words": self.words} if self.words else {}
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
        """Every check-in. The ranker serves light users and rare places too."""
        return training

    def examples(self, corpus: Corpus, batch: Batch, random: np.random.Generator) -> RankerExamples:
        return RankerExamples.of(corpus, batch, self._cutoff(corpus, batch.queries.start), random)

    def forward(
        self, corpus: Corpus, examples: RankerExamples, random: np.random.Generator
    ) -> Tensor:
        state = self._states(corpus, examples.batch.queries, examples.batch)
        context = self.ranker.context(state, examples.query_features)
        logits = self._revisit_logits(corpus, context, examples.revisits)
        total = cross_entropy(logits, self.tensor(examples.outcome), reduction="sum")
        if explore := examples.explore:
            asking = context.index_select(0, self.tensor(explore.query))[:, None]
            vectors = self._place_vectors(corpus, explore.places)
            logits = self.ranker.explore_logits(asking, vectors, explore.features)
            total = total - logits.float().log_softmax(2)[:, 0, 0].sum()
        return total / len(context)

    def score_all(
        self,
        histories: Histories,
        place_stats: PlaceStatistics,
        queries: Queries,
        catalogue: np.ndarray,
    ) -> Iterator[Scores]:
        """Log-probabilities. See `Recommender.score_all`."""
        return self.score_shortlist(histories, place_stats, queries, catalogue, k=None)

    @torch.no_grad()
    def score_shortlist(
        self,
        histories: Histories,
        place_stats: PlaceStatistics,
        queries: Queries,
        catalogue: np.ndarray,
        k: int | None,
    ) -> Iterator[Scores]:
        """With a large catalogue, only each user's shortlist is scored, unless `k` is None."""
        is_exact = self.reads_everything or self.counting is not None or k is None or k > POPULAR
        retrieves = len(catalogue) > LARGEST_EXACT and not is_exact
        corpus = Corpus(histories, place_stats, self.vocabulary)
        if self._kept_explorer:
            corpus = self._kept_explorer.sharing(corpus)

        @lru_cache(maxsize=2)
        def explorer(cutoff: int) -> Explorer:
            make = partial(self._explorer, corpus, catalogue, cutoff, retrieves)
            if retrieves and self._kept_explorer:
                return self._kept_explorer.get(corpus, catalogue, cutoff, make)
            return make()

        cutoffs = self._cutoff(corpus, queries.start)
        for group in groups(queries):
            states = self._states(corpus, queries[group])
            for cutoff in np.unique(cutoffs[group]).tolist():
                due = np.flatnonzero(cutoffs[group] == cutoff)
                for begin in range(0, len(due), REVISIT_QUERIES_AT_ONCE):
                    at = due[begin : begin + REVISIT_QUERIES_AT_ONCE]
                    asked = queries[group[at]]
                    state = states[self.tensor(at)]
                    for block in self._scores(corpus, asked, state, explorer(cutoff)):
                        yield replace(block, queries=group[at[block.queries]])

    def settle_on(self, device: str) -> None:
        """From now on, the calls of `score_shortlist` share their work on the places."""
        super().settle_on(device)
        self._kept_explorer = KeptExplorer()

    def _explorer(
        self, corpus: Corpus, catalogue: np.ndarray, cutoff: int, retrieves: bool
    ) -> Explorer:
        # A large catalogue's vectors are the largest thing that scoring holds.
        shape = len(catalogue), self.ranker.place_vector_size
        vectors = torch.empty(shape, dtype=torch.half if retrieves else None, device=self.device)
        prior, appeal = np.empty((2, len(catalogue)), np.float32)
        for begin in range(0, len(catalogue), PLACES_AT_ONCE):
            some = slice(begin, begin + PLACES_AT_ONCE)
            places = PlaceInputs.of(corpus, catalogue[None, some], np.array([cutoff]))
            vectors[some] = self._place_vectors(corpus, places)[0]
            prior[some] = places.candidates.prior[0]
            appeal[some] = places.appeal[0]
        shared = corpus, self.ranker, cutoff, catalogue, prior, vectors
        if not retrieves:
            return Explorer(*shared)
        return ShortlistExplorer(*shared, Retriever.of(corpus.histories.places, catalogue, appeal))

    def _scores(
        self, corpus: Corpus, queries: Queries, state: Tensor, explorer: Explorer
    ) -> Iterator[Scores]:
        """Score queries that share a cutoff: their users' own places, and then all others."""
        revisits = revisit_candidates(corpus.histories, queries)
        context = self.ranker.context(state, query_features(corpus, queries, revisits))
        wants_new = queries.kind == Kind.NEW
        candidates = revisits.select(~wants_new[revisits.query])
        own = self._own_scores(corpus, queries, candidates, context, explorer.cutoff)
        # A query for new places takes it as given that the user explores.
        exploring = own.exploring.masked_fill(torch.from_numpy(wants_new[:, None]), 0)

        for block, new, shortlist in explorer.log_probabilities(queries, context, revisits):
            scores = torch.cat([new.cpu() + exploring[block], own.returning[block]], dim=1)
            if self.counting and own.counted is not None:
                visitors = torch.from_numpy(explorer.prior).exp()
                scores = self.counting.mix(scores, own.counted[block], visitors, wants_new[block])
            places = np.hstack([shortlist, own.place[block]])
            yield Scores(block, scores, explorer.shared, places, shortlist.shape[1])

    def _own_scores(
        self, corpus: Corpus, queries: Queries, own: RevisitCandidates, context: Tensor, cutoff: int
    ) -> OwnScores:
        """The network's scores of the revisit candidates, blended with the trees'."""
        cutoffs = np.full(len(queries), cutoff)
        inputs = RevisitInputs.of(corpus, own, queries, cutoffs)
        log_p = self._revisit_logits(corpus, context, inputs).log_softmax(1).cpu()
        returning = log_p[:, OUTCOMES:]
        pairs = own.query, own.slot
        if self.trees:
            values = returning.numpy()
            values[pairs] = self.trees.blend(corpus, queries, own, cutoffs, values[pairs])
        place = np.full(returning.shape, -1)
        place[pairs] = own.place
        counted = self.counting.own_log_p(inputs, place.shape) if self.counting else None
        return OwnScores(place, returning, log_p[:, EXPLORE, None], counted)

    def _cutoff(self, corpus: Corpus, time: np.ndarray) -> np.ndarray:
        return corpus.place_stats.nightly_cutoff(time, self.task.night)

    def _states(self, corpus: Corpus, queries: Queries, batch: Batch | None = None) -> Tensor:
        """[query, units]. The cell reads the windows of a training `batch`, or the latest steps."""
        if self.cell is None:
            return torch.empty(len(queries), 0, device=self.device)
        histories = corpus.histories

        def embed(rows: np.ndarray) -> Tensor:
            place = histories.place[rows]
            cutoff = self._cutoff(corpus, histories.time[rows])
            return torch.cat(
                [
                    self.dropout(self.embedding(self.tensor(tokens(corpus, place, cutoff)))),
                    self._kinds(corpus, place),
                    self.tensor(step_features(histories, rows)),
                ],
                dim=-1,
            )

        recurrence = Recurrence(self.cell, histories, embed, to_query=True)
        if batch is not None:
            return recurrence.in_windows(batch.windows, queries, batch.position)
        if self.reads_everything or not self.task.is_nightly:
            return recurrence.from_the_start(queries)
        return recurrence.from_lately(queries, STEPS_READ)

    def _kinds(self, corpus: Corpus, place: np.ndarray) -> Tensor:
        """[..., CATEGORY]: the embedding of each place's category, plus that of its words."""
        # The backward pass of `index_select` is quicker than an embedding's.
        rows = self.category.weight.index_select(0, self.tensor(corpus.category[place.ravel()]))
        if self.words:
            texts, text = np.unique(corpus.words.text[place.ravel()], return_inverse=True)
            words = self.words(self.tensor(corpus.words.buckets[texts]))
            rows = rows + words.index_select(0, self.tensor(text))
        return rows.view(*place.shape, CATEGORY)

    def _revisit_logits(self, corpus: Corpus, context: Tensor, inputs: RevisitInputs) -> Tensor:
        if not self.task.is_nightly:
            # Such a model is tested long after its statistics end. They would then say that a
            # user's newer places have never had a visit.
            inputs = replace(inputs, features=np.where(NEEDS_FRESH_STATISTICS, 0, inputs.features))
        return self.ranker.revisit_logits(context, inputs, self._kinds(corpus, inputs.place))

    def _place_vectors(self, corpus: Corpus, places: PlaceInputs) -> Tensor:
        """[row, column, size]: all about the explore candidates that is the same for every user."""
        kind = self._kinds(corpus, places.candidates.place)
        described = self.ranker.describe_places(places, kind)
        return torch.cat([described, kind, self.embedding(self.tensor(places.token))], dim=-1)
