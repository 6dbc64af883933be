"""The paper's protocol: train on each user's first 70%, and predict every later check-in.

The prepare stage makes that split, and `models.evaluation.measure` gives Acc@K and MRR.
"""

import numpy as np

from models.data.histories import Histories, Part, training_part
from models.data.queries import Task
from models.data.shards import Shards
from models.evaluation import Cases, cases_at, split_cases
from models.features.place_statistics import PlaceStatistics

COLD = 5  # a user with fewer check-ins is a cold-start user


def training_and_validation(
    histories: Histories | Shards, task: Task, most_cases: int
) -> tuple[Shards, Cases]:
    """The training part of the per-user split, and cases of its validation part to stop on."""
    validation = split_cases(histories, Part.VALIDATION, task, most_cases)
    return Shards.of(histories).map(training_part), validation


def cold_cases(histories: Histories, task: Task) -> Cases:
    """Cases from the test check-ins of users outside the k-core who have fewer than `COLD`.

    The target and an earlier check-in are at k-core places, so that every model can answer.
    """
    user = histories.user
    at_kept = histories.places.kept[histories.place]
    is_cold = (np.bincount(user) < COLD) & (np.bincount(user, histories.kept) == 0)
    kept_before = np.cumsum(at_kept) - at_kept
    can_answer = at_kept & (kept_before > kept_before[histories.start])
    rows = np.flatnonzero(is_cold[user] & (histories.part == Part.TEST) & can_answer)
    return cases_at(histories, rows, task, PlaceStatistics.of(training_part(histories)))
