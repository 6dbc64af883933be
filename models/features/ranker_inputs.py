"""The inputs of the ranker, as arrays. None depends on a weight, so they can be made ahead."""

from dataclasses import dataclass

import numpy as np

from models.data.batches import IGNORED_LABEL, Batch
from models.data.queries import Kind
from models.features import explore, place_statistics, revisit
from models.features.columns import squash
from models.features.corpus import Corpus
from models.features.explore import ExploreCandidates, explore_features
from models.features.place_statistics import STATISTICS, VISITORS, VISITS
from models.features.query import QUERY_NAMES, STEP_NAMES, query_features
from models.features.revisit import MEDIUM, SLOW, RevisitCandidates, revisit_candidates

# Every group of features that the default model reads. A saved model holds a copy.
FEATURE_NAMES = {
    "step": STEP_NAMES,
    "query": QUERY_NAMES,
    "revisit": [*revisit.NAMES, "visitors"],
    "place": list(place_statistics.NAMES),
    "explore": explore.NAMES,
}
# About how many explore and revisit candidates a training example is compared with.
NEGATIVES, REVISIT_SAMPLE = 32, 10
# The first columns of the ranker's first softmax: a place that only others have visited, and one
# that nobody has. The revisit candidates follow from column `OUTCOMES` on.
EXPLORE, UNKNOWN_PLACE, OUTCOMES = 0, 1, 2
# A place has an embedding because it is in the k-core, which counts later check-ins too. Using
# the embedding from its first visit on would tell training which places are going to be busy.
VISITS_BEFORE_EMBEDDING = 10


@dataclass(frozen=True)
class RevisitInputs:
    """Inputs of the ranker for pairs of a query and a revisit candidate."""

    query: np.ndarray  # [pair]
    slot: np.ndarray  # [pair]: the position among the query's candidates
    features: np.ndarray  # [pair, FEATURE_NAMES["revisit"]], squashed
    category: np.ndarray  # [pair]: the row in the table of categories
    prior: np.ndarray  # [pair]: the logit that an untrained ranker gives

    @staticmethod
    def of(
        corpus: Corpus,
        revisits: RevisitCandidates,
        cutoff: np.ndarray,
        chance: np.ndarray | float = 1,
    ) -> "RevisitInputs":
        """Add the place statistics and the prior to the candidates' own features.

        Args:
            corpus: The histories that the candidates come from.
            revisits: The candidates.
            cutoff: [query], in epoch seconds. Only visitors before it are counted.
            chance: [pair]: if the candidates are a sample, how likely each was to be drawn.
        """
        visitors = corpus.place_stats.visitors_before(revisits.place, cutoff[revisits.query])
        columns = [revisits.features, np.maximum(visitors, 1)[:, None]]
        features = squash(np.concatenate(columns, axis=1, dtype=np.float32))
        counts = revisits.features[:, MEDIUM] + revisits.features[:, SLOW] + 0.01
        prior = np.log(counts / chance, dtype=np.float32)
        category = corpus.category[revisits.place]
        return RevisitInputs(revisits.query, revisits.slot, features, category, prior)


@dataclass(frozen=True)
class PlaceInputs:
    """Inputs of the ranker for explore candidates [row, column] that do not depend on the user."""

    candidates: ExploreCandidates
    visitors: np.ndarray  # [row, column]
    statistics: np.ndarray  # [row, column, FEATURE_NAMES["place"]], squashed
    category: np.ndarray  # [row, column]: the row in the table of categories
    token: np.ndarray  # [row, column]: the row in the table of places

    @staticmethod
    def of(corpus: Corpus, place: np.ndarray, cutoff: np.ndarray) -> "PlaceInputs":
        """Describe the places [row, column] as they stood at each row's `cutoff` [row]."""
        counts = corpus.place_stats.statistics(place.ravel(), cutoff.repeat(place.shape[1]))
        counts = counts.reshape(*place.shape, STATISTICS)
        visitors = counts[..., VISITORS]
        candidates = ExploreCandidates.of(corpus.histories.places, place, np.log(visitors + 0.1))
        token = tokens(corpus, place, counts[..., VISITS])
        return PlaceInputs(candidates, visitors, squash(counts), corpus.category[place], token)


