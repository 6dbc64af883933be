"""Cutting an epoch's training examples into batches."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from math import ceil
from typing import TypeVar

import numpy as np

from models.data.histories import Histories
from models.data.queries import Queries, Task, examples_by_row
from models.settings import TrainSettings

# A warm start trains on the windows with new targets. So that it does not forget, it adds as many
# others, or this share of all windows if that is fewer.
REHEARSED = 0.25
IGNORED_LABEL = -100  # the label that `cross_entropy` skips
T = TypeVar("T")


@dataclass(frozen=True)
class Batch:
    """Windows of consecutive check-ins, and the training examples whose step lies in them."""

    windows: np.ndarray  # [time, window]: rows of the histories
    queries: Queries
    position: np.ndarray  # [query]: where its step lies in the flattened windows
    target: np.ndarray  # [query]: the place to predict


@dataclass(frozen=True)
class EpochPlan:
    """One pass over the histories, cut into windows at a random offset and dealt into batches.

    A window may span several users, so no work goes into padding.
    """

    rows: int
    window: int
    queries: Queries
    target: np.ndarray
    begins: list[np.ndarray]  # the first row of each window, by batch

    @staticmethod
    def draw(
        histories: Histories,
        task: Task,
        settings: TrainSettings,
        random: np.random.Generator,
        new_since: int | None = None,
        since: int = 0,
    ) -> "EpochPlan":
        """Draw the examples and the batches.

        Args:
            new_since: For a warm start, the epoch second from which check-ins are new.
            since: No query is for a time before this epoch second.
        """
        queries, row = examples_by_row(histories, task, random, since)
        window = settings.window
        begins = random.permutation(np.arange(-random.integers(window), len(histories), window))

        def holds(steps: np.ndarray) -> np.ndarray:
            return np.searchsorted(steps, begins + window) > np.searchsorted(steps, begins)

        wanted = holds(queries.step)
        if new_since is not None:
            is_new = holds(queries.step[histories.time[row] >= new_since])
            rehearsed = min(is_new.sum(), REHEARSED * wanted.sum())
            wanted &= is_new | (np.cumsum(wanted & ~is_new) <= rehearsed)
        count = -(-wanted.sum() // settings.batch)
        batches = np.array_split(begins[wanted], count) if count else []
        return EpochPlan(len(histories), window, queries, histories.place[row], batches)

    def at_most(self, examples: int | None) -> "EpochPlan":
        """Only so many of the batches as have about this many examples.

        They are taken at even steps, since a warm start has its rehearsed windows in the first.
        """
        total = sum(np.diff(self._spans(begin), axis=0).sum() for begin in self.begins)
        if examples is None or total <= examples:
            return self
        count = ceil(len(self.begins) * examples / total)
        taken = np.linspace(0, len(self.begins) - 1, count).round().astype(int)
        return replace(self, begins=[self.begins[at] for at in taken])

    def _spans(self, begin: np.ndarray) -> np.ndarray:
        """[2, window]: the first query in each of these windows, and the one after its last."""
        return np.searchsorted(self.queries.step, [begin, begin + self.window])

    def batch(self, begin: np.ndarray) -> Batch:
        """The batch of the windows that begin at these rows."""
        low, high = self._spans(begin)
        lane = np.repeat(np.arange(len(begin)), high - low)
        asked = np.arange(len(lane)) + (high - np.cumsum(high - low))[lane]
        position = (self.queries.step[asked] - begin[lane]) * len(begin) + lane
        rows = np.clip(begin + np.arange(self.window)[:, None], 0, self.rows - 1)
        return Batch(rows, self.queries[asked], position, self.target[asked])


def prefetched(makers: Iterable[Callable[[], T]], threads: int) -> Iterator[T]:
    """Call each function in a background thread, a little ahead, and yield the results in order."""
    with ThreadPoolExecutor(threads) as pool:
        ahead: deque[Future[T]] = deque()
        for make in makers:
            ahead.append(pool.submit(make))
            if len(ahead) > threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
