"""The default model: ST-CLSTM under a history and distance head.

The next check-in is at one of the user's own places, at a place that others have been to, or at a
place that nobody knows yet. One softmax chooses among the own places and those two outcomes. A
second softmax, over the catalogue, shares out the probability of "a place others have been to".
"""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, relu

from models import new_places, own_places
from models.crowd import STATISTICS, VISITORS, VISITS, Crowd
from models.histories import DAY, HOUR, Histories
from models.network import Batch, Corpus, Network, Table, Vocabulary, groups
from models.own_places import MEDIUM, SLOW, OwnPlaces
from models.queries import Kind, Queries, Task
from models.recurrence import Recurrence, make_cell
from models.scores import Scores, blocks
from models.settings import ModelSettings

WIDTH, CONTEXT, CATEGORY = 64, 128, 16
CLOCK_FEATURES = 8 + 7
NEGATIVES, OWN_SAMPLE = 48, 20
OTHERS_PLACE, UNKNOWN_PLACE, OUTCOMES = 0, 1, 2
# A place has an embedding because it passed the filter, which counts later check-ins too. Using
# the embedding from its first visit on would tell training which places are going to be busy.
VISITS_BEFORE_EMBEDDING = 10
# Embeddings overfit within an epoch or two, long before the rest has learned. So they learn slowly.
EMBEDDING_PACE = 0.1
OWN_QUERIES_AT_ONCE = 1024


