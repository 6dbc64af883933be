"""Adam for a whole network. On the CPU, a table's rows are updated only when a batch uses them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from models.kernels import kernel
from models.recommenders.network import Network

BETAS = (0.9, 0.999)
EPSILON = 1e-8


@dataclass(frozen=True)
class Moments:
    """Adam's state for one weight: its running means of the gradient and of its square."""

    steps: int
    mean: Tensor
    square: Tensor


class Optimizer:
    """Updates a network. With `sparse`, only the rows of its tables that a batch used."""

    def __init__(self, network: Network, learning_rate: float, sparse: bool) -> None:
        tables = network.tables()
        for table in tables:
            table.sparse = sparse
        groups = [{"params": [t.weight], "lr": learning_rate * t.lr_factor} for t in tables]
        self._network = network
        self._dense = [p for p in network.parameters() if all(p is not t.weight for t in tables)]
        vectors = [p for p in self._dense if p.dim() == 1]
        dense: list[dict[str, Any]] = [
            {"params": [p for p in self._dense if p.dim() > 1]},
            {"params": vectors, "lr": learning_rate * network.vector_lr_factor},
            *([] if sparse else groups),
        ]
        self._parts: list[torch.optim.Optimizer] = [
            torch.optim.Adam(dense, learning_rate, fused=network.device.type != "meta")
        ]
        if sparse and tables:
            self._parts.append(RowAdam(groups, {}))

    def step(self, loss: Tensor) -> None:
        """Back-propagate, clip the gradients, take one step, and restore the constraints."""
        self._network.zero_grad()
        loss.backward()
        if self._dense:
            torch.nn.utils.clip_grad_norm_(self._dense, 1.0)
        for part in self._parts:
            part.step()
        self._network.project()

    def moments(self, weight: Tensor) -> Moments | None:
        """Adam's state for one weight, in the same form on every device. None before a step."""
        state = self._owner(weight).state.get(weight)
        if not state:
            return None
        if "moments" in state:
            return Moments(state["count"], *state["moments"].unbind(1))
        return Moments(int(state["step"]), state["exp_avg"], state["exp_avg_sq"])

    def set_moments(self, weight: Tensor, moments: Moments) -> None:
        """Restore what `moments` gave."""
        owner = self._owner(weight)
        mean = moments.mean
        square = moments.square
        if isinstance(owner, RowAdam):
            owner.state[weight] = {
                "count": moments.steps,
                "moments": torch.stack([mean, square], 1),
            }
        else:
            owner.state[weight] = {
                "step": torch.tensor(float(moments.steps), device=weight.device),
                "exp_avg": mean.contiguous(),
                "exp_avg_sq": square.contiguous(),
            }

    def _owner(self, weight: Tensor) -> torch.optim.Optimizer:
        return self._parts[0 if any(weight is each for each in self._dense) else -1]


class RowAdam(torch.optim.Optimizer):
    """`torch.optim.SparseAdam` in one compiled pass. That one would double the training time."""

    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            (weight,) = group["params"]
            if weight.grad is None:
                continue
            state = self.state[weight]
            if not state:
                state.update(count=0, moments=weight.new_zeros(len(weight), 2, weight.shape[1]))
            count = state["count"] + 1
            state["count"] = count
            size = group["lr"] * (1 - BETAS[1] ** count) ** 0.5 / (1 - BETAS[0] ** count)
            rows = weight.grad._indices()[0].numpy()
            gradients = weight.grad._values().contiguous()
            arrays = weight.detach().numpy(), state["moments"].numpy(), gradients.numpy()
            _update(*arrays, rows, np.argsort(rows, kind="stable"), np.float32(size))


@kernel(nogil=True, error_model="numpy")
def _update(
    weight: np.ndarray,
    moments: np.ndarray,
    gradients: np.ndarray,
    rows: np.ndarray,
    order: np.ndarray,
    size: np.float32,
) -> None:
    f = np.float32
    total = np.zeros(weight.shape[1], f)
    for at in range(len(order)):
        row = rows[order[at]]
        gradient = gradients[order[at]]
        for u in range(len(total)):
            total[u] += gradient[u]
        if at + 1 == len(order) or rows[order[at + 1]] != row:
            w = weight[row]
            mean = moments[row, 0]
            square = moments[row, 1]
            for u in range(len(total)):
                mean[u] += f(1 - BETAS[0]) * (total[u] - mean[u])
                square[u] += f(1 - BETAS[1]) * (total[u] * total[u] - square[u])
            for u in range(len(total)):
                w[u] -= size * mean[u] / (np.sqrt(square[u]) + f(EPSILON))
                total[u] = 0
