import numpy as np
import pytest
import torch

from models.nn import fused, fused_gpu
from models.nn.cells import SpatioTemporalCell

STEPS, LANES, INPUTS, UNITS = 4, 3, 5, 6
GPU = "cuda" if torch.cuda.is_available() else "cpu"  # There, Triton interprets its kernels.


def made(coupled, closed=()):
    torch.manual_seed(0)
    cell = SpatioTemporalCell(INPUTS, UNITS, coupled, closed)
    with torch.no_grad():
        for weight in cell.parameters():
            weight.normal_(0, 0.7)
    x, (dt, dd) = torch.randn(STEPS, LANES, INPUTS), 3 * torch.rand(2, STEPS, LANES)
    return cell, x, dt, dd, tuple(torch.randn(2, LANES, UNITS))


def by_the_paper(w, coupled, closed, x, dt, dd, h, c):
    def σ(v):
        return 1 / (1 + np.exp(-v))

    def linear(gate):
        rows = slice(gate * UNITS, (gate + 1) * UNITS)
        return (
            np.hstack([w["W_h.weight"], w["W_x.weight"]])[rows] @ np.append(h, x)
            + w["W_x.bias"][rows]
        )

    def gate(name, interval):
        inner = w[f"W_x{name}.weight"] @ x + σ(interval * w[f"w_{name}"]) + w[f"W_x{name}.bias"]
        return 1 if name.upper() in closed else σ(inner)

    i, g, o = σ(linear(0)), np.tanh(linear(1)), σ(linear(2) + dt * w["w_to"] + dd * w["w_do"])
    short, long = i * gate("t1", dt) * gate("d1", dd), i * gate("t2", dt) * gate("d2", dd)
    if coupled:
        return o * np.tanh((1 - short) * c + short * g), (1 - i) * c + long * g
    return o * np.tanh(σ(linear(3)) * c + short * g), σ(linear(3)) * c + long * g


@pytest.mark.parametrize("closed", [(), ("D1", "D2"), ("T2", "D2"), ("T1",)])
@pytest.mark.parametrize("coupled", [True, False])
class TestCell:
    def test_follows_the_equations(self, coupled, closed):
        cell, x, dt, dd, state = made(coupled, closed)
        hs, cs = cell.unroll(x, dt, dd, torch.ones(STEPS, LANES), state)
        weights = {name: w.detach().double().numpy() for name, w in cell.named_parameters()}
        for lane in range(LANES):
            h, c = (part[lane].numpy() for part in state)
            for t in range(STEPS):
                step = (each[t, lane].numpy() for each in (x, dt, dd))
                h, c = by_the_paper(weights, coupled, closed, *step, h, c)
                np.testing.assert_allclose(hs[t, lane].detach(), h, atol=1e-5)
                np.testing.assert_allclose(cs[t, lane].detach(), c, atol=1e-5)

    @pytest.mark.parametrize(
        ("tuned", "device"), [(fused.unroll, "cpu"), (fused_gpu.unroll, GPU)], ids=["CPU", "GPU"]
    )
    def test_a_tuned_path_has_equal_outputs_and_gradients(self, coupled, closed, tuned, device):
        cell, x, dt, dd, state = made(coupled, closed)
        carry = (torch.rand(STEPS, LANES) > 0.2).float()
        direction = torch.randn(2, STEPS, LANES, UNITS)
        cell, dt, dd, carry, direction = (a.to(device) for a in (cell, dt, dd, carry, direction))
        leaves = [each.to(device, copy=True).requires_grad_() for each in (x, *state)]
        results = []
        for unroll in (SpatioTemporalCell.unroll, tuned):
            out = torch.stack(unroll(cell, leaves[0], dt, dd, carry, leaves[1:]))
            wanted = [*leaves, *cell.parameters()]
            results.append(
                [out, *torch.autograd.grad((out * direction).sum(), wanted, materialize_grads=True)]
            )
        torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)


def test_the_projection_touches_only_the_short_term_interval_weights():
    cell, *_ = made(True)
    before = {name: weight.clone() for name, weight in cell.named_parameters()}
    cell.project()
    assert before["w_t1"].max() > 0
    for name, weight in cell.named_parameters():
        assert torch.equal(
            weight, before[name].clamp(max=0) if name in ("w_t1", "w_d1") else before[name]
        )