class HeadNetwork(Network):
    """Scores any place, with an embedding or without, for any user with one check-in or more."""

    def __init__(self, settings: ModelSettings, vocabulary: Vocabulary, task: Task) -> None:
        super().__init__(settings, vocabulary, task)
        size, units = settings.sizes
        self.embedding = Table(len(vocabulary.places), size, scale=0.02, pace=EMBEDDING_PACE)
        self.category = nn.Embedding(1 + len(vocabulary.categories), CATEGORY)
        self.category.weight.data.mul_(0.1)
        self.dropout = nn.Dropout(settings.dropout)
        inputs = size + CATEGORY + CLOCK_FEATURES + 1
        self.cell = None if settings.name == "head" else make_cell(settings, inputs)
        units = units if self.cell else 0
        asked = len(Kind) + 2 * CLOCK_FEATURES + 3 + own_places.USER_FEATURES
        self.context = nn.Sequential(nn.Linear(units + asked, CONTEXT), nn.ReLU())

        self.own_features = nn.Linear(own_places.FEATURES + 1 + CATEGORY, WIDTH)
        self.own_context = nn.Linear(CONTEXT, WIDTH)
        self.own_hidden = nn.Linear(WIDTH, WIDTH // 2)
        self.own_weights = nn.Linear(CONTEXT, WIDTH // 2)
        self.outcomes = nn.Linear(CONTEXT, OUTCOMES)

        self.place = nn.Sequential(nn.Linear(STATISTICS + CATEGORY, WIDTH // 2), nn.ReLU())
        self.place_sizes = [WIDTH // 2 + CATEGORY + size, new_places.FEATURES]
        self.taste = nn.Linear(CONTEXT, sum(self.place_sizes))
        # Untrained, the head ranks like the counting rule, which suits a city with little data.
        for layer in (self.own_weights, self.taste):
            layer.weight.data.mul_(0.1)

    def lessons(self, training: Histories) -> tuple[Histories, Task]:
        """The users who passed the filter, with their rare places: it must learn to rank those."""
        return training.select(np.isin(training.user, training.user[training.kept])), self.task

    def forward(self, corpus: Corpus, batch: Batch, random: np.random.Generator) -> Tensor:
        queries, target, crowd = batch.queries, batch.target, corpus.crowd
        h = self._states(corpus, queries, batch)
        own = own_places.own_places(corpus.histories, queries)
        context = self._context(corpus, queries, h, own)
        moment = self._moment(crowd, queries.time)

        # The likely own places always take part; of the rest, a sample stands in for them all.
        hit, worth = own.place == target[own.query], np.sqrt(own.features[:, SLOW] + 0.05)
        chance = OWN_SAMPLE * worth / np.bincount(own.query, worth)[own.query]
        chance = np.where(hit, 1, np.minimum(chance, 1))
        # A question about new places is not one about whether the place will be new.
        takes_part = (random.random(len(chance)) < chance) & (queries.kind != Kind.NEW)[own.query]
        sample = own.select(takes_part)
        logits = self._own_logits(corpus, sample, context, moment, chance[takes_part])
        outcome = np.where(crowd.visitors_before(target, moment) > 0, OTHERS_PLACE, UNKNOWN_PLACE)
        outcome[own.query[hit & takes_part]] = OUTCOMES + sample.slot[hit[takes_part]]
        label = self.tensor(np.where(queries.kind == Kind.NEW, -100, outcome))
        total = cross_entropy(logits, label, reduction="sum")

        new = np.flatnonzero(outcome == OTHERS_PLACE)
        if len(new):
            last, moment = corpus.histories.place[queries.step[new]], moment[new]
            drawn = np.column_stack([target[new], crowd.sample(last, moment, NEGATIVES, random)])
            statistics = crowd.statistics(drawn.ravel(), np.repeat(moment, drawn.shape[1]))
            statistics = statistics.reshape(*drawn.shape, STATISTICS)
            places = self._places(corpus, drawn, statistics)
            logits = self._new_logits(corpus, own, context, new, queries.step[new], drawn, places)
            # Sampled softmax: less log Q, or a place would be blamed for being drawn often.
            log_q = np.log(crowd.chance(last, moment, drawn, statistics[..., VISITORS]))
            log_q[:, 1:][drawn[:, 1:] == drawn[:, :1]] = np.inf
            total = total - (logits - self.tensor(log_q).float()).log_softmax(1)[:, 0].sum()
        return total / len(queries)

    @torch.no_grad()
    def scores(
        self, histories: Histories, crowd: Crowd, queries: Queries, catalogue: np.ndarray
    ) -> Iterator[Scores]:
        corpus = Corpus(histories, crowd, self.vocabulary)
        moments = self._moment(crowd, queries.time)
        for group in groups(queries):
            h = self._states(corpus, queries[group])
            for moment in np.unique(moments[group]):
                statistics = crowd.statistics(catalogue, np.full(len(catalogue), moment))
                places = self._places(corpus, catalogue, statistics)
                due = np.flatnonzero(moments[group] == moment)
                for at in np.array_split(due, 1 + len(due) // OWN_QUERIES_AT_ONCE):
                    state = h[self.tensor(at)]
                    yield from self._score(corpus, queries, group[at], state, catalogue, places)

    def _score(
        self,
        corpus: Corpus,
        queries: Queries,
        asked: np.ndarray,
        h: Tensor,
        catalogue: np.ndarray,
        places: tuple[Tensor, Tensor],
    ) -> Iterator[Scores]:
        queries = queries[asked]
        own = own_places.own_places(corpus.histories, queries)
        context = self._context(corpus, queries, h, own)
        logits = self._own_logits(corpus, own, context, self._moment(corpus.crowd, queries.time))
        only_new = torch.full_like(logits, -torch.inf)
        only_new[:, OTHERS_PLACE] = 0
        is_new = self.tensor(queries.kind == Kind.NEW)[:, None]
        log_p = torch.where(is_new, only_new, logits.log_softmax(1))
        listed = np.full((len(queries), logits.shape[1] - OUTCOMES), -1)
        listed[own.query, own.slot] = own.place
        for block in blocks(np.arange(len(queries)), len(catalogue)):
            step, rows = queries.step[block], log_p[self.tensor(block)]
            new = self._new_logits(corpus, own, context, block, step, catalogue[None], places)
            # A user who has been everywhere has a row of -inf, whose softmax is NaN.
            new = new.log_softmax(1).nan_to_num_(-torch.inf, neginf=-torch.inf)
            values = torch.cat([new + rows[:, OTHERS_PLACE, None], rows[:, OUTCOMES:]], 1)
            yield Scores(asked[block], values.cpu(), catalogue, listed[block])

    def _moment(self, crowd: Crowd, time: np.ndarray) -> np.ndarray:
        return crowd.last_night(time, self.task.night or 0)

    def _states(self, corpus: Corpus, queries: Queries, batch: Batch | None = None) -> Tensor:
        if self.cell is None:
            return torch.empty(len(queries), 0, device=self.device)
        histories, crowd = corpus.histories, corpus.crowd

        def embed(rows: np.ndarray) -> Tensor:
            place, moment = histories.place[rows], self._moment(crowd, histories.time[rows])
            visits = crowd.statistics(place.ravel(), moment.ravel())[:, VISITS].reshape(rows.shape)
            return torch.cat([
                self.dropout(self._embedding(corpus, place, visits)),
                self.category(self.tensor(corpus.category[place])),
                self.tensor(_clock(histories.local_time[rows])),
                _squash(self.tensor(histories.visit_number[rows, None]).float()),
            ], -1)  # fmt: skip

        recurrence = Recurrence(self.cell, histories, embed, to_query=True)
        if batch is None:
            return recurrence.from_the_start(queries)
        return recurrence.in_windows(batch.windows, queries, batch.position)

    def _embedding(self, corpus: Corpus, place: np.ndarray, visits: np.ndarray) -> Tensor:
        return self.embedding(
            self.tensor(corpus.token[place] * (visits >= VISITS_BEFORE_EMBEDDING))
        )

    def _context(self, corpus: Corpus, queries: Queries, h: Tensor, own: OwnPlaces) -> Tensor:
        histories, step = corpus.histories, queries.step
        hours = (queries.time - histories.time[step]) / HOUR
        amounts = np.column_stack([hours, hours * 60, histories.gap_hours[step], own.user_features])
        return self.context(torch.cat([
            self.dropout(h),
            self.tensor(np.eye(len(Kind), dtype=np.float32)[queries.kind]),
            self.tensor(_clock(queries.time + histories.utc_offset[step])),
            self.tensor(_clock(histories.local_time[step])),
            _squash(self.tensor(amounts).float()),
        ], 1))  # fmt: skip

    def _own_logits(
        self,
        corpus: Corpus,
        own: OwnPlaces,
        context: Tensor,
        moment: np.ndarray,
        chance: np.ndarray | float = 1,
    ) -> Tensor:
        """[query, OUTCOMES + own places], padded with -inf."""
        query, features = self.tensor(own.query), self.tensor(own.features)
        visitors = corpus.crowd.visitors_before(own.place, moment[own.query])
        pair = torch.cat([
            _squash(features),
            _squash(self.tensor(np.maximum(visitors, 1)[:, None]).float()),
            self.category(self.tensor(corpus.category[own.place])),
        ], 1)  # fmt: skip
        hidden = relu(self.own_features(pair) + self.own_context(context).index_select(0, query))
        weights = self.own_weights(context).index_select(0, query)
        counting = np.log((own.features[:, MEDIUM] + own.features[:, SLOW] + 0.01) / chance)
        logit = (relu(self.own_hidden(hidden)) * weights).sum(1) + self.tensor(counting).float()

        width = max(1, int(np.diff(own.starts).max()))
        padded = logit.new_full((len(context) * width,), -torch.inf)
        padded = padded.index_copy(0, self.tensor(own.query * width + own.slot), logit)
        return torch.cat([self.outcomes(context) + 2, padded.view(-1, width)], 1)

    def _places(
        self, corpus: Corpus, place: np.ndarray, statistics: np.ndarray
    ) -> tuple[Tensor, Tensor]:
        """What does not depend on the user: a vector for each place, and its log popularity."""
        category, counts = (
            self.category(self.tensor(corpus.category[place])),
            self.tensor(statistics),
        )
        vector = torch.cat([
            self.place(torch.cat([_squash(counts), category], -1)),
            category,
            self._embedding(corpus, place, statistics[..., VISITS]),
        ], -1)  # fmt: skip
        return vector, torch.log(counts[..., VISITORS] + 0.1)

    def _new_logits(
        self,
        corpus: Corpus,
        own: OwnPlaces,
        context: Tensor,
        query: np.ndarray,
        step: np.ndarray,
        candidates: np.ndarray,
        places: tuple[Tensor, Tensor],
    ) -> Tensor:
        """[query, candidate], with -inf at the user's own places."""
        # Questions after one step share their features, which are most of the cost of scoring.
        is_shared = (np.diff(step, prepend=-1) == 0) & (len(candidates) == 1)
        firsts, group = np.flatnonzero(~is_shared), np.cumsum(~is_shared) - 1
        width, last = np.bincount(group).max(), corpus.histories.place[step[firsts]]
        slot = self.tensor(group * width + np.arange(len(step)) - firsts[group])
        features, is_own = new_places.new_place_features(
            corpus.histories.places, own, query[firsts], last, candidates
        )
        asking = self.taste(context.index_select(0, self.tensor(query)))
        taste, weights = asking.split(self.place_sizes, 1)
        vector, popularity = places
        liking = (self.dropout(taste)[:, None] @ vector.transpose(-1, -2)).squeeze(1)
        grouped = weights.new_zeros(len(firsts) * width, new_places.FEATURES)
        grouped = grouped.index_copy(0, slot, 0.3 * weights).view(len(firsts), width, -1)
        nearness = (grouped @ self.tensor(features).log_()).flatten(0, 1).index_select(0, slot)
        return (liking + nearness + popularity).masked_fill(self.tensor(is_own[group]), -torch.inf)


def _squash(amounts: Tensor) -> Tensor:
    return (amounts + 0.05).log_().mul_(0.4)


def _clock(local_time: np.ndarray) -> np.ndarray:
    """[..., CLOCK_FEATURES]: the time of day as four harmonics, and the day of the week."""
    angle = (local_time % DAY * (2 * np.pi / DAY))[..., None] * np.arange(1, 5)
    day = np.eye(7)[(local_time // DAY + 3) % 7]
    return np.concatenate([np.sin(angle), np.cos(angle), day], -1, dtype=np.float32)
