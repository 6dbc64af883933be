"""Test cases from the per-user split, and a model's Acc@K and MRR on them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from models.data.histories import Histories, Part, training_part
from models.data.queries import Queries, Task, next_queries
from models.data.shards import Shards
from models.features.place_statistics import PlaceStatistics
from models.kernels import kernel
from models.recommenders import Recommender, Scores
from models.settings import TrainingError

CUTOFFS = (1, 5, 10, 15, 20)
RESAMPLES = 1000


def target_ranks(scores: Scores, target: np.ndarray) -> np.ndarray:
    """The rank of each query's `target` place, from 1.

    A tie counts against the model, and a target with no score has the rank inf.
    """
    values = scores.values.numpy()
    size = len(scores.catalogue)
    own = np.max(
        values[:, size:], axis=1, where=scores.revisits == target[:, None], initial=-np.inf
    )
    row, column = scores.find(target)
    own[row] = np.maximum(own[row], values[row, column])
    # Written as "not below", so that a NaN also counts against the model.
    below = [np.count_nonzero(each < bar) for each, bar in zip(values, own, strict=True)]
    return np.where(np.isfinite(own), values.shape[1] - np.array(below), np.inf)


def best_places(scores: Scores, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The top k places and their scores, each [query, at most k]. Short lists end in place -1."""
    values, columns = _largest(scores.values.numpy(), min(k, scores.values.shape[1]))
    return np.where(np.isfinite(values), scores.places(columns), -1), values


@kernel(nogil=True)
def _largest(values: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """`torch.topk` in one pass, which is five times quicker. Of equals, the first column wins."""
    best = np.full((len(values), k), -np.inf, values.dtype)
    columns = np.zeros((len(values), k), np.int64)
    for query in range(len(values) if k else 0):
        row = values[query]
        top = best[query]
        where = columns[query]
        bar = best[query, -1]
        for column in range(len(row)):
            if row[column] > bar:
                at = k - 1
                while at and top[at - 1] < row[column]:
                    top[at] = top[at - 1]
                    where[at] = where[at - 1]
                    at -= 1
                top[at] = row[column]
                where[at] = column
                bar = top[-1]
    return best, columns


def per_case(ranks: np.ndarray) -> dict[str, np.ndarray]:
    """Each metric's value for each case, in the shape of `ranks`."""
    return {**{f"acc@{k}": ranks <= k for k in CUTOFFS}, "mrr": 1 / ranks}


def accuracy(ranks: np.ndarray) -> dict[str, float]:
    """The number of cases and, if there are any, their mean Acc@K and MRR.

    >>> figures = accuracy(np.array([1, 4, np.inf, 20]))
    >>> figures["acc@1"], figures["acc@5"], figures["mrr"]
    (0.25, 0.5, 0.325)
    """
    means = {name: float(each.mean()) for name, each in per_case(ranks).items() if len(ranks)}
    return {"cases": len(ranks), **means}


def intervals(figures: dict[str, np.ndarray], user: np.ndarray) -> dict[str, list[float]]:
    """Bootstrap a 95% interval for the mean of each figure [case]. `user` [case] is whose it is.

    One user's cases are alike, so whole users are resampled.
    """
    _, group, cases = np.unique(user, return_inverse=True, return_counts=True)
    sums = np.stack([np.bincount(group, weights=each) for each in figures.values()], axis=1)
    random = np.random.default_rng(0)
    means = []
    for _ in range(RESAMPLES):
        times = np.bincount(random.integers(0, len(cases), len(cases)), minlength=len(cases))
        means.append(times @ sums / (times @ cases))
    return dict(zip(figures, np.quantile(means, [0.025, 0.975], axis=0).T.tolist(), strict=True))


@dataclass(frozen=True)
class Cases:
    """Queries with their targets, and all that a model may read to answer them."""

    histories: Histories
    place_stats: PlaceStatistics  # of the training rows alone
    queries: Queries
    target: np.ndarray  # [query]: the place to predict
    is_revisit: np.ndarray  # [query]: whether the user had been there before
    allowed: np.ndarray  # [place]: whether it takes part in the ranking

    def __len__(self) -> int:
        return len(self.target)

    def among_places_of(self, sample: Histories) -> "Cases":
        """The same cases, ranked only among their own users' places and those of a sample.

        Ranking among all places of a large city would take longer than training.
        """
        is_visited = np.zeros(len(self.allowed), bool)
        is_visited[sample.place] = True
        is_visited[self.histories.place] = True
        return replace(self, allowed=self.allowed & is_visited)


def split_cases(
    histories: Histories | Shards,
    part: Part,
    task: Task,
    most: int | None = None,
    place_stats: PlaceStatistics | None = None,
) -> Cases:
    """Make a case of each k-core check-in in one part of the split.

    It is predicted from all of the user's earlier check-ins, and ranked among the k-core's places.
    With `most`, the cases are a sample from as few shards as have that many. The statistics are
    those of the training part, unless `place_stats` is given.

    Raises:
        TrainingError: If that part has no case.
    """

    def is_case(rows: Histories) -> np.ndarray:
        return (rows.part == part) & rows.kept & ~rows.is_first

    shards = Shards.of(histories)
    pieces = []
    found = 0
    for shard in shards:
        asked = shard.user[is_case(shard)]
        pieces.append(shard.select((shard.part <= part) & np.isin(shard.user, asked)))
        if (found := found + len(asked)) >= (most or np.inf):
            break
    histories = Histories.join(pieces)
    rows = np.flatnonzero(is_case(histories))
    if not len(rows):
        raise TrainingError(
            f"No user has enough check-ins to hold any out for {part.name.lower()}. "
            "Raise prepare.min_user_checkins to 5 or more, or give more data."
        )
    if most is not None and len(rows) > most:
        rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
    return cases_at(
        histories, rows, task, place_stats or PlaceStatistics.of(shards.map(training_part))
    )


def cases_at(
    histories: Histories, rows: np.ndarray, task: Task, place_stats: PlaceStatistics
) -> Cases:
    """A case for the check-in in each of these rows, to be predicted from those before it."""
    return Cases(
        histories,
        place_stats,
        next_queries(histories, rows - 1, histories.time[rows], task),
        histories.place[rows],
        histories.visit_number[rows] > 1,
        histories.places.kept,
    )


def rank(model: Recommender, cases: Cases) -> tuple[np.ndarray, np.ndarray]:
    """Each target's rank [case], and whether each place was in anyone's top 20 [place]."""
    ranks = np.full(len(cases), np.inf)
    listed = np.zeros(len(cases.allowed), bool)
    catalogue = np.flatnonzero(cases.allowed)
    for scores in model.score_all(cases.histories, cases.place_stats, cases.queries, catalogue):
        scores.values.numpy()[:, len(catalogue) :][~cases.allowed[scores.revisits]] = -np.inf
        ranks[scores.queries] = target_ranks(scores, cases.target[scores.queries])
        best, _ = best_places(scores, max(CUTOFFS))
        listed[best[best >= 0]] = True
    return ranks, listed


def measure(model: Recommender, cases: Cases) -> dict[str, Any]:
    """Acc@K and MRR with intervals, revisits and new places apart, and catalogue coverage."""
    ranks, listed = rank(model, cases)
    return {
        **accuracy(ranks),
        "intervals": intervals(per_case(ranks), cases.histories.user[cases.queries.step]),
        "revisits": accuracy(ranks[cases.is_revisit]),
        "new_places": accuracy(ranks[~cases.is_revisit]),
        "coverage@20": float(listed.sum() / cases.allowed.sum()),
    }
