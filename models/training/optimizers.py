"""Adam for a whole network. On the CPU, a table's rows are updated only when a batch uses them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from models.recommenders.network import Network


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
            self._parts.append(torch.optim.SparseAdam(groups))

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
        return Moments(int(state["step"]), state["exp_avg"], state["exp_avg_sq"])

    def set_moments(self, weight: Tensor, moments: Moments) -> None:
        """Restore what `moments` gave."""
        owner = self._owner(weight)
        is_sparse = isinstance(owner, torch.optim.SparseAdam)
        steps = torch.tensor(float(moments.steps), device=weight.device)
        owner.state[weight] = {
            "step": moments.steps if is_sparse else steps,
            "exp_avg": moments.mean.contiguous(),
            "exp_avg_sq": moments.square.contiguous(),
        }

    def _owner(self, weight: Tensor) -> torch.optim.Optimizer:
        return self._parts[0 if any(weight is each for each in self._dense) else -1]
