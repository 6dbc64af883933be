"""Features of a query."""

import numpy as np

from models.data.histories import DAY, HOUR, weekday
from models.data.queries import Kind, Queries
from models.features import revisit
from models.features.corpus import Corpus
from models.features.revisit import RevisitCandidates

CLOCK_FEATURES = 8 + 7


QUESTION_FEATURES = len(Kind) + 2 * CLOCK_FEATURES + 3 + revisit.USER_FEATURES


def query_features(corpus: Corpus, queries: Queries, own: RevisitCandidates) -> np.ndarray:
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


def squash(amounts: np.ndarray) -> np.ndarray:
    squashed = np.add(amounts, 0.05, dtype=np.float32)
    return np.multiply(np.log(squashed, out=squashed), 0.4, out=squashed)


def clock(local_time: np.ndarray) -> np.ndarray:
    """[..., CLOCK_FEATURES]: the time of day as four harmonics, and the day of the week."""
    angle = (local_time % DAY * (2 * np.pi / DAY))[..., None] * np.arange(1, 5)
    angle, day = angle.astype(np.float32), np.eye(7, dtype=np.float32)[weekday(local_time)]
    return np.concatenate([np.sin(angle), np.cos(angle), day], -1)
