"""What a nightly ranker is blended with: boosted trees for `next`, and counting on little data.

The trees order a user's own places. Alone they are as good as the network, but they err
differently, so the mean of the two is better than either. They only share out the probability that
the network gives to those places together.

They are only for `next`. Trees for `by_time` gained 1.2%, but would score five times as much. Those
for the top 60 of `discover` gained 2.5 to 5%, which was within its margin.

A few hundred examples teach a ranker more noise than pattern. On the first day of a launch it also
learns that most check-ins are at places that no earlier night knew, which is untrue from then on.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from models.data.histories import DAY, Histories
from models.data.queries import Kind, Queries, Task, training_queries
from models.data.shards import Shards
from models.features import revisit
from models.features.corpus import Corpus
from models.features.ranker_inputs import FEATURE_NAMES, QUERY_NAMES, RevisitInputs, query_features
from models.features.revisit import SLOW, RevisitCandidates, revisit_candidates
from models.settings import TrainingError

CANDIDATES = 15  # a user's most visited places lately, which the trees order
WEIGHT = 0.45  # of the trees, in the mean of the two log-probabilities
MOST_QUERIES = 25_000  # They learn from the latest.
FEWEST_QUERIES = 1000
ROUNDS = 70
_PARAMETERS = {
    "learning_rate": 0.1,
    "num_leaves": 15,
    "min_data_in_leaf": 100,
    "feature_fraction": 0.3,
    "lambda_l2": 10,
    "max_bin": 63,
    "deterministic": True,
    "force_col_wise": True,
    "verbose": -1,
    "bin_construct_sample_cnt": 30_000,
}
_OF_QUERY = """
    hours_waited user_visits user_visits_medium user_visits_slow user_places user_within_10_days
    user_first_visits_medium user_first_of_day latest_sin_1 latest_cos_1 query_friday
    query_saturday query_sunday query_monday
""".split()  # noqa: SIM905
_SHARES = """
    visits visits_medium visits_slow within_10_days first_of_day first_of_day_medium
    first_of_day_same_day_type recent_days_visited after_break
""".split()  # noqa: SIM905
NAMES = [*FEATURE_NAMES["revisit"], *_OF_QUERY, *(f"{name}_share" for name in _SHARES)]
# With this many examples of `next` that are revisits, the ranker and counting weigh the same.
EQUAL_AT_EXAMPLES = 200
LEAST_SHARE = 0.05  # A smaller share of counting changes too little to be worth its time.
# Counting gives the user's own places this much, which puts nearly all of them before the others.
OWN_PLACES = 0.85


@dataclass(frozen=True)
class Trees:
    """A trained LightGBM model, as the text that LightGBM saves. It names its own features."""

    text: str

    @staticmethod
    def fit(corpus: Corpus, task: Task, since: int, seed: int) -> "Trees | None":
        """Learn from the latest nights of `corpus`. None if it has too few queries."""
        import lightgbm

        histories = corpus.histories
        queries, target = training_queries(histories, task, np.random.default_rng(seed), since)
        wanted = np.flatnonzero(is_for_next(histories, queries))
        wanted = np.sort(wanted[np.argsort(-queries.time[wanted], kind="stable")[:MOST_QUERIES]])
        if len(wanted) < FEWEST_QUERIES:
            return None
        pieces = []
        for some in np.array_split(wanted, 1 + len(wanted) // 2000):
            asked = queries[some]
            own = revisit_candidates(histories, asked)
            own = own.select(_is_frequent(own))
            is_hit = own.place == target[some][own.query]
            teaches = np.isin(own.query, own.query[is_hit]) & (np.diff(own.starts) > 1)[own.query]
            cutoff = corpus.place_stats.nightly_cutoff(asked.time, task.night)
            own = own.select(teaches)
            features, prior = _features(corpus, asked, own, cutoff)
            pieces.append((features, prior, is_hit[teaches], own.slot == 0))
        features, prior, is_hit, is_first = map(np.concatenate, zip(*pieces, strict=True))
        if is_first.sum() < FEWEST_QUERIES // 2:
            return None

        def softmax_loss(logits: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
            chance = np.exp(_log_softmax(logits + prior, is_first)[0])
            return chance - is_hit, chance * (1 - chance)

        data = lightgbm.Dataset(features, is_hit, feature_name=NAMES)
        given = {
            "objective": softmax_loss,
            "seed": seed % 2**31,
            "num_threads": torch.get_num_threads(),
        }
        return Trees(lightgbm.train(_PARAMETERS | given, data, ROUNDS).model_to_string())

    def blend(
        self,
        corpus: Corpus,
        queries: Queries,
        own: RevisitCandidates,
        cutoff: np.ndarray,
        log_p: np.ndarray,
    ) -> np.ndarray:
        """Mix the trees into the network's log-probabilities [pair] of the revisit candidates."""
        pairs = is_for_next(corpus.histories, queries)[own.query] & _is_frequent(own)
        if not pairs.any():
            return log_p
        own = own.select(pairs)
        blended = log_p.copy()
        features, prior = _features(corpus, queries, own, cutoff)
        booster, columns = self._booster
        theirs = prior + booster.predict(
            features[:, columns], raw_score=True, num_threads=torch.get_num_threads()
        )
        ours, together = _log_softmax(log_p[pairs].astype(np.float64), own.slot == 0)
        blended[pairs] = (
            together + _log_softmax(WEIGHT * theirs + (1 - WEIGHT) * ours, own.slot == 0)[0]
        )
        return blended

    @cached_property
    def _booster(self) -> tuple[Any, list[int]]:
        import lightgbm

        booster = lightgbm.Booster(model_str=self.text)
        if unknown := set(booster.feature_name()) - set(NAMES):
            raise TrainingError(
                f"The trees read {min(unknown)}, which is unknown. Upgrade nextpoi."
            )
        return booster, [NAMES.index(name) for name in booster.feature_name()]


