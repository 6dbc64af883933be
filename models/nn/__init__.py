"""Layers. Here is what all share: the keys of stored weights, embedding tables, and the device.

A module of ours lists its parts in `stored_parts`, under literal keys. Those keys are stored data
and never change, so an attribute can be renamed or reordered without breaking a saved model.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

Parts = dict[str, nn.Module | Tensor]


@dataclass(frozen=True)
class FeatureAxis:
    """Along `axis` of `weight`, the entries from `start` on belong to the features of `group`."""

    weight: Tensor
    group: str
    axis: int
    start: int


def stored_weights(part: nn.Module | Tensor, key: str = "") -> dict[str, Tensor]:
    """Every weight of a module, by its stored key. PyTorch's own layers keep PyTorch's names."""
    if isinstance(part, Tensor):
        return {key: part}
    parts = getattr(part, "stored_parts", lambda: dict(part.named_parameters()))()
    return {
        name: weight
        for inner_key, inner in parts.items()
        for name, weight in stored_weights(inner, f"{key}.{inner_key}".lstrip(".")).items()
    }


class EmbeddingTable(nn.Embedding):
    """An embedding of which a batch uses few rows. Row 0 stays zero, for anything unknown.

    Args:
        rows: How many things have an embedding.
        size: The length of each.
        scale: The standard deviation of the initial values.
        lr_factor: The table learns at this multiple of the learning rate.
    """

    def __init__(self, rows: int, size: int, scale: float, lr_factor: float = 1) -> None:
        super().__init__(1 + rows, size, padding_idx=0)
        self.weight.data.mul_(scale)
        self.lr_factor = lr_factor


def to_device(values: np.ndarray, device: torch.device) -> Tensor:
    """Copy through pinned memory, so that the host can go on without waiting for a GPU."""
    tensor = torch.as_tensor(values)
    if device.type == "cuda":
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=True)
