"""Choosing which past nights to replay."""

import re
from datetime import UTC, datetime

import numpy as np

from models.data.busy_days import is_busy
from models.data.histories import DAY, HOUR
from pipelines.errors import UserError
from pipelines.store.formats import iso

APART_DAYS = 8  # more than a week, so that the nights fall on different days of the week
LEAST_BEFORE = 0.4  # the share of all check-ins that a night needs for training


def choose_nights(times: np.ndarray, count: int, schedule: str) -> list[datetime]:
    """Up to `count` recent nights, oldest first, each followed by check-ins to score it on.

    They are at the schedule's time of day, and `APART_DAYS` busy days apart from each other and
    from the end of the data. They are closer together if the data is short.

    Args:
        times: Every check-in's time, in epoch seconds.
        schedule: The nightly DAG's cron line.

    Raises:
        UserError: If the check-ins span too few days.
    """
    second = _second_of_day(schedule)
    day = (times - second) // DAY
    counts = np.bincount(day.max() - day)  # newest first
    share_before = 1 - np.cumsum(counts) / len(times)
    ages = np.flatnonzero(is_busy(counts) & (share_before >= LEAST_BEFORE))
    if not len(ages):
        raise UserError("The check-ins span too few days to replay a night. Give more data.")
    step = int(np.clip(len(ages) // count, 1, APART_DAYS))
    chosen = day.max() - ages[step - 1 :: step][:count][::-1]
    return [datetime.fromtimestamp(each * DAY + second, UTC) for each in chosen.tolist()]


def check_nights(nights: list[datetime], times: np.ndarray) -> None:
    """Raise a UserError if one of the nights has no check-in before it, or none after it."""
    first = datetime.fromtimestamp(int(times.min()), UTC)
    last = datetime.fromtimestamp(int(times.max()), UTC)
    for night in nights:
        if not first < night <= last:
            raise UserError(
                f"The night {iso(night)} cannot be replayed: the check-ins run from {iso(first)} "
                f"to {iso(last)}. Correct --nights, or leave it out."
            )


def _second_of_day(schedule: str) -> int:
    """When a cron line runs, or 03:00 if it names no single time.

    >>> _second_of_day("30 1 * * *"), _second_of_day("@daily")
    (5400, 10800)
    """
    found = re.match(r"(\d+) +(\d+) ", schedule)
    return int(found[1]) * 60 + int(found[2]) * HOUR if found else 3 * HOUR
