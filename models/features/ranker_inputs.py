"""The inputs of the ranker, as arrays. None depends on a weight, so they can be made ahead.

Each group of features has its names in the order of its columns. The names are stored with each
model.
"""

from dataclasses import dataclass

import numpy as np

from models.data.batches import IGNORED_LABEL, Batch
from models.data.histories import DAY, HOUR, Histories, weekday
from models.data.queries import SLOT, Kind, Queries
from models.features import explore, place_statistics, revisit
from models.features.corpus import Corpus
from models.features.explore import ExploreCandidates, explore_features
from models.features.place_statistics import VISITORS
from models.features.revisit import MEDIUM, SLOW, RevisitCandidates, revisit_candidates
from models.kernels import squash

CLOCK_NAMES = [
    *(f"{wave}_{harmonic}" for wave in ("sin", "cos") for harmonic in range(1, 5)),
    *("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"),
]
STEP_NAMES = [*CLOCK_NAMES, "visit_number"]
QUERY_NAMES = [
    *("asks_after", "asks_at", "asks_slot", "asks_new"),  # one for each `Kind`
    *(f"query_{name}" for name in CLOCK_NAMES),
    *(f"latest_{name}" for name in CLOCK_NAMES),
    *("hours_waited", "minutes_waited", "latest_gap_hours"),
    *(f"user_{name}" for name in revisit.USER_NAMES),
]
# Every group of features that the default model reads. A saved model holds a copy.
FEATURE_NAMES = {
    "step": STEP_NAMES,
    "query": QUERY_NAMES,
    "revisit": [
        *revisit.NAMES,
        "visitors",  # At least 1, since the user is one.
        "slot_visits",  # Everybody's check-ins there in the query's quarter of the day.
        "slot_share",  # About the share of the user's recent visits that were in the slot's hours.
        "place_weekday_lift",  # Everybody's check-ins there on the query's day, over the mean day.
        *(f"place_{name}" for name in place_statistics.NAMES),
    ],
    "place": [*place_statistics.NAMES, *(f"weekday_lift_{day}" for day in range(7))],
    "explore": explore.NAMES,
}
NEEDS_FRESH_STATISTICS = np.array(
    [name.startswith(("place_", "slot_visits")) for name in FEATURE_NAMES["revisit"]]
)
# About how many explore and revisit candidates a training example is compared with.
NEGATIVES = 32
REVISIT_SAMPLE = 10
# The first columns of the ranker's first softmax: a place that only others have visited, and one
# that nobody has. The revisit candidates follow from column `OUTCOMES` on.
EXPLORE = 0
UNKNOWN_PLACE = 1
OUTCOMES = 2
LEAST_APPEAL = 0.01  # so that retrieval may draw any place


def query_features(corpus: Corpus, queries: Queries, revisits: RevisitCandidates) -> np.ndarray:
    """[query, QUERY_NAMES]: the prediction task, its time, and what kind of user it is about."""
    histories = corpus.histories
    step = queries.step
    hours = (queries.time - histories.time[step]) / HOUR
    amounts = [hours, hours * 60, histories.gap_hours[step], revisits.user_features]
    return np.concatenate(
        [
            np.eye(len(Kind), dtype=np.float32)[queries.kind],
            clock(queries.time + histories.utc_offset[step]),
            clock(histories.local_time[step]),
            squash(np.column_stack(amounts)),
        ],
        axis=1,
    )


def step_features(histories: Histories, rows: np.ndarray) -> np.ndarray:
    """[..., STEP_NAMES] for check-ins of any shape: when each was, and which visit to its place."""
    visit_number = squash(histories.visit_number[rows, None])
    return np.concatenate([clock(histories.local_time[rows]), visit_number], axis=-1)


def clock(local_time: np.ndarray) -> np.ndarray:
    """[..., CLOCK_NAMES] for local epoch seconds: four harmonics of the day, and the weekday."""
    angle = (local_time % DAY * (2 * np.pi / DAY))[..., None] * np.arange(1, 5)
    angle = angle.astype(np.float32)
    day = np.eye(7, dtype=np.float32)[weekday(local_time)]
    return np.concatenate([np.sin(angle), np.cos(angle), day], axis=-1)


@dataclass(frozen=True)
class RevisitInputs:
    """Inputs of the ranker for pairs of a query and a revisit candidate."""

    query: np.ndarray  # [pair]
    slot: np.ndarray  # [pair]: the position among the query's candidates
    features: np.ndarray  # [pair, FEATURE_NAMES["revisit"]], squashed
    place: np.ndarray  # [pair]
    prior: np.ndarray  # [pair]: the logit that an untrained ranker gives
    slot_prior: np.ndarray  # [pair]: what it adds for a slot, to start out as counting does
    weekday_prior: np.ndarray  # [pair]: and what it adds for how busy the place is on that weekday

    @staticmethod
    def of(
        corpus: Corpus,
        revisits: RevisitCandidates,
        queries: Queries,
        cutoff: np.ndarray,
        chance: np.ndarray | float = 1,
    ) -> "RevisitInputs":
        """Add the place statistics and the prior to the candidates' own features.

        Args:
            corpus: The histories that the candidates come from.
            revisits: The candidates.
            queries: Those that they were found for.
            cutoff: [query], in epoch seconds. Only visitors before it are counted.
            chance: [pair]: if the candidates are a sample, how likely each was to be drawn.
        """
        own = revisits.features
        query = revisits.query
        stats = corpus.place_stats.statistics(revisits.place, cutoff[query])
        lifts = corpus.place_stats.weekday_lifts(revisits.place, cutoff[query])
        local_time = queries.time + corpus.histories.utc_offset[queries.step]
        quarter = local_time % DAY // SLOT
        lift = lifts[np.arange(len(query)), weekday(local_time)[query]]
        counts = own[:, MEDIUM] + own[:, SLOW] + 0.01
        slot_share = 0.05 + own[:, revisit.COLUMN.in_slot_favourite] * 2 / counts
        derived = [
            np.maximum(stats[:, VISITORS], 1),
            stats[np.arange(len(query)), place_statistics.COLUMN.night_visits + quarter[query]],
            slot_share,
            lift,
        ]
        features = squash(np.concatenate([own, np.stack(derived, 1), stats], axis=1))
        for_slots = np.where(queries.kind[query] == Kind.SLOT, np.log([slot_share + 0.05, lift]), 0)
        prior = np.log(counts / chance, dtype=np.float32)
        return RevisitInputs(query, revisits.slot, features, revisits.place, prior, *for_slots)


