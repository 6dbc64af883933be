"""The cell's tuned path for a GPU, tested equal to `cells.py` in outputs and gradients.

At these sizes a GPU spends its time on starting kernels, not on running them. So one Triton kernel
takes each lane through all of its steps, and another takes it back. The arrays are laid out as in
`fused.py`, and the backward pass likewise works the gates out again.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from models.nn.cells import SpatioTemporalCell, State
from models.nn.fused import kernel_inputs

TILE = 8192  # the most weights of W_h that a lane holds at once
# Triton would otherwise compile a kernel again for a count that is 1, or a multiple of 16.
_kernel = triton.jit(do_not_specialize=["steps", "lanes"])


def unroll(
    cell: SpatioTemporalCell, x: Tensor, dt: Tensor, dd: Tensor, carry: Tensor, state: State
) -> State:
    """As `SpatioTemporalCell.unroll`."""
    return _Unroll.apply(*kernel_inputs(cell, x, dt, dd, carry, state))


def build(units: int, coupled: bool, device: torch.device) -> None:
    """Compile both kernels for such a cell, by running them for no steps. It raises what fails."""
    W_h = torch.zeros((3 if coupled else 4) * units, units, device=device)
    is_open = torch.zeros(4, dtype=torch.bool, device=device)
    for kernel, others in ((_forward, 6), (_backward, 12)):
        _launch(kernel, 0, 1, W_h, is_open, *[W_h] * others)


class _Unroll(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        from_x: Tensor,
        W_h: Tensor,
        w: Tensor,
        h: Tensor,
        c: Tensor,
        given: Tensor,
        is_open: Tensor,
    ) -> State:
        steps, lanes, _ = from_x.shape
        hs, cs = (first.expand(steps + 1, -1, -1).contiguous() for first in (h, c))
        from_h = from_x.new_empty(steps, lanes, len(W_h))
        _launch(_forward, steps, lanes, W_h, is_open, from_x, from_h, given, w, hs, cs)
        ctx.save_for_backward(W_h, is_open, from_x, from_h, given, w, cs, hs)
        return hs[1:], cs[1:]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        *saved, hs = ctx.saved_tensors
        _, _, from_x, from_h, _, w, _ = saved
        steps, lanes, _ = from_x.shape
        d_hs, d_cs = (gradient.contiguous() for gradient in gradients)
        d_x = torch.empty_like(from_x)
        d_product = torch.empty_like(from_h)
        d_w = w.new_empty(lanes, *w.shape)
        d_h, d_c = (torch.empty_like(d_hs[0]) for _ in range(2))
        _launch(_backward, steps, lanes, *saved, d_hs, d_cs, d_x, d_product, d_w, d_h, d_c)
        d_W_h = d_product.flatten(0, 1).t() @ hs[:-1].flatten(0, 1)
        return d_x, d_W_h, d_w.sum(0), d_h, d_c, None, None


def _launch(kernel: Any, steps: int, lanes: int, W_h: Tensor, *arrays: Tensor) -> None:
    units = W_h.shape[1]
    width = triton.next_power_of_2(units)
    sizes = units, len(W_h) // units, width, min(width, max(1, TILE // width))
    with torch.cuda.device_of(W_h):  # Triton runs on the current GPU, wherever the arrays are.
        kernel[(lanes,)](steps, lanes, W_h, *arrays, *sizes, num_warps=8)


@triton.jit
def _get(array: tl.tensor, row: tl.tensor, u: tl.tensor, UNITS: tl.constexpr) -> tl.tensor:
    return tl.load(array + row * UNITS + u, u < UNITS, 0.0)


@triton.jit
def _put(
    array: tl.tensor, row: tl.tensor, u: tl.tensor, UNITS: tl.constexpr, values: tl.tensor
) -> None:
    tl.store(array + row * UNITS + u, values, u < UNITS)


@triton.jit
def _tanh(x: tl.tensor) -> tl.tensor:
    return 2 * tl.sigmoid(2 * x) - 1


@triton.jit
def _interval_gate(
    gate: tl.constexpr,
    gap: tl.tensor,
    x: tl.tensor,
    w: tl.tensor,
    is_open: tl.tensor,
    u: tl.tensor,
    UNITS: tl.constexpr,
) -> tuple:
    """T1, T2, D1 or D2, and the slope of its inner σ by its weight."""
    inner = tl.sigmoid(gap * _get(w, gate, u, UNITS))
    value = tl.sigmoid(_get(x, gate, u, UNITS) + inner)
    return tl.where(tl.load(is_open + gate), value, 1.0), gap * inner * (1 - inner)


@triton.jit
def _lstm_gates(
    x: tl.tensor,
    r: tl.tensor,
    given: tl.tensor,
    w: tl.tensor,
    u: tl.tensor,
    UNITS: tl.constexpr,
    GATES: tl.constexpr,
) -> tuple:
    """i, g, o and f. x and r are [gate, unit]: the products with x and with h."""
    carry = tl.load(given + 2)
    to_o = tl.load(given) * _get(w, 4, u, UNITS) + tl.load(given + 1) * _get(w, 5, u, UNITS)
    i = tl.sigmoid(_get(x, 4, u, UNITS) + carry * _get(r, 0, u, UNITS))
    g = _tanh(_get(x, 5, u, UNITS) + carry * _get(r, 1, u, UNITS))
    o = tl.sigmoid(_get(x, 6, u, UNITS) + carry * _get(r, 2, u, UNITS) + to_o)
    f = 1 - i
    if GATES == 4:
        f = tl.sigmoid(_get(x, 7, u, UNITS) + carry * _get(r, 3, u, UNITS))
    return i, g, o, f


@triton.jit
def _tile(
    W_h: tl.tensor, row: tl.tensor, u: tl.tensor, UNITS: tl.constexpr, GATES: tl.constexpr
) -> tl.tensor:
    is_inside = (row[:, None] < GATES * UNITS) & (u[None, :] < UNITS)
    return tl.load(W_h + row[:, None] * UNITS + u[None, :], is_inside, 0.0)


@_kernel
def _forward(
    steps: tl.tensor,
    lanes: tl.tensor,
    W_h: tl.tensor,
    is_open: tl.tensor,
    from_x: tl.tensor,
    from_h: tl.tensor,
    givens: tl.tensor,
    w: tl.tensor,
    hs: tl.tensor,
    cs: tl.tensor,
    UNITS: tl.constexpr,
    GATES: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Fill `from_h`, `hs` and `cs` for one lane. WIDTH is UNITS, rounded up to a power of two."""
    lane = tl.program_id(0).to(tl.int64)
    u = tl.arange(0, WIDTH)
    h = _get(hs, lane, u, UNITS)
    c = _get(cs, lane, u, UNITS)
    for step in range(steps):
        at = step * lanes + lane
        x = from_x + at * (4 + GATES) * UNITS
        r = from_h + at * GATES * UNITS
        given = givens + at * 3
        for first in tl.range(0, GATES * UNITS, ROWS, loop_unroll_factor=GATES):
            row = first + tl.arange(0, ROWS)
            product = tl.sum(_tile(W_h, row, u, UNITS, GATES) * h[None, :], 1)
            tl.store(r + row, product, row < GATES * UNITS)
        tl.debug_barrier()  # Each thread now reads what others have stored.
        i, g, o, f = _lstm_gates(x, r, given, w, u, UNITS, GATES)
        T1, _ = _interval_gate(0, tl.load(given), x, w, is_open, u, UNITS)
        T2, _ = _interval_gate(1, tl.load(given), x, w, is_open, u, UNITS)
        D1, _ = _interval_gate(2, tl.load(given + 1), x, w, is_open, u, UNITS)
        D2, _ = _interval_gate(3, tl.load(given + 1), x, w, is_open, u, UNITS)
        c *= tl.load(given + 2)
        kept = 1 - i * T1 * D1 if GATES == 3 else f
        h = o * _tanh(kept * c + i * T1 * D1 * g)
        c = f * c + i * T2 * D2 * g
        _put(hs, at + lanes, u, UNITS, h)
        _put(cs, at + lanes, u, UNITS, c)


