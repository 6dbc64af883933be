"""The cell's tuned path for a GPU. It is tested equal to `cells.py` on the CPU, and only there.

All that does not depend on h is computed for the whole sequence at once, the four time and distance
gates too. A step is then one recurrent product and one pass over the gates, which is compiled.

PyTorch compiles a function anew for each kind of tensor that it meets, and gives up after eight. A
view counts as a new kind, as does a batch of one. So a step is given neither.
"""

import os
import shutil
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any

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
    """As `SpatioTemporalCell.unroll`. `run_step` stands in for `packed_step`."""
    is_worth_compiling = x.is_cuda and x.shape[1] > 1
    run_step = run_step or (_compiled() if is_worth_compiling else packed_step)
    layers = (cell.W_xt1, cell.W_xt2, cell.W_xd1, cell.W_xd2, cell.W_x)
    units = cell.units
    weight = torch.cat([a.weight for a in layers])
    bias = torch.cat([a.bias for a in layers])
    from_x = linear(x, weight, bias).float()
    dt = dt.unsqueeze(-1)
    dd = dd.unsqueeze(-1)
    inner = torch.cat([dt * cell.w_t1, dt * cell.w_t2, dd * cell.w_d1, dd * cell.w_d2], dim=-1)
    gates = sigmoid(from_x[..., : 4 * units] + sigmoid(inner)).unflatten(-1, (4, units))
    T1, T2, D1, D2 = torch.where(cell.open_gates[:, None], gates, 1).unbind(-2)
    to_o = dt * cell.w_to + dd * cell.w_do
    ahead = [from_x[..., 4 * units :], to_o, T1 * D1, T2 * D2, carry.unsqueeze(-1)]
    h = state[0]
    c = state[1].clone()
    if torch.is_grad_enabled():  # The first step is then of the same kind as the others.
        c.requires_grad_()
    states = []
    for packed in map(torch.clone, torch.cat(ahead, dim=-1).unbind()):
        h, c = run_step(linear(h, cell.W_h.weight).float(), c, packed)
        states.append((h, c))
    return torch.stack([h for h, _ in states]), torch.stack([c for _, c in states])


def packed_step(from_h: Tensor, c: Tensor, packed: Tensor) -> State:
    """`step`, with its other arguments side by side in one tensor."""
    units = c.shape[1]
    return step(from_h, c, *packed.split([from_h.shape[1], units, units, units, 1], dim=1))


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
    gates = (from_x + keep * from_h).split(c.shape[1], dim=1)
    c = keep * c
    i = sigmoid(gates[0])
    g = tanh(gates[1])
    o = sigmoid(gates[2] + to_o)
    if len(gates) == 3:
        f_short = 1 - i * short
        f_long = 1 - i
    else:
        f_long = sigmoid(gates[3])
        f_short = f_long
    return o * tanh(f_short * c + i * short * g), f_long * c + i * long * g


def compile_step(backend: Any = "inductor") -> Step:
    """`packed_step` as one kernel, for batches of any size."""
    return torch.compile(packed_step, dynamic=True, backend=backend)


@cache
def _compiled() -> Step:
    """The step stays uncompiled where Triton or a C compiler is missing."""
    has_compiler = os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")
    return compile_step() if find_spec("triton") and has_compiler else packed_step
