"""Run a cell along histories, and give its output for each query."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor, nn

from models.data.histories import HOUR, Histories
from models.data.queries import Queries
from models.nn import Parts, fused, to_device
from models.nn.cells import SpatioTemporalCell, State
from models.settings import ModelSettings


class StandardCell(nn.Module):
    """LSTM, GRU or RNN. They take no notice of Δt and Δd; the last two leave c as it is."""

    def __init__(self, name: str, inputs: int, units: int) -> None:
        super().__init__()
        self.units = units
        self.step = {"lstm": nn.LSTMCell, "gru": nn.GRUCell, "rnn": nn.RNNCell}[name](inputs, units)

    def stored_parts(self) -> Parts:
        return {"step": self.step}

    def input_weights(self) -> list[Tensor]:
        """The matrices that multiply x."""
        return [self.step.weight_ih]

    def unroll(self, x: Tensor, dt: Tensor, dd: Tensor, carry: Tensor, state: State) -> State:
        """As `SpatioTemporalCell.unroll`."""
        (h, c) = state
        hs = []
        cs = []
        for now, keep in zip(x, carry.unsqueeze(-1), strict=True):
            if isinstance(self.step, nn.LSTMCell):
                h, c = self.step(now, (h * keep, c * keep))
            else:
                h = self.step(now, h * keep)
            hs.append(h)
            cs.append(c)
        return torch.stack(hs), torch.stack(cs)


STEPS_AT_ONCE = 32
LANES_AT_ONCE = 1024
Cell = SpatioTemporalCell | StandardCell


def make_cell(settings: ModelSettings, inputs: int) -> Cell:
    """The cell of the model `settings.name`, for inputs x of that many values."""
    name = settings.name.removesuffix("-head")
    _, units = settings.sizes
    if name in ("st-clstm", "st-lstm"):
        return SpatioTemporalCell(inputs, units, name == "st-clstm", settings.closed_gates)
    return StandardCell(name, inputs, units)


def unroll(cell: Cell, x: Tensor, dt: Tensor, dd: Tensor, carry: Tensor, state: State) -> State:
    """As `SpatioTemporalCell.unroll`, on the quickest path for this cell and device."""
    if not isinstance(cell, SpatioTemporalCell):
        return cell.unroll(x, dt, dd, carry, state)
    path = fused.unroll if x.is_cpu else gpu_path(cell.units, cell.coupled, x.device)
    return path(cell, x, dt, dd, carry, state)


@cache
def gpu_path(units: int, coupled: bool, device: torch.device) -> Callable[..., State]:
    """The GPU's tuned `unroll`, or the reference if its kernels cannot be built on this machine."""
    try:
        from models.nn import fused_gpu  # A CPU build of PyTorch comes without Triton.

        fused_gpu.build(units, coupled, device)
    except Exception as error:  # Triton, the C compiler and the driver each have their own.
        print(
            "The cell runs step by step, which is slower: Triton could not build its kernels. It "
            f"needs a C compiler and Python's headers. {type(error).__name__}: {error}",
            file=sys.stderr,
        )
        return SpatioTemporalCell.unroll
    return fused_gpu.unroll


