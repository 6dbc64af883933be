"""The cell's tuned path for the CPU, tested equal to `cells.py` in outputs and gradients.

All that depends on x alone is one product for the whole sequence. A step is then one recurrent
product and one compiled pass over the gates. The backward pass is written by hand, and works the
gates out again, which is quicker than storing them.
"""

from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor
from torch.nn.functional import linear

from models.kernels import kernel
from models.nn.cells import SpatioTemporalCell, State

# Rows of the scratch array: the four inner σ come first.
T1, T2, D1, D2, IN, G, OUT, F, TANH, ROWS = range(4, 14)
ONE = np.float32(1)
HALF = np.float32(0.5)
_kernel = kernel(nogil=True, error_model="numpy", fastmath={"contract", "nsz"})


def unroll(
    cell: SpatioTemporalCell, x: Tensor, dt: Tensor, dd: Tensor, carry: Tensor, state: State
) -> State:
    """As `SpatioTemporalCell.unroll`."""
    return _Unroll.apply(*kernel_inputs(cell, x, dt, dd, carry, state))


def kernel_inputs(
    cell: SpatioTemporalCell, x: Tensor, dt: Tensor, dd: Tensor, carry: Tensor, state: State
) -> tuple[Tensor, ...]:
    """The arguments of `unroll`, packed as the kernels of either device read them.

    Returns:
        The products with x [time, lane, gate × unit] for T1, T2, D1, D2, i, g, o and perhaps f;
        W_h; the six weights of Δt and Δd [6, unit]; h; c; Δt, Δd and `carry` [time, lane, 3]; and
        whether each of the first four gates is open.
    """
    layers = (cell.W_xt1, cell.W_xt2, cell.W_xd1, cell.W_xd2, cell.W_x)
    weight = torch.cat([a.weight for a in layers])
    bias = torch.cat([a.bias for a in layers])
    from_x = linear(x, weight, bias).float()
    w = torch.stack([cell.w_t1, cell.w_t2, cell.w_d1, cell.w_d2, cell.w_to, cell.w_do])
    given = torch.stack([dt, dd, carry], dim=-1)
    return from_x, cell.W_h.weight, w, *state, given, cell.open_gates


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
        steps = len(from_x)
        lanes = len(h)
        units = h.shape[1]
        hs, cs = torch.empty(2, steps + 1, lanes, units)
        hs[0] = h
        cs[0] = c
        from_h = torch.empty(steps, lanes, len(W_h))
        arrays = [a.detach().numpy() for a in (from_x, from_h, given, w, is_open, hs, cs)]
        transposed = W_h.t().contiguous()
        for step, (before, product) in enumerate(zip(hs.unbind(), from_h.unbind(), strict=False)):
            torch.mm(before, transposed, out=product)
            _forward(step, *arrays)
        ctx.save_for_backward(from_x, from_h, given, w, is_open, hs, cs, W_h)
        return hs[1:], cs[1:]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        from_x, from_h, given, w, is_open, hs, cs, W_h = ctx.saved_tensors
        d_x = torch.empty_like(from_x)
        d_product = torch.empty_like(from_h)
        d_w = torch.zeros_like(w)
        d_h, d_c = torch.zeros(2, *hs.shape[1:])
        d_hs, d_cs = (gradient.contiguous() for gradient in gradients)
        tensors = from_x, from_h, given, w, is_open, cs, d_hs, d_cs, d_h, d_c, d_x, d_product, d_w
        arrays = [tensor.detach().numpy() for tensor in tensors]
        for step, product in reversed(list(enumerate(d_product.unbind()))):
            _backward(step, *arrays)
            torch.mm(product, W_h, out=d_h)
        d_W_h = d_product.flatten(0, 1).t() @ hs[:-1].flatten(0, 1)
        return d_x, d_W_h, d_w, d_h, d_c, None, None


@njit(inline="always", error_model="numpy")
def _tanh(x: np.float32) -> np.float32:
    """Lambert's continued fraction, within 1e-6. Unlike the C library's tanh, it vectorises."""
    f = np.float32
    x = min(max(x, f(-7.6)), f(7.6))
    s = x * x
    p = f(13749310575) + s * (
        f(1964187225) + s * (f(64324260) + s * (f(675675) + s * (f(2145) + s)))
    )
    q = f(413513100) + s * (f(7567560) + s * (f(45045) + s * f(66)))
    return x * p / (f(13749310575) + s * (f(6547290750) + s * q))


@njit(inline="always", error_model="numpy")
def _sigmoid(x: np.float32) -> np.float32:
    return HALF + HALF * _tanh(HALF * x)


@_kernel
def _gates(
    a: np.ndarray,
    x: np.ndarray,
    r: np.ndarray,
    given: np.ndarray,
    w: np.ndarray,
    is_open: np.ndarray,
    c: np.ndarray,
) -> None:
    """Fill `a` for one lane. x and r are [gate, unit]: the products with x and with h."""
    units = a.shape[1]
    dt = given[0]
    dd = given[1]
    carry = given[2]
    for gate in range(4):
        gap = dt if gate < 2 else dd
        if is_open[gate]:
            for u in range(units):
                a[gate, u] = _sigmoid(gap * w[gate, u])
            for u in range(units):
                a[T1 + gate, u] = _sigmoid(x[gate, u] + a[gate, u])
        else:
            a[gate] = 0
            a[T1 + gate] = 1
    for u in range(units):
        a[IN, u] = _sigmoid(x[4, u] + carry * r[0, u])
    for u in range(units):
        a[G, u] = _tanh(x[5, u] + carry * r[1, u])
    for u in range(units):
        a[OUT, u] = _sigmoid(x[6, u] + carry * r[2, u] + dt * w[4, u] + dd * w[5, u])
    if len(r) == 3:
        for u in range(units):
            short = a[IN, u] * a[T1, u] * a[D1, u]
            a[F, u] = ONE - a[IN, u]
            a[TANH, u] = (ONE - short) * carry * c[u] + short * a[G, u]
    else:
        for u in range(units):
            a[F, u] = _sigmoid(x[7, u] + carry * r[3, u])
        for u in range(units):
            a[TANH, u] = a[F, u] * carry * c[u] + a[IN, u] * a[T1, u] * a[D1, u] * a[G, u]
    for u in range(units):
        a[TANH, u] = _tanh(a[TANH, u])


