"""Acc@K and MRR from the ranks of targets, with intervals that resample whole users."""

import numpy as np
import torch

from models.scores import Scores

CUTOFFS = (1, 5, 10, 15, 20)
RESAMPLES = 1000


def target_ranks(scores: Scores, target: np.ndarray) -> np.ndarray:
    """1 for the best. A tie counts against the model; a target with no score has rank inf."""
    is_target = np.concatenate(
        [scores.catalogue == target[:, None], scores.own == target[:, None]], 1
    )
    values = scores.values.numpy()
    own = np.max(values, axis=1, where=is_target, initial=-np.inf)
    # Written as "not below", so that a NaN also counts against the model.
    ranks = values.shape[1] - np.count_nonzero(values < own[:, None], axis=1)
    return np.where(np.isfinite(own), ranks, np.inf)


def best_places(scores: Scores, k: int) -> tuple[np.ndarray, np.ndarray]:
    """[query, at most k] places and scores, best first; the place is -1 where scores run out."""
    values, columns = torch.topk(scores.values, min(k, scores.values.shape[1]))
    return np.where(values.isfinite(), scores.places(columns.numpy()), -1), values.numpy()


def per_case(ranks: np.ndarray) -> dict[str, np.ndarray]:
    return {**{f"acc@{k}": ranks <= k for k in CUTOFFS}, "mrr": 1 / ranks}


def accuracy(ranks: np.ndarray) -> dict[str, float]:
    """The number of cases and, if there are any, the means.

    >>> figures = accuracy(np.array([1, 4, np.inf, 20]))
    >>> figures["acc@1"], figures["acc@5"], figures["mrr"]
    (0.25, 0.5, 0.325)
    """
    means = {name: float(each.mean()) for name, each in per_case(ranks).items() if len(ranks)}
    return {"cases": len(ranks), **means}


def intervals(figures: dict[str, np.ndarray], user: np.ndarray) -> dict[str, list[float]]:
    """95% intervals of means. One user's cases are alike, so users are resampled, not cases."""
    _, group, cases = np.unique(user, return_inverse=True, return_counts=True)
    sums = np.stack([np.bincount(group, each) for each in figures.values()], axis=1)
    random = np.random.default_rng(0)
    means = []
    for _ in range(RESAMPLES):
        times = np.bincount(random.integers(0, len(cases), len(cases)), minlength=len(cases))
        means.append(times @ sums / (times @ cases))
    return dict(zip(figures, np.quantile(means, [0.025, 0.975], axis=0).T.tolist(), strict=True))