@dataclass(frozen=True)
class ExploreExamples:
    """The training examples whose target only others have visited. Candidate 0 is the target."""

    query: np.ndarray  # [example]: the position among the batch's queries
    places: PlaceInputs  # [example, 1 + NEGATIVES]
    features: np.ndarray  # as from `explore_features`, with the log-Q correction in the prior


@dataclass(frozen=True)
class RankerExamples:
    """Inputs and labels of the ranker for one training batch."""

    batch: Batch
    query_features: np.ndarray  # [query, FEATURE_NAMES["query"]]
    revisits: RevisitInputs
    outcome: np.ndarray  # [query]: the right column of the first softmax, or `IGNORED_LABEL`
    explore: ExploreExamples | None

    @staticmethod
    def of(
        corpus: Corpus, batch: Batch, cutoff: np.ndarray, random: np.random.Generator
    ) -> "RankerExamples":
        """Sample the candidates. `cutoff` [query] is where the place statistics end."""
        queries, target = batch.queries, batch.target
        revisits = revisit_candidates(corpus.histories, queries)
        query = revisits.query

        # The likely candidates always take part; of the rest, a sample stands in for them all.
        hit, worth = revisits.place == target[query], np.sqrt(revisits.features[:, SLOW] + 0.05)
        chance = REVISIT_SAMPLE * worth / np.bincount(query, weights=worth)[query]
        chance = np.where(hit, 1, np.minimum(chance, 1))
        # A query for new places takes it as given that the user explores.
        takes_part = (random.random(len(chance)) < chance) & (queries.kind != Kind.NEW)[query]
        sample = RevisitInputs.of(corpus, revisits.select(takes_part), cutoff, chance[takes_part])
        is_known = corpus.place_stats.visitors_before(target, cutoff) > 0
        outcome = np.where(is_known, EXPLORE, UNKNOWN_PLACE)
        outcome[query[hit & takes_part]] = OUTCOMES + sample.slot[hit[takes_part]]

        new, explored = np.flatnonzero(outcome == EXPLORE), None
        if len(new):
            explored = _explore_examples(corpus, batch, revisits, new, cutoff[new], random)
        outcome[queries.kind == Kind.NEW] = IGNORED_LABEL
        features = query_features(corpus, queries, revisits)
        return RankerExamples(batch, features, sample, outcome, explored)


def tokens(corpus: Corpus, place: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Each place's row in the embedding table; 0 while it has had too few `visits` to use one."""
    return corpus.token[place] * (visits >= VISITS_BEFORE_EMBEDDING)


def _explore_examples(
    corpus: Corpus,
    batch: Batch,
    revisits: RevisitCandidates,
    query: np.ndarray,
    cutoff: np.ndarray,
    random: np.random.Generator,
) -> ExploreExamples:
    histories, place_stats = corpus.histories, corpus.place_stats
    last = histories.place[batch.queries.step[query]]
    negatives = place_stats.sample(last, cutoff, NEGATIVES, random)
    drawn = np.column_stack([batch.target[query], negatives])
    places = PlaceInputs.of(corpus, drawn, cutoff)
    features = explore_features(histories.places, revisits, query, last, places.candidates)
    # The log-Q correction of a sampled softmax. Without it, a place that is often drawn as a
    # negative would be pushed down for that alone.
    log_q = np.log(place_stats.chance(last, cutoff, drawn, places.visitors))
    log_q[:, 1:][drawn[:, 1:] == drawn[:, :1]] = np.inf
    features[:, -1] -= log_q
    return ExploreExamples(query, places, features)
