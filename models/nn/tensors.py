"""Copying NumPy arrays to the device that a network runs on."""

import numpy as np
import torch
from torch import Tensor


def to_device(values: np.ndarray, device: torch.device) -> Tensor:
    """A pinned copy does not wait for the GPU, so the host makes the next batch meanwhile."""
    tensor = torch.as_tensor(values)
    if device.type == "cuda":
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=True)
