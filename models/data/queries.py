"""Queries, which are what a model is asked, and how training draws them from past check-ins."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from models.data.histories import DAY, HOUR, Histories, sort_key

SLOT = 6 * HOUR  # `by_time` has a list for each quarter of the day
# A gap between check-ins gives queries for each night in it. The limit keeps a long silence from
# outweighing the active users.
MOST_NIGHTS = 7
DISCOVER_DAYS = 30  # A place counts as discovered if it is first visited within this time.
# The shares of single steps, and of past nights for `next`, that an epoch of a nightly model asks.
STEP_SHARE = 0.15
NIGHT_SHARE = 0.5
# Sparse histories give several queries for each check-in. An epoch with more than this many is
# sampled down to this many, or to one for each check-in if that is more.
MAX_QUERIES = 500_000


class Kind(IntEnum):
    """The prediction task of a query."""

    AFTER = 0  # the first check-in at or after the query's time
    AT = 1  # the next check-in, which is known to happen at the query's time
    SLOT = 2  # the first check-in in the slot whose middle is the query's time
    NEW = 3  # a place that is new to the user, among those that they visit from the query's time on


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

    @property
    def start(self) -> np.ndarray:
        """The earliest time that each target can have: `time`, or the start of a slot."""
        return np.where(self.kind == Kind.SLOT, self.time - SLOT // 2, self.time)

    @staticmethod
    def of(kind: Kind, step: np.ndarray, time: np.ndarray | int) -> "Queries":
        """Queries of one kind, at one time or with a time each."""
        return Queries(step, np.full(len(step), time, np.int64), np.full(len(step), kind, np.int64))


@dataclass(frozen=True)
class Task:
    """Which queries a model is trained for: single steps, or also those of the nightly tables."""

    query_time: bool = False  # whether the target's time is known
    is_nightly: bool = False
    night: int = 0  # the second of the UTC day at which the place statistics are renewed

    @staticmethod
    def nightly(as_of: float) -> "Task":
        """For tables that are made every day at the time of this epoch second."""
        return Task(is_nightly=True, night=int(as_of) % DAY)


def next_queries(
    histories: Histories, step: np.ndarray, target_time: np.ndarray, task: Task
) -> Queries:
    """Ask for the check-in after `step`, telling its time only if the task allows that."""
    if task.query_time:
        return Queries.of(Kind.AT, step, target_time)
    return Queries.of(Kind.AFTER, step, histories.time[step])


def training_queries(
    histories: Histories, task: Task, random: np.random.Generator, since: int = 0
) -> tuple[Queries, np.ndarray]:
    """One epoch's training examples: queries sorted by step, and the target place of each.

    Args:
        since: No query is for a time before this epoch second.
    """
    queries, row = examples_by_row(histories, task, random, since)
    return queries, histories.place[row]


def examples_by_row(
    histories: Histories, task: Task, random: np.random.Generator, since: int = 0
) -> tuple[Queries, np.ndarray]:
    """As `training_queries`, but with the row of each target in place of its place."""
    step = np.flatnonzero(~histories.is_last)
    drawn = []
    if task.is_nightly:
        drawn = [make(histories, task.night, random) for make in (_next, _discover, _by_time)]
        step = step[random.random(len(step)) < STEP_SHARE]
    drawn.append((next_queries(histories, step, histories.time[step + 1], task), step + 1))
    queries = Queries(
        np.concatenate([part.step for part, _ in drawn]),
        np.concatenate([part.time for part, _ in drawn]),
        np.concatenate([part.kind for part, _ in drawn]),
    )
    row = np.concatenate([rows for _, rows in drawn])
    order = np.argsort(queries.step, kind="stable")
    order = order[queries.start[order] >= since] if since else order
    if len(order) > (most := max(len(histories), MAX_QUERIES)):
        order = order[random.random(len(order)) < most / len(order)]
    return queries[order], row[order]


def _next(
    histories: Histories, night: int, random: np.random.Generator
) -> tuple[Queries, np.ndarray]:
    """Queries of `next` on a sample of past nights, and the rows of their targets."""
    step = np.flatnonzero(~histories.is_last)
    last_night = (histories.time[step + 1] - night) // DAY
    nights = np.minimum(last_night - (histories.time[step] - night) // DAY, MOST_NIGHTS)
    draws = (nights * NIGHT_SHARE + random.random(len(step))).astype(int)
    at = np.repeat(np.arange(len(step)), draws)
    when = (last_night[at] - random.integers(0, nights[at])) * DAY + night
    return Queries.of(Kind.AFTER, step[at], when), step[at] + 1


def _discover(
    histories: Histories, night: int, random: np.random.Generator
) -> tuple[Queries, np.ndarray]:
    """For first visits, the query of `discover` on one of the nights that led up to each."""
    row = np.flatnonzero(histories.visit_number == 1)
    days_before = random.integers(DISCOVER_DAYS, size=len(row))
    when = ((histories.time[row] - night) // DAY - days_before) * DAY + night
    step = latest_before(histories, row, when)
    # NDCG weighs each of a user's n targets by about n to the power of -2/3, up to a full list.
    horizon = latest_before(histories, row, when + DISCOVER_DAYS * DAY)
    targets = np.searchsorted(row, horizon, "right") - np.searchsorted(row, step, "right")
    is_drawn = random.random(len(row)) < np.minimum(targets, 10) ** (-2 / 3)
    is_drawn &= step >= histories.start[row]
    return Queries.of(Kind.NEW, step, when)[is_drawn], row[is_drawn]


def _by_time(
    histories: Histories, night: int, _: np.random.Generator
) -> tuple[Queries, np.ndarray]:
    """For each check-in that is the first of its slot, the query of the night before that slot."""
    start = histories.time - histories.local_time % SLOT
    row = 1 + np.flatnonzero(~histories.is_first[1:] & (histories.time[:-1] < start[1:]))
    step = latest_before(histories, row, (start[row] - night) // DAY * DAY + night)
    # In another zone, the slot's hours would tell where the user has gone.
    same_zone = histories.utc_offset[step] == histories.utc_offset[row]
    is_asked = same_zone & (step >= histories.start[row])
    return Queries.of(Kind.SLOT, step, start[row] + SLOT // 2)[is_asked], row[is_asked]


def latest_before(histories: Histories, row: np.ndarray, time: np.ndarray) -> np.ndarray:
    """For the user of each `row`, their latest row before `time`, or the one before their first."""
    key = sort_key(histories.start, histories.time)
    return np.searchsorted(key, sort_key(histories.start[row], time)) - 1
