"""The cell's tuned path for a GPU. It is tested equal to `cells.py` on the CPU, and only there.

All that does not depend on h is computed for the whole sequence at once, the four time and distance
gates too. A step is then one recurrent product and one pass over the gates, which is compiled.
"""

import os
import shutil
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor, sigmoid, tanh
from torch.nn.functional import linear

from models.nn.cells import SpatioTemporalCell, State

Step = Callable[..., State]


def unroll(
    cell: SpatioTemporalCell,
    x: Tensor,
    dt: Tensor,
    dd: Tensor,
    carry: Tensor,
    state: State,
    run_step: Step | None = None,
) -> State:
    """As `SpatioTemporalCell.unroll`. `run_step` stands in for `step`, such as a compiled one."""
    run_step = run_step or (_compiled() if x.is_cuda else step)
    layers, units = (cell.W_xt1, cell.W_xt2, cell.W_xd1, cell.W_xd2, cell.W_x), cell.units
    weight, bias = torch.cat([a.weight for a in layers]), torch.cat([a.bias for a in layers])
    from_x, dt, dd = linear(x, weight, bias).float(), dt.unsqueeze(-1), dd.unsqueeze(-1)
    inner = torch.cat([dt * cell.w_t1, dt * cell.w_t2, dd * cell.w_d1, dd * cell.w_d2], dim=-1)
    gates = sigmoid(from_x[..., : 4 * units] + sigmoid(inner)).unflatten(-1, (4, units))
    T1, T2, D1, D2 = torch.where(cell.open_gates[:, None], gates, 1).unbind(-2)
    ahead = from_x[..., 4 * units :], dt * cell.w_to + dd * cell.w_do, T1 * D1, T2 * D2
    states = []
    for given in zip(*ahead, carry.unsqueeze(-1), strict=True):
        state = run_step(linear(state[0], cell.W_h.weight).float(), state[1], *given)
        states.append(state)
    return torch.stack([h for h, _ in states]), torch.stack([c for _, c in states])


def step(
    from_h: Tensor,
    c: Tensor,
    from_x: Tensor,
    to_o: Tensor,
    short: Tensor,
    long: Tensor,
    keep: Tensor,
) -> State:
    """The next (h, c). `short` is T1 * D1, `long` T2 * D2, and `to_o` what Δt and Δd add to o."""
    gates, c = (from_x + keep * from_h).split(c.shape[1], dim=1), keep * c
    i, g, o = sigmoid(gates[0]), tanh(gates[1]), sigmoid(gates[2] + to_o)
    if len(gates) == 3:
        f_short, f_long = 1 - i * short, 1 - i
    else:
        f_short = f_long = sigmoid(gates[3])
    return o * tanh(f_short * c + i * short * g), f_long * c + i * long * g


@cache
def _compiled() -> Step:
    """`step` as one kernel. It stays as it is where Triton or a C compiler is missing."""
    has_compiler = os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")
    return torch.compile(step, dynamic=True) if find_spec("triton") and has_compiler else step