@dataclass(frozen=True)
class PlaceInputs:
    """Inputs of the ranker for explore candidates [row, column] that do not depend on the user."""

    candidates: ExploreCandidates
    appeal: np.ndarray  # [row, column]: about how many new visitors it has had lately
    statistics: np.ndarray  # [row, column, FEATURE_NAMES["place"]], squashed
    token: np.ndarray  # [row, column]: the row in the table of places

    @staticmethod
    def of(corpus: Corpus, place: np.ndarray, cutoff: np.ndarray) -> "PlaceInputs":
        """Describe the places [row, column] as they stood at each row's `cutoff` [row]."""
        pairs = place.ravel(), cutoff.repeat(place.shape[1])
        stats = corpus.place_stats
        counts = np.hstack([stats.statistics(*pairs), stats.weekday_lifts(*pairs)])
        counts = counts.reshape(*place.shape, len(FEATURE_NAMES["place"]))
        visitors = counts[..., VISITORS]
        candidates = ExploreCandidates.of(corpus.histories.places, place, np.log(visitors + 0.1))
        appeal = place_statistics.appeal_of(counts) + LEAST_APPEAL
        return PlaceInputs(
            candidates, appeal, squash(counts), tokens(corpus, place, cutoff[:, None])
        )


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
        queries = batch.queries
        target = batch.target
        revisits = revisit_candidates(corpus.histories, queries)
        query = revisits.query

        # The likely candidates always take part; of the rest, a sample stands in for them all.
        hit = revisits.place == target[query]
        worth = np.sqrt(revisits.features[:, SLOW] + 0.05)
        chance = REVISIT_SAMPLE * worth / np.bincount(query, weights=worth)[query]
        chance = np.where(hit, 1, np.minimum(chance, 1))
        # A query for new places takes it as given that the user explores.
        takes_part = (random.random(len(chance)) < chance) & (queries.kind != Kind.NEW)[query]
        drawn = revisits.select(takes_part)
        sample = RevisitInputs.of(corpus, drawn, queries, cutoff, chance[takes_part])
        is_known = corpus.place_stats.visitors_before(target, cutoff) > 0
        outcome = np.where(is_known, EXPLORE, UNKNOWN_PLACE)
        outcome[query[hit & takes_part]] = OUTCOMES + sample.slot[hit[takes_part]]

        new = np.flatnonzero(outcome == EXPLORE)
        explored = None
        if len(new):
            explored = _explore_examples(corpus, batch, revisits, new, cutoff[new], random)
        outcome[queries.kind == Kind.NEW] = IGNORED_LABEL
        features = query_features(corpus, queries, revisits)
        return RankerExamples(batch, features, sample, outcome, explored)


def tokens(corpus: Corpus, place: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
    """Each place's row in the embedding table; 0 while it has had too few visits to use one.

    A place has an embedding because it is in the k-core, which counts later check-ins too. Using
    the embedding from its first visit on would tell training which places are going to be busy.
    """
    is_established = corpus.place_stats.established[place] < cutoff
    return np.where(is_established, corpus.token[place], 0).astype(np.int64)


def _explore_examples(
    corpus: Corpus,
    batch: Batch,
    revisits: RevisitCandidates,
    query: np.ndarray,
    cutoff: np.ndarray,
    random: np.random.Generator,
) -> ExploreExamples:
    histories = corpus.histories
    place_stats = corpus.place_stats
    step = batch.queries.step[query]
    last = histories.place[step]
    negatives = place_stats.sample(last, cutoff, NEGATIVES, random)
    drawn = np.column_stack([batch.target[query], negatives])
    places = PlaceInputs.of(corpus, drawn, cutoff)
    votes = place_stats.graph.votes(histories, revisits, query, step, cutoff, only=drawn)
    features = explore_features(histories.places, revisits, query, last, places.candidates, votes)
    # The log-Q correction of a sampled softmax. Without it, a place that is often drawn as a
    # negative would be pushed down for that alone.
    log_q = np.log(place_stats.chance(last, cutoff, drawn))
    log_q[:, 1:][drawn[:, 1:] == drawn[:, :1]] = np.inf
    features[:, -1] -= log_q
    return ExploreExamples(query, places, features)
