"""Cutting an epoch's training examples into batches, and drawing negative examples."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import TypeVar

import numpy as np

from models.data.histories import Histories
from models.data.queries import Queries, Task, examples_by_row
from models.kernels import kernel
from models.settings import TrainSettings

# A warm start trains on the windows with new targets. So that it does not forget, it adds as many
# others, or this share of all windows if that is fewer.
REHEARSED = 0.25
IGNORED_LABEL = -100  # the label that `cross_entropy` skips
T = TypeVar("T")
POWER = 0.75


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


@dataclass(frozen=True)
class Sampler:
    """Draws tokens, the rows of an embedding table. Token 0, "any other place", is never drawn."""

    chance: np.ndarray  # [token]: in proportion to its check-ins to the `POWER`
    cell: np.ndarray  # [token]: its cell in the widest grid

    @staticmethod
    def of(histories: Histories, token: np.ndarray) -> "Sampler":
        """Count the check-ins. `token` [place] is each place's token."""
        weight = np.bincount(token[histories.place], minlength=token.max() + 1) ** POWER
        cell = np.zeros(len(weight), np.int64)
        cell[token] = 1 + histories.places.cells[:, -1]
        weight[0] = 0
        cell[0] = 0
        return Sampler(weight / weight.sum(), cell)

    def frequent(self, shape: int | tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """An array of tokens, drawn by `chance`."""
        return 1 + np.searchsorted(self._cumulative[1:-1], random.random(shape))

    def nearby(self, near: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """For each token of `near`, one drawn evenly from its cell."""
        tokens, starts, sizes = self._by_cell
        cell = self.cell[near]
        return tokens[starts[cell] + random.integers(sizes[cell])]

    def for_softmax(
        self, targets: np.ndarray, count: int, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Draw the candidates of a sampled softmax, for windows with `targets` [window, time].

        All of a window's targets take part, since a user's other places are the hard negatives.
        One nearby draw for each step, and `count` draws that all windows share, stand in for the
        rest of the catalogue.

        Returns:
            Each window's own candidates [window, 2 × time], the shared ones [count], and what to
            add to their logits [window, 2 × time + count]: -log Q, or -inf for a repeated target.
        """
        own = np.concatenate([targets, self.nearby(targets, random)], axis=1)
        shared = self.frequent(count, random)
        _, _, cell_sizes = self._by_cell
        return own, shared, _corrections(own, shared, self.chance, self.cell, cell_sizes)

    @cached_property
    def _cumulative(self) -> np.ndarray:
        return np.cumsum(self.chance)

    @cached_property
    def _by_cell(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sizes = np.bincount(self.cell)
        return np.argsort(self.cell, kind="stable"), np.cumsum(sizes) - sizes, sizes


@kernel(nogil=True, error_model="numpy")
def _corrections(
    own: np.ndarray, shared: np.ndarray, chance: np.ndarray, cell: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    steps = own.shape[1] // 2
    out = np.zeros((len(own), 2 * steps + len(shared)), np.float32)
    is_answer = np.zeros(len(chance), np.bool_)
    in_cell = np.zeros(len(sizes), np.int32)
    for window in range(len(own)):
        for column in range(out.shape[1]):
            token = own[window, column] if column < 2 * steps else shared[column - 2 * steps]
            if is_answer[token]:
                out[window, column] = -np.inf
            elif column >= steps:
                draws = len(shared) * chance[token] + in_cell[cell[token]] / sizes[cell[token]]
                out[window, column] = -np.log(np.float32(draws))
            if column < steps:
                is_answer[token] = True
                in_cell[cell[token]] += 1
        for token in own[window, :steps]:
            is_answer[token] = False
            in_cell[cell[token]] = 0
    return out
