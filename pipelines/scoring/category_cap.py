"""Choosing the best places of a list, with at most `recommend.max_per_category` of a category."""

import numpy as np

from models.kernels import kernel
from models.recommenders.scores import Scores


def best_capped(
    scores: Scores, category: np.ndarray, k: int, cap: int
) -> tuple[np.ndarray, np.ndarray]:
    """As `models.evaluation.best_places`, under a cap. `category` is by place."""
    values = scores.values.numpy()
    shared = np.broadcast_to(category[scores.catalogue], (len(values), len(scores.catalogue)))
    categories = np.hstack([shared, category[scores.revisits]])
    columns = np.stack([top_capped(*row, k, cap) for row in zip(values, categories, strict=True)])
    place = np.full(columns.shape, -1)
    best = np.full(columns.shape, -np.inf, values.dtype)
    if values.shape[1]:
        listed = columns >= 0
        columns = columns.clip(0)
        place[listed] = scores.places(columns)[listed]
        best[listed] = np.take_along_axis(values, columns, 1)[listed]
    return place, best


@kernel(nogil=True)
def top_capped(values: np.ndarray, category: np.ndarray, k: int, cap: int) -> np.ndarray:
    """The positions of the k highest values, with at most `cap` of a category, padded with -1.

    The category -1 has no cap. Of equal values the first wins, and -inf is never chosen.

    >>> top_capped(np.array([5.0, 9, 7, 1, -np.inf]), np.array([0, 0, 0, 1, 2]), 4, 2).tolist()
    [1, 2, 3, -1]
    """
    chosen = np.full(k, -1)
    bar = -np.inf
    for candidate in range(len(values)):
        value = values[candidate]
        kind = category[candidate]
        if not value > bar:
            continue
        # It takes the place of the worst of its category if that is full, else of the worst of all.
        leaving = k - 1
        alike = 0
        for at in range(k if kind >= 0 and cap < k else 0):
            if chosen[at] >= 0 and category[chosen[at]] == kind:
                alike += 1
                if alike == cap:
                    leaving = at
                    break
        if chosen[leaving] >= 0 and values[chosen[leaving]] >= value:
            continue
        while leaving and (chosen[leaving - 1] < 0 or values[chosen[leaving - 1]] < value):
            chosen[leaving] = chosen[leaving - 1]
            leaving -= 1
        chosen[leaving] = candidate
        if chosen[-1] >= 0:
            bar = values[chosen[-1]]
    return chosen
