"""Drawing negative examples from a vocabulary's places, by frequency or from nearby."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from models.data.histories import Histories
from models.kernels import kernel

POWER = 0.75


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
