"""All that the head is told, as arrays. None of it depends on weights, so it can be made ahead."""

from dataclasses import dataclass

import numpy as np

from models import own_places
from models.crowd import STATISTICS, VISITORS, VISITS
from models.histories import DAY, HOUR, weekday
from models.network import NOT_ASKED, Batch, Corpus
from models.new_places import Candidates, new_place_features
from models.own_places import MEDIUM, SLOW, OwnPlaces
from models.queries import Kind, Queries

CLOCK_FEATURES = 8 + 7
QUESTION_FEATURES = len(Kind) + 2 * CLOCK_FEATURES + 3 + own_places.USER_FEATURES
NEGATIVES, OWN_SAMPLE = 32, 10
OTHERS_PLACE, UNKNOWN_PLACE, OUTCOMES = 0, 1, 2
# A place has an embedding because it passed the filter, which counts later check-ins too. Using
# the embedding from its first visit on would tell training which places are going to be busy.
VISITS_BEFORE_EMBEDDING = 10


@dataclass(frozen=True)
class OwnInputs:
    """Pairs of a query and one of its user's places."""

    query: np.ndarray
    slot: np.ndarray
    features: np.ndarray  # [pair, own_places.FEATURES + 1]
    category: np.ndarray
    prior: np.ndarray  # the logit of an untrained head

    @staticmethod
    def of(
        corpus: Corpus, own: OwnPlaces, moment: np.ndarray, chance: np.ndarray | float = 1
    ) -> "OwnInputs":
        """`chance` is how likely each pair was to be among these."""
        visitors = np.maximum(corpus.crowd.visitors_before(own.place, moment[own.query]), 1)
        features = squash(np.concatenate([own.features, visitors[:, None]], 1, dtype=np.float32))
        counts = own.features[:, MEDIUM] + own.features[:, SLOW] + 0.01
        prior = np.log(counts / chance, dtype=np.float32)
        return OwnInputs(own.query, own.slot, features, corpus.category[own.place], prior)


@dataclass(frozen=True)
class PlaceInputs:
    """Places [row, column] as everybody knew them at each row's moment."""

    candidates: Candidates
    visitors: np.ndarray
    statistics: np.ndarray
    category: np.ndarray
    token: np.ndarray

    @staticmethod
    def of(corpus: Corpus, place: np.ndarray, moment: np.ndarray) -> "PlaceInputs":
        counts = corpus.crowd.statistics(place.ravel(), moment.repeat(place.shape[1]))
        counts = counts.reshape(*place.shape, STATISTICS)
        visitors = counts[..., VISITORS]
        candidates = Candidates.of(corpus.histories.places, place, np.log(visitors + 0.1))
        token = tokens(corpus, place, counts[..., VISITS])
        return PlaceInputs(candidates, visitors, squash(counts), corpus.category[place], token)


@dataclass(frozen=True)
class Discoveries:
    """The queries whose answer is a place that only others have been to. Column 0 is that place."""

    query: np.ndarray
    places: PlaceInputs
    features: np.ndarray


@dataclass(frozen=True)
class Examples:
    """A batch, ready for the head."""

    batch: Batch
    questions: np.ndarray
    own: OwnInputs
    outcome: np.ndarray  # the right column of the first softmax
    discoveries: Discoveries | None

    @staticmethod
    def of(
        corpus: Corpus, batch: Batch, moment: np.ndarray, random: np.random.Generator
    ) -> "Examples":
        queries, target = batch.queries, batch.target
        own = own_places.own_places(corpus.histories, queries)

        # The likely own places always take part; of the rest, a sample stands in for them all.
        hit, worth = own.place == target[own.query], np.sqrt(own.features[:, SLOW] + 0.05)
        chance = OWN_SAMPLE * worth / np.bincount(own.query, worth)[own.query]
        chance = np.where(hit, 1, np.minimum(chance, 1))
        # A question about new places is not one about whether the place will be new.
        takes_part = (random.random(len(chance)) < chance) & (queries.kind != Kind.NEW)[own.query]
        sample = OwnInputs.of(corpus, own.select(takes_part), moment, chance[takes_part])
        is_known = corpus.crowd.visitors_before(target, moment) > 0
        outcome = np.where(is_known, OTHERS_PLACE, UNKNOWN_PLACE)
        outcome[own.query[hit & takes_part]] = OUTCOMES + sample.slot[hit[takes_part]]

        new = np.flatnonzero(outcome == OTHERS_PLACE)
        found = _discoveries(corpus, batch, own, new, moment[new], random) if len(new) else None
        outcome[queries.kind == Kind.NEW] = NOT_ASKED
        return Examples(batch, question_features(corpus, queries, own), sample, outcome, found)


def _discoveries(
    corpus: Corpus,
    batch: Batch,
    own: OwnPlaces,
    query: np.ndarray,
    moment: np.ndarray,
    random: np.random.Generator,
) -> Discoveries:
    histories, crowd = corpus.histories, corpus.crowd
    last = histories.place[batch.queries.step[query]]
    drawn = np.column_stack([batch.target[query], crowd.sample(last, moment, NEGATIVES, random)])
    places = PlaceInputs.of(corpus, drawn, moment)
    features = new_place_features(histories.places, own, query, last, places.candidates)
    # Sampled softmax: less log Q, or a place would be blamed for being drawn often.
    log_q = np.log(crowd.chance(last, moment, drawn, places.visitors))
    log_q[:, 1:][drawn[:, 1:] == drawn[:, :1]] = np.inf
    features[:, -1] -= log_q
    return Discoveries(query, places, features)


def question_features(corpus: Corpus, queries: Queries, own: OwnPlaces) -> np.ndarray:
    """[query, QUESTION_FEATURES]: what is asked, for when, and of what kind of user."""
    histories, step = corpus.histories, queries.step
    hours = (queries.time - histories.time[step]) / HOUR
    amounts = np.column_stack([hours, hours * 60, histories.gap_hours[step], own.user_features])
    return np.concatenate([
        np.eye(len(Kind), dtype=np.float32)[queries.kind],
        clock(queries.time + histories.utc_offset[step]),
        clock(histories.local_time[step]),
        squash(amounts),
    ], 1)  # fmt: skip


def tokens(corpus: Corpus, place: np.ndarray, visits: np.ndarray) -> np.ndarray:
    return corpus.token[place] * (visits >= VISITS_BEFORE_EMBEDDING)


def squash(amounts: np.ndarray) -> np.ndarray:
    squashed = np.add(amounts, 0.05, dtype=np.float32)
    return np.multiply(np.log(squashed, out=squashed), 0.4, out=squashed)


def clock(local_time: np.ndarray) -> np.ndarray:
    """[..., CLOCK_FEATURES]: the time of day as four harmonics, and the day of the week."""
    angle = (local_time % DAY * (2 * np.pi / DAY))[..., None] * np.arange(1, 5)
    angle, day = angle.astype(np.float32), np.eye(7, dtype=np.float32)[weekday(local_time)]
    return np.concatenate([np.sin(angle), np.cos(angle), day], -1)
