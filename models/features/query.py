"""Features of a query, and of each check-in that the recurrent cell reads.

Each group has its names in the order of its columns. The names are stored with each model.
"""

import numpy as np

from models.data.histories import DAY, HOUR, Histories, weekday
from models.data.queries import Kind, Queries
from models.features import revisit
from models.features.columns import squash
from models.features.corpus import Corpus
from models.features.revisit import RevisitCandidates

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
