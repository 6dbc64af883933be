"""All that the head is told, as arrays. None of it depends on weights, so it can be made ahead."""

from dataclasses import dataclass

import numpy as np

from models.data.batches import IGNORED_LABEL, Batch
from models.data.queries import Kind
from models.features import revisit
from models.features.corpus import Corpus
from models.features.explore import ExploreCandidates, explore_features
from models.features.place_statistics import STATISTICS, VISITORS, VISITS
from models.features.query import query_features, squash
from models.features.revisit import MEDIUM, SLOW, RevisitCandidates

NEGATIVES, OWN_SAMPLE = 32, 10
EXPLORE, UNKNOWN_PLACE, OUTCOMES = 0, 1, 2
# A place has an embedding because it passed the filter, which counts later check-ins too. Using
# the embedding from its first visit on would tell training which places are going to be busy.
VISITS_BEFORE_EMBEDDING = 10


@dataclass(frozen=True)
class RevisitInputs:
    """Pairs of a query and one of its user's places."""

    query: np.ndarray
    slot: np.ndarray
    features: np.ndarray  # [pair, revisit.FEATURES + 1]
    category: np.ndarray
    prior: np.ndarray  # the logit of an untrained head

    @staticmethod
    def of(
        corpus: Corpus, own: RevisitCandidates, cutoff: np.ndarray, chance: np.ndarray | float = 1
    ) -> "RevisitInputs":
        """`chance` is how likely each pair was to be among these."""
        visitors = np.maximum(corpus.place_stats.visitors_before(own.place, cutoff[own.query]), 1)
        features = squash(np.concatenate([own.features, visitors[:, None]], 1, dtype=np.float32))
        counts = own.features[:, MEDIUM] + own.features[:, SLOW] + 0.01
        prior = np.log(counts / chance, dtype=np.float32)
        return RevisitInputs(own.query, own.slot, features, corpus.category[own.place], prior)


@dataclass(frozen=True)
class PlaceInputs:
    """Places [row, column] as everybody knew them at each row's moment."""

    candidates: ExploreCandidates
    visitors: np.ndarray
    statistics: np.ndarray
    category: np.ndarray
    token: np.ndarray

    @staticmethod
    def of(corpus: Corpus, place: np.ndarray, cutoff: np.ndarray) -> "PlaceInputs":
        counts = corpus.place_stats.statistics(place.ravel(), cutoff.repeat(place.shape[1]))
        counts = counts.reshape(*place.shape, STATISTICS)
        visitors = counts[..., VISITORS]
        candidates = ExploreCandidates.of(corpus.histories.places, place, np.log(visitors + 0.1))
        token = tokens(corpus, place, counts[..., VISITS])
        return PlaceInputs(candidates, visitors, squash(counts), corpus.category[place], token)


@dataclass(frozen=True)
class ExploreExamples:
    """The queries whose answer is a place that only others have been to. Column 0 is that place."""

    query: np.ndarray
    places: PlaceInputs
    features: np.ndarray


@dataclass(frozen=True)
class RankerExamples:
    """A batch, ready for the head."""

    batch: Batch
    questions: np.ndarray
    own: RevisitInputs
    outcome: np.ndarray  # the right column of the first softmax
    discoveries: ExploreExamples | None

    @staticmethod
    def of(
        corpus: Corpus, batch: Batch, cutoff: np.ndarray, random: np.random.Generator
    ) -> "RankerExamples":
        queries, target = batch.queries, batch.target
        own = revisit.revisit_candidates(corpus.histories, queries)

        # The likely own places always take part; of the rest, a sample stands in for them all.
        hit, worth = own.place == target[own.query], np.sqrt(own.features[:, SLOW] + 0.05)
        chance = OWN_SAMPLE * worth / np.bincount(own.query, worth)[own.query]
        chance = np.where(hit, 1, np.minimum(chance, 1))
        # A question about new places is not one about whether the place will be new.
        takes_part = (random.random(len(chance)) < chance) & (queries.kind != Kind.NEW)[own.query]
        sample = RevisitInputs.of(corpus, own.select(takes_part), cutoff, chance[takes_part])
        is_known = corpus.place_stats.visitors_before(target, cutoff) > 0
        outcome = np.where(is_known, EXPLORE, UNKNOWN_PLACE)
        outcome[own.query[hit & takes_part]] = OUTCOMES + sample.slot[hit[takes_part]]

        new = np.flatnonzero(outcome == EXPLORE)
        found = _discoveries(corpus, batch, own, new, cutoff[new], random) if len(new) else None
        outcome[queries.kind == Kind.NEW] = IGNORED_LABEL
        return RankerExamples(batch, query_features(corpus, queries, own), sample, outcome, found)


def _discoveries(
    corpus: Corpus,
    batch: Batch,
    own: RevisitCandidates,
    query: np.ndarray,
    cutoff: np.ndarray,
    random: np.random.Generator,
) -> ExploreExamples:
    histories, place_stats = corpus.histories, corpus.place_stats
    last = histories.place[batch.queries.step[query]]
    drawn = np.column_stack(
        [batch.target[query], place_stats.sample(last, cutoff, NEGATIVES, random)]
    )
    places = PlaceInputs.of(corpus, drawn, cutoff)
    features = explore_features(histories.places, own, query, last, places.candidates)
    # Sampled softmax: less log Q, or a place would be blamed for being drawn often.
    log_q = np.log(place_stats.chance(last, cutoff, drawn, places.visitors))
    log_q[:, 1:][drawn[:, 1:] == drawn[:, :1]] = np.inf
    features[:, -1] -= log_q
    return ExploreExamples(query, places, features)


def tokens(corpus: Corpus, place: np.ndarray, visits: np.ndarray) -> np.ndarray:
    return corpus.token[place] * (visits >= VISITS_BEFORE_EMBEDDING)
