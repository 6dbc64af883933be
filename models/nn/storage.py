"""How a module tells under which keys its weights are stored, and which features they belong to.

A module of ours lists its parts in `stored_parts`, under literal keys. Those keys are stored data
and never change, so an attribute can be renamed or reordered without breaking a saved model.
"""

from dataclasses import dataclass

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