@dataclass(frozen=True)
class Recurrence:
    """A cell with the histories that it reads. It decides which Δt and Δd each step is given.

    Δd is always from the check-in before. So is Δt, unless `to_query` is set. Then a past step
    gets the time to the check-in that followed it, and the user's latest step is run once for each
    query, with the time to that query. The time of the target is never given.
    """

    cell: Cell
    histories: Histories
    embed: Callable[[np.ndarray], Tensor]  # gives the input x for rows of the histories
    to_query: bool
    leak: bool = False  # the paper's form: both run to the next check-in, which is the target

    def in_windows(self, windows: np.ndarray, queries: Queries, position: np.ndarray) -> Tensor:
        """h [query, unit] for training. Each column of `windows` [time, window] starts from zeros.

        `position` is where each query's step lies in the flattened windows.
        """
        states, _ = self._unroll(windows, self._blank(windows.shape[1]))
        return self._answer(self._pick(states, position), queries)

    def from_the_start(self, queries: Queries) -> Tensor:
        """h [query, unit] for scoring, after the cell has read the user's whole history."""
        firsts, lane = np.unique(self.histories.start[queries.step], return_inverse=True)
        if len(firsts) > LANES_AT_ONCE:
            early = lane < len(firsts) // 2
            halves = [self.from_the_start(queries[half]) for half in (early, ~early)]
            return torch.cat(halves)[self._tensor(np.argsort(np.argsort(~early, kind="stable")))]
        depth = queries.step - firsts[lane]
        deepest = np.zeros(len(firsts), np.int64)
        np.maximum.at(deepest, lane, depth)
        by_depth = np.argsort(depth, kind="stable")
        begins = np.arange(0, deepest.max() + 1, STEPS_AT_ONCE)
        due_at = np.split(by_depth, np.searchsorted(depth[by_depth], begins[1:]))

        found = self._blank(len(queries))
        running = np.arange(len(firsts))
        state = self._blank(len(firsts))
        for begin, due in zip(begins, due_at, strict=True):
            unfinished = np.flatnonzero(deepest[running] >= begin)
            running = running[unfinished]
            state = self._pick(state, unfinished)
            depths = np.minimum(begin + np.arange(STEPS_AT_ONCE)[:, None], deepest[running])
            states, state = self._unroll(firsts[running] + depths, state)
            position = (depth[due] - begin) * len(running) + np.searchsorted(running, lane[due])
            for whole, part in zip(found, self._pick(states, position), strict=True):
                whole[self._tensor(due)] = part
        return self._answer(found, queries)

    def from_lately(self, queries: Queries, steps: int) -> Tensor:
        """h [query, unit] for scoring, after the cell has read the last `steps` check-ins."""
        last, lane = np.unique(queries.step, return_inverse=True)
        found = self._blank(len(last))
        for begin in range(0, len(last), LANES_AT_ONCE // 4):
            lanes = slice(begin, begin + LANES_AT_ONCE // 4)
            # A short history is padded with its first row, at which the cell starts afresh.
            rows = last[lanes] + np.arange(1 - steps, 1)[:, None]
            rows = np.maximum(rows, self.histories.start[last[lanes]])
            states, _ = self._unroll(rows, self._blank(rows.shape[1]))
            for whole, part in zip(found, states, strict=True):
                whole[lanes] = part[-rows.shape[1] :]
        return self._answer(self._pick(found, lane), queries)

    def _unroll(self, rows: np.ndarray, state: State) -> tuple[State, State]:
        """The state that a query at each row needs, flattened, and the state after the last row."""
        histories = self.histories
        following = np.minimum(rows + 1, len(histories) - 1)
        hours = histories.gap_hours[following if self.to_query or self.leak else rows]
        hs, cs = self._run(
            rows, hours, histories.distance_km[following if self.leak else rows], state
        )
        last = hs[-1], cs[-1]
        if self.to_query:
            hs = torch.cat([state[0][None], hs[:-1]])
            cs = torch.cat([state[1][None], cs[:-1]])
        return (hs.flatten(0, 1), cs.flatten(0, 1)), last

    def _answer(self, state: State, queries: Queries) -> Tensor:
        if not self.to_query:
            return state[0]
        hours = (queries.time - self.histories.time[queries.step]) / HOUR
        km = self.histories.distance_km[queries.step]
        return self._run(queries.step[None], hours[None], km[None], state)[0][0]

    def _run(self, rows: np.ndarray, hours: np.ndarray, km: np.ndarray, state: State) -> State:
        dt, dd = (self._tensor(np.log1p(gap, dtype=np.float32)) for gap in (hours, km))
        inputs = self.embed(rows), dt, dd, self._tensor(~self.histories.is_first[rows]).float()
        return unroll(self.cell, *inputs, state)

    def _pick(self, state: State, rows: np.ndarray) -> State:
        index = self._tensor(rows)
        return state[0].index_select(0, index), state[1].index_select(0, index)

    def _blank(self, count: int) -> State:
        h, c = next(self.cell.parameters()).new_zeros(2, count, self.cell.units)
        return h, c

    def _tensor(self, values: np.ndarray) -> Tensor:
        return to_device(values, next(self.cell.parameters()).device)
