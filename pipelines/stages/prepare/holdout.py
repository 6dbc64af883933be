"""Choosing the last days that the gate holds out from training."""

from datetime import datetime, timedelta

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from models.data.histories import DAY

LARGEST_SHARE = 0.3  # of all check-ins, so that most are left to train on
QUIET = 0.25  # A day with less than this share of a usual day's check-ins is a gap in the data.
USUAL_DAYS = 60  # The usual day is the median of this many latest days that have check-ins.


def holdout_cutoff(history: DataFrame, as_of: datetime, wanted_days: int) -> datetime | None:
    """When the held-out days begin, at the same time of day as `as_of`. None if none can be."""
    seconds = F.lit(as_of.timestamp()) - F.unix_seconds("timestamp")
    counts = history.groupBy((F.ceil(seconds / DAY) - 1).alias("age")).count().toArrow()
    days = holdout_days(np.bincount(counts["age"].to_numpy(), counts["count"]), wanted_days)
    return as_of - timedelta(days=days) if days else None


def holdout_days(counts: np.ndarray, wanted: int) -> int:
    """How many days to hold out, given the check-ins of each day, newest first.

    The window reaches back over gaps until it has `wanted` busy days, and begins with one. It is
    shorter if it would take more than `LARGEST_SHARE` of the check-ins.

    >>> holdout_days(np.array([0, 9, 0, 1, 9, 9, *[9] * 20]), 3)
    6
    >>> holdout_days(np.array([9] * 8), 7), holdout_days(np.array([9, 9]), 7)
    (2, 0)
    """
    fits = is_busy(counts) & (np.cumsum(counts) <= LARGEST_SHARE * counts.sum())
    first_days = np.flatnonzero(fits)[:wanted]
    return int(first_days[-1]) + 1 if len(first_days) else 0


def is_busy(counts: np.ndarray) -> np.ndarray:
    """[days] Whether each day is outside the gaps in the data. `counts` are newest first."""
    return counts >= QUIET * np.median(counts[counts > 0][:USUAL_DAYS])