@_kernel
def _backward(
    steps: tl.tensor,
    lanes: tl.tensor,
    W_h: tl.tensor,
    is_open: tl.tensor,
    from_x: tl.tensor,
    from_h: tl.tensor,
    givens: tl.tensor,
    w: tl.tensor,
    cs: tl.tensor,
    d_hs: tl.tensor,
    d_cs: tl.tensor,
    d_xs: tl.tensor,
    d_products: tl.tensor,
    d_ws: tl.tensor,
    d_first_h: tl.tensor,
    d_first_c: tl.tensor,
    UNITS: tl.constexpr,
    GATES: tl.constexpr,
    WIDTH: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    """Fill the arrays from `d_xs` on, for one lane. `d_h` and `d_c` come from the later step."""
    lane = tl.program_id(0).to(tl.int64)
    u = tl.arange(0, WIDTH)
    d_h = tl.zeros([WIDTH], tl.float32)
    d_c = d_h
    d_w_t1, d_w_t2, d_w_d1, d_w_d2, d_w_to, d_w_do = d_h, d_h, d_h, d_h, d_h, d_h
    for done in range(steps):
        at = (steps - 1 - done) * lanes + lane
        x = from_x + at * (4 + GATES) * UNITS
        given = givens + at * 3
        dt = tl.load(given)
        dd = tl.load(given + 1)
        carry = tl.load(given + 2)
        i, g, o, f = _lstm_gates(x, from_h + at * GATES * UNITS, given, w, u, UNITS, GATES)
        T1, slope_t1 = _interval_gate(0, dt, x, w, is_open, u, UNITS)
        T2, slope_t2 = _interval_gate(1, dt, x, w, is_open, u, UNITS)
        D1, slope_d1 = _interval_gate(2, dd, x, w, is_open, u, UNITS)
        D2, slope_d2 = _interval_gate(3, dd, x, w, is_open, u, UNITS)
        c = carry * _get(cs, at, u, UNITS)
        short = i * T1 * D1
        long = i * T2 * D2
        kept = 1 - short if GATES == 3 else f
        squashed = _tanh(kept * c + short * g)

        d_out = (d_h + _get(d_hs, at, u, UNITS)) * o
        d_hat = d_out * (1 - squashed * squashed)
        d_next = d_c + _get(d_cs, at, u, UNITS)
        # Coupling is the uncoupled cell with two more terms in c.
        coupled_c = c if GATES == 3 else 0.0
        d_short = d_hat * (g - coupled_c) * short
        d_long = d_next * g * long
        d_i = (d_short + d_long - d_next * coupled_c * i) * (1 - i)
        d_g = (d_hat * short + d_next * long) * (1 - g * g)
        d_o = d_out * squashed * (1 - o)
        d_c = carry * (d_hat * kept + d_next * f)
        d_w_t1 += d_short * (1 - T1) * slope_t1
        d_w_t2 += d_long * (1 - T2) * slope_t2
        d_w_d1 += d_short * (1 - D1) * slope_d1
        d_w_d2 += d_long * (1 - D2) * slope_d2
        d_w_to += d_o * dt
        d_w_do += d_o * dd

        d_x = d_xs + at * (4 + GATES) * UNITS
        d_r = d_products + at * GATES * UNITS
        _put(d_x, 0, u, UNITS, d_short * (1 - T1))
        _put(d_x, 1, u, UNITS, d_long * (1 - T2))
        _put(d_x, 2, u, UNITS, d_short * (1 - D1))
        _put(d_x, 3, u, UNITS, d_long * (1 - D2))
        d_gates = d_i, d_g, d_o, (d_hat + d_next) * c * f * (1 - f)
        for gate in tl.static_range(GATES):
            _put(d_x, 4 + gate, u, UNITS, d_gates[gate])
            _put(d_r, gate, u, UNITS, carry * d_gates[gate])
        tl.debug_barrier()
        terms = tl.zeros([ROWS, WIDTH], tl.float32)
        for first in tl.range(0, GATES * UNITS, ROWS, loop_unroll_factor=GATES):
            row = first + tl.arange(0, ROWS)
            d_rows = tl.load(d_r + row, row < GATES * UNITS, 0.0)
            terms += _tile(W_h, row, u, UNITS, GATES) * d_rows[:, None]
        d_h = tl.sum(terms, 0)

    _put(d_first_h, lane, u, UNITS, d_h)
    _put(d_first_c, lane, u, UNITS, d_c)
    d_w = d_w_t1, d_w_t2, d_w_d1, d_w_d2, d_w_to, d_w_do
    for number in tl.static_range(6):
        _put(d_ws, lane * 6 + number, u, UNITS, d_w[number])
