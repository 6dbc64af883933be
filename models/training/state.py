"""Adam for a whole network, and the checkpoint of a training, which any device can resume."""

import io
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from models.nn import stored_weights
from models.recommenders.network import Network
from models.recommenders.weights import (
    FORMAT_1_FEATURES,
    export_weights,
    import_weights,
    in_todays_order,
)
from models.settings import TrainingError

FORMAT = 3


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


@dataclass(frozen=True)
class Epoch:
    """One point of the learning curve."""

    loss: float
    validation_mrr: float | None
    seconds: float  # of the updates, without validation
    validation_loss: float | None = None  # If there is one, it decides when to stop.


class Checkpoint(Protocol):
    """Where the state after the last whole epoch is kept."""

    def read_bytes(self) -> bytes | None: ...

    def write_bytes(self, state: bytes, /) -> None: ...


def pack(networks: list[Network], optimizer: Optimizer, curve: list[Epoch], updates: int) -> bytes:
    """Save a training. `networks` are the one in training, its running average, and the best."""
    moments = {key: optimizer.moments(w) for key, w in stored_weights(networks[0]).items()}
    buffer = io.BytesIO()
    torch.save(
        {
            "format": FORMAT,
            "features": networks[0].feature_names(),
            "weights": [export_weights(network) for network in networks],
            "moments": {key: [m.steps, m.mean, m.square] for key, m in moments.items() if m},
            "curve": [[e.loss, e.validation_mrr, e.seconds, e.validation_loss] for e in curve],
            "updates": updates,
        },
        buffer,
    )
    return buffer.getvalue()


def unpack(state: bytes, networks: list[Network], optimizer: Optimizer) -> tuple[list[Epoch], int]:
    """Restore the arguments of `pack` in place. Returns the curve and the number of updates.

    Nothing is restored if the checkpoint has embeddings for other places. An earlier release, which
    learnt from all of a large city's users and not from a sample, may have left such a one.
    """
    network = networks[0]
    saved = torch.load(io.BytesIO(state), network.device, weights_only=True)
    if isinstance(saved, list):
        saved = _from_format_1(saved, network)
    if saved["format"] > FORMAT:
        raise TrainingError(f"The checkpoint has format {saved['format']}. Upgrade nextpoi.")
    if _has_other_vocabulary(saved["weights"][0], network):
        return [], 0
    for each, weights in zip(networks, saved["weights"], strict=True):
        import_weights(each, weights, saved["features"])
    for key, weight in stored_weights(network).items():
        if key in saved["moments"]:
            steps, *averages = saved["moments"][key]
            mean, square = (
                in_todays_order(network, weight, a, saved["features"]) for a in averages
            )
            optimizer.set_moments(weight, Moments(steps, mean, square))
    return [Epoch(*epoch) for epoch in saved["curve"]], saved["updates"]


def _has_other_vocabulary(saved: dict[str, Tensor], network: Network) -> bool:
    """Whether an embedding table among the saved weights has more or fewer rows than today's."""
    embeddings = {id(weight) for weight, _ in network.vocabulary_rows()}
    return any(
        len(saved[key]) != len(weight)
        for key, weight in stored_weights(network).items()
        if id(weight) in embeddings
    )


def _from_format_1(saved: list[Any], network: Network) -> dict[str, Any]:
    """Format 1 numbered the optimizer's weights: matrices, vectors, then embedding tables."""
    (*weights, optimizers), curve, updates = saved
    today: dict[str, Tensor] = stored_weights(network)
    tables = [key for key in weights[0] if any(today[key] is t.weight for t in network.tables())]
    dense = sorted(set(weights[0]) - set(tables), key=list(weights[0]).index)
    dense.sort(key=lambda key: weights[0][key].dim() == 1)
    moments = {}
    for number, state in optimizers[0]["state"].items():
        moments[[*dense, *tables][number]] = (
            int(state["step"]),
            state["exp_avg"],
            state["exp_avg_sq"],
        )
    for sparse in optimizers[1:]:
        for number, state in sparse["state"].items():
            moments[tables[number]] = state["count"], *state["moments"].unbind(1)
    return {
        "format": FORMAT,
        "features": FORMAT_1_FEATURES,
        "weights": weights,
        "moments": moments,
        "curve": [[epoch["loss"], epoch["validation_mrr"], epoch["seconds"]] for epoch in curve],
        "updates": updates,
    }
