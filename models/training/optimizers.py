"""Adam for a whole network. On the CPU, a table's rows are updated only when a batch uses them."""

from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from models.nn.embeddings import EmbeddingTable
from models.recommenders.network import Network

BETAS, EPSILON = (0.9, 0.999), 1e-8


class Optimizer:
    """One step is: clip, Adam, then the network's projection."""

    def __init__(self, network: Network, learning_rate: float, sparse: bool) -> None:
        tables = [module for module in network.modules() if isinstance(module, EmbeddingTable)]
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
        self._network.zero_grad()
        loss.backward()
        if self._dense:
            torch.nn.utils.clip_grad_norm_(self._dense, 1.0)
        for part in self._parts:
            part.step()
        self._network.project()

    def state_dict(self) -> list[dict[str, Any]]:
        return [part.state_dict() for part in self._parts]

    def load_state_dict(self, states: list[dict[str, Any]]) -> None:
        for part, state in zip(self._parts, states, strict=True):
            part.load_state_dict(state)


class RowAdam(torch.optim.Optimizer):
    """`torch.optim.SparseAdam` in one compiled pass: that one costs as much as all the rest."""

    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            (weight,) = group["params"]
            if weight.grad is None:
                continue
            state = self.state[weight]
            if not state:
                state.update(count=0, moments=weight.new_zeros(len(weight), 2, weight.shape[1]))
            state["count"] = count = state["count"] + 1
            size = group["lr"] * (1 - BETAS[1] ** count) ** 0.5 / (1 - BETAS[0] ** count)
            rows, gradients = weight.grad._indices()[0].numpy(), weight.grad._values().contiguous()
            arrays = weight.detach().numpy(), state["moments"].numpy(), gradients.numpy()
            _update(*arrays, rows, np.argsort(rows, kind="stable"), np.float32(size))


@njit(cache=True, nogil=True, error_model="numpy")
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
        row, gradient = rows[order[at]], gradients[order[at]]
        for u in range(len(total)):
            total[u] += gradient[u]
        if at + 1 == len(order) or rows[order[at + 1]] != row:
            w, mean, square = weight[row], moments[row, 0], moments[row, 1]
            for u in range(len(total)):
                mean[u] += f(1 - BETAS[0]) * (total[u] - mean[u])
                square[u] += f(1 - BETAS[1]) * (total[u] * total[u] - square[u])
            for u in range(len(total)):
                w[u] -= size * mean[u] / (np.sqrt(square[u]) + f(EPSILON))
                total[u] = 0
