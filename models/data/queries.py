"""The questions a model is asked, and how training draws questions like them."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from models.data.histories import DAY, HOUR, Histories

SLOT = 6 * HOUR
# A gap counts once for each night in it, but a long silence must not outweigh the active users.
MOST_NIGHTS = 7
NIGHT_SHARE, SLOT_SHARE, NEW_SHARE = 0.5, 0.25, 0.25
# Sparse histories give five questions a check-in. Beyond this many, a pass asks a sample of one.
MAX_QUERIES = 500_000


class Kind(IntEnum):
    """What is asked about the query's time."""

    AFTER = 0  # the first check-in from then on; at the last check-in's time, simply "the next"
    AT = 1  # the next check-in, known to happen then
    SLOT = 2  # a check-in in the part of the day that has this time as its middle
    NEW = 3  # the first place from then on that is new to the user


@dataclass(frozen=True)
class Queries:
    """Questions without their answers. A model may read the rows up to `step` and no later one."""

    step: np.ndarray
    time: np.ndarray
    kind: np.ndarray

    def __len__(self) -> int:
        return len(self.step)

    def __getitem__(self, rows: np.ndarray | slice) -> "Queries":
        return Queries(self.step[rows], self.time[rows], self.kind[rows])

    @staticmethod
    def of(kind: Kind, step: np.ndarray, time: np.ndarray | int) -> "Queries":
        return Queries(step, np.full(len(step), time, np.int64), np.full(len(step), kind, np.int64))


@dataclass(frozen=True)
class Task:
    """What a model is trained to answer."""

    query_time: bool = False  # the target's time is known
    night: int | None = None  # the second of the UTC day at which tables are made, if they are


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
    """One epoch's questions, sorted by step, and the place that answers each."""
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
    """Replay a sample of past nights: what would each table have been asked, and what came?"""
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