def is_for_next(histories: Histories, queries: Queries) -> np.ndarray:
    """[query]: whether it is one of the table `next`, and not for the step after a check-in."""
    return (queries.kind == Kind.AFTER) & (queries.time > histories.time[queries.step])


def _is_frequent(own: RevisitCandidates) -> np.ndarray:
    """[pair]: whether it is among its query's first `CANDIDATES`, by `visits_slow`."""
    frequent = np.zeros(len(own.place), bool)
    frequent[np.lexsort((-own.features[:, SLOW], own.query))] = own.slot < CANDIDATES
    return frequent


def _features(
    corpus: Corpus, queries: Queries, own: RevisitCandidates, cutoff: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """[pair, NAMES], and [pair] the logits of counting, to which the trees add."""
    inputs = RevisitInputs.of(corpus, own, queries, cutoff)
    sums = [revisit.NAMES.index(n) for n in _SHARES]
    of_query = query_features(corpus, queries, own)[:, [QUERY_NAMES.index(n) for n in _OF_QUERY]]
    shares = own.features[:, sums] / (own.user_features[:, sums][own.query] + 0.1)
    return np.hstack([inputs.features, of_query[own.query], shares]), inputs.prior


def _log_softmax(logits: np.ndarray, is_first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-softmax within each run that begins at `is_first`, and its log-sum-exp. [pair]"""
    total = np.logaddexp.reduceat(logits, np.flatnonzero(is_first))[np.cumsum(is_first) - 1]
    return logits - total, total


@dataclass(frozen=True)
class CountingBlend:
    """Counting's part in a ranker's probabilities.

    Attributes:
        share: Its weight in the mixture.
        unknown_share: Its chance that a check-in is at a place that nobody has visited. That is
            the share of all check-ins that are the only one at their place (Good-Turing).
    """

    share: float
    unknown_share: float

    @staticmethod
    def of(shards: Shards, night: int) -> "CountingBlend | None":
        """None if there is enough data. `night` is the second of the UTC day of each night."""
        histories = shards[0]
        is_first_since_a_night = np.diff((histories.time - night) // DAY, prepend=0) > 0
        examples = int(np.count_nonzero(is_first_since_a_night & (histories.visit_number > 1)))
        share = EQUAL_AT_EXAMPLES / (EQUAL_AT_EXAMPLES + examples)
        if len(shards) > 1 or share < LEAST_SHARE:
            return None
        single_visits = int(np.count_nonzero(np.bincount(histories.place) == 1))
        return CountingBlend(share, single_visits / (len(histories) + 1))

    def own_log_p(self, inputs: RevisitInputs, shape: tuple[int, ...]) -> Tensor:
        """[query, candidate] Counting's log-probabilities of the users' own places."""
        counts = np.zeros(shape, np.float32)
        counts[inputs.query, inputs.slot] = np.exp(inputs.prior + inputs.slot_prior)
        return _shared_out(torch.from_numpy(counts), (1 - self.unknown_share) * OWN_PLACES)

    def mix(self, log_p: Tensor, own: Tensor, visitors: Tensor, wants_new: np.ndarray) -> Tensor:
        """The mixture's log-probabilities, in the shape of the ranker's.

        Args:
            log_p: [query, catalogue + candidate] The ranker's.
            own: [query, candidate] From `own_log_p`.
            visitors: [catalogue] Each place's visitors.
            wants_new: [query] Whether it asks only for places that are new to the user.
        """
        is_unvisited = log_p[:, : len(visitors)] > -torch.inf
        total = np.where(wants_new, 1, (1 - self.unknown_share) * (1 - OWN_PLACES))
        new = _shared_out(visitors.where(is_unvisited, 0), torch.tensor(total[:, None]).float())
        weights = torch.tensor([1 - self.share, self.share]).log()
        return torch.logaddexp(log_p + weights[0], torch.cat([new, own], dim=1) + weights[1])


def _shared_out(counts: Tensor, total: Tensor | float) -> Tensor:
    """The logarithms of each row's `total`, shared out in proportion to its counts."""
    return (total * counts / counts.sum(dim=1, keepdim=True).clamp(min=1e-9)).log()
