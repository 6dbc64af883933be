"""Acc@K and MRR from the ranks of targets, with intervals that resample whole users."""

import numpy as np

from models.kernels import kernel
from models.recommenders.scores import Scores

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