@_kernel
def _forward(
    step: int,
    from_x: np.ndarray,
    from_h: np.ndarray,
    given: np.ndarray,
    w: np.ndarray,
    is_open: np.ndarray,
    hs: np.ndarray,
    cs: np.ndarray,
) -> None:
    lanes, units = hs.shape[1:]
    a = np.empty((ROWS, units), np.float32)
    xs = from_x[step].reshape(lanes, -1, units)
    rs = from_h[step].reshape(lanes, -1, units)
    for lane in range(lanes):
        c = cs[step, lane]
        h_next = hs[step + 1, lane]
        c_next = cs[step + 1, lane]
        _gates(a, xs[lane], rs[lane], given[step, lane], w, is_open, c)
        carry = given[step, lane, 2]
        for u in range(units):
            h_next[u] = a[OUT, u] * a[TANH, u]
        for u in range(units):
            c_next[u] = a[F, u] * carry * c[u] + a[IN, u] * a[T2, u] * a[D2, u] * a[G, u]


@_kernel
def _backward(
    step: int,
    from_x: np.ndarray,
    from_h: np.ndarray,
    given: np.ndarray,
    w: np.ndarray,
    is_open: np.ndarray,
    cs: np.ndarray,
    d_hs: np.ndarray,
    d_cs: np.ndarray,
    d_h: np.ndarray,
    d_c: np.ndarray,
    d_x: np.ndarray,
    d_product: np.ndarray,
    d_w: np.ndarray,
) -> None:
    """`d_h` and `d_c` come in from the later step; `d_c` goes out to the earlier one."""
    lanes, units = d_h.shape
    a = np.empty((ROWS, units), np.float32)
    d_hat = np.empty(units, np.float32)
    d_next = np.empty(units, np.float32)
    c = np.empty_like(a[0])
    xs = from_x[step].reshape(lanes, -1, units)
    rs = from_h[step].reshape(lanes, -1, units)
    d_xs = d_x[step].reshape(lanes, -1, units)
    d_rs = d_product[step].reshape(lanes, -1, units)
    for lane in range(lanes):
        dt = given[step, lane, 0]
        dd = given[step, lane, 1]
        carry = given[step, lane, 2]
        _gates(a, xs[lane], rs[lane], given[step, lane], w, is_open, cs[step, lane])
        d = d_xs[lane]
        d_r = d_rs[lane]
        for u in range(units):
            c[u] = carry * cs[step, lane, u]
            d_next[u] = d_cs[step, lane, u] + d_c[lane, u]
        for u in range(units):
            d_out = (d_hs[step, lane, u] + d_h[lane, u]) * a[OUT, u]
            d_hat[u] = d_out * (ONE - a[TANH, u] * a[TANH, u])
            d[6, u] = d_out * a[TANH, u] * (ONE - a[OUT, u])
        # Coupling is the uncoupled cell with two more terms in c, switched on by this factor.
        coupled = ONE if len(d_r) == 3 else np.float32(0)
        for u in range(units):
            d_short = d_hat[u] * (a[G, u] - coupled * c[u]) * a[IN, u] * a[T1, u] * a[D1, u]
            d[0, u] = d_short * (ONE - a[T1, u])
            d[2, u] = d_short * (ONE - a[D1, u])
            d[4, u] = d_short
        for u in range(units):
            d_long = d_next[u] * a[G, u] * a[IN, u] * a[T2, u] * a[D2, u]
            d[1, u] = d_long * (ONE - a[T2, u])
            d[3, u] = d_long * (ONE - a[D2, u])
            d[4, u] = (d[4, u] + d_long - coupled * d_next[u] * c[u] * a[IN, u]) * (ONE - a[IN, u])
        for u in range(units):
            both = d_hat[u] * a[T1, u] * a[D1, u] + d_next[u] * a[T2, u] * a[D2, u]
            d[5, u] = both * a[IN, u] * (ONE - a[G, u] * a[G, u])
        if coupled:
            for u in range(units):
                kept = ONE - a[IN, u] * a[T1, u] * a[D1, u]
                d_c[lane, u] = carry * (d_hat[u] * kept + d_next[u] * a[F, u])
        else:
            for u in range(units):
                d_both = (d_hat[u] + d_next[u]) * a[F, u]
                d[7, u] = d_both * c[u] * (ONE - a[F, u])
                d_c[lane, u] = carry * d_both
        for gate in range(4):
            gap = dt if gate < 2 else dd
            for u in range(units):
                d_w[gate, u] += gap * d[gate, u] * a[gate, u] * (ONE - a[gate, u])
        for u in range(units):
            d_w[4, u] += dt * d[6, u]
        for u in range(units):
            d_w[5, u] += dd * d[6, u]
        for gate in range(len(d_r)):
            for u in range(units):
                d_r[gate, u] = carry * d[4 + gate, u]
