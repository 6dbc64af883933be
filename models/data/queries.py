"""Queries, which are what a model is asked, and how training draws them from past check-ins."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from models.data.histories import DAY, HOUR, Histories

SLOT = 6 * HOUR  # `by_time` has a list for each quarter of the day
# A gap between check-ins gives queries for each night in it. The limit keeps a long silence from
# outweighing the active users.
MOST_NIGHTS = 7
# The shares of past nights that an epoch replays for `next`, `by_time` and `discover`.
NIGHT_SHARE, SLOT_SHARE, NEW_SHARE = 0.5, 0.25, 0.25
# Sparse histories give five queries for each check-in. An epoch with more than this many is
# sampled down to this many, or to one for each check-in if that is more.
MAX_QUERIES = 500_000


class Kind(IntEnum):
    """The prediction task of a query."""

    AFTER = 0  # the first check-in at or after the query's time
    AT = 1  # the next check-in, which is known to happen at the query's time
    SLOT = 2  # a check-in in the slot whose middle is the query's time
    NEW = 3  # the first place from the query's time on that is new to the user


@dataclass(frozen=True)
class Queries:
    """Requests for a prediction, one entry each. They hold no targets."""

    step: np.ndarray  # the row of the user's latest check-in; a model may read no later one
    time: np.ndarray  # epoch seconds
    kind: np.ndarray  # a `Kind`

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, rows: np.ndarray | slice) -> "Queries":
        return Queries(self.step[rows], self.time[rows], self.kind[rows])

    @staticmethod
    def of(kind: Kind, step: np.ndarray, time: np.ndarray | int) -> "Queries":
        """Queries of one kind, at one time or with a time each."""
        return Queries(step, np.full(len(step), time, np.int64), np.full(len(step), kind, np.int64))


@dataclass(frozen=True)
class Task:
    """Which queries a model is trained for."""

    query_time: bool = False  # the target's time is known
    night: int | None = None  # the second of the UTC day at which tables are made; None if none are


def next_queries(
    histories: Histories, step: np.ndarray, target_time: np.ndarray, task: Task
) -> Queries:
    """Ask for the check-in after `step`, telling its time only if the task allows that."""
    if task.query_time:
        return Queries.of(Kind.AT, step, target_time)
    return Queries.of(Kind.AFTER, step, histories.time[step])


def training_queries(
    histories: Histories, task: Task, random: np.random.Generator
) -> tuple[Queries, np.ndarray]:
    """One epoch's training examples: queries sorted by step, and the target place of each."""
    step = np.flatnonzero(~histories.is_last)
    drawn = [(next_queries(histories, step, histories.time[step + 1], task), step + 1)]
    if task.night is not None:
        drawn += _night_queries(histories, step, task.night, random)
    step, time, kind, row = (
        np.concatenate(column)
        for column in zip(*((q.step, q.time, q.kind, row) for q, row in drawn), strict=True)
    )
    order = np.argsort(step, kind="stable")
    if len(order) > (most := max(len(histories), MAX_QUERIES)):
        order = order[random.random(len(order)) < most / len(order)]
    return Queries(step, time, kind)[order], histories.place[row[order]]


def _night_queries(
    histories: Histories, step: np.ndarray, night: int, random: np.random.Generator
) -> list[tuple[Queries, np.ndarray]]:
    """For each table, its queries on a sample of past nights, and the rows of their targets."""
    time, user = histories.time, histories.user
    last_night = (time[step + 1] - night) // DAY
    nights = np.minimum(last_night - (time[step] - night) // DAY, MOST_NIGHTS)

    def draw(per_step: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = np.repeat(np.arange(len(step)), (per_step + random.random(len(step))).astype(int))
        return step[at], (last_night[at] - random.integers(0, reach[at])) * DAY + night

    asked, when = draw(nights * NIGHT_SHARE, nights)
    after = Queries.of(Kind.AFTER, asked, when), asked + 1

    asked, when = draw(nights * NEW_SHARE, nights)
    firsts = np.flatnonzero(histories.visit_number == 1)
    row = firsts[np.minimum(np.searchsorted(firsts, asked + 1), len(firsts) - 1)]
    found = (row > asked) & (user[row] == user[asked])
    new = Queries.of(Kind.NEW, asked, when)[found], row[found]

    asked, _ = draw((nights > 0) * SLOT_SHARE, np.minimum(nights, 1))
    day_starts = np.flatnonzero(
        histories.is_first | (np.diff((time - night) // DAY, prepend=0) != 0)
    )
    day_end = np.append(day_starts, len(time))[np.searchsorted(day_starts, asked + 1, "right")]
    row = random.integers(asked + 1, day_end)
    offset = histories.utc_offset[asked]
    middle = (time[row] + offset) // SLOT * SLOT + SLOT // 2 - offset
    # Served slots begin after the last check-in, so the slot that holds it is never asked for.
    ahead = middle - SLOT // 2 > time[asked]
    return [after, new, (Queries.of(Kind.SLOT, asked, middle)[ahead], row[ahead])]
