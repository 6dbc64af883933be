"""Copying NumPy arrays to the device that a network runs on."""

import numpy as np
import torch
from torch import Tensor


def to_device(values: np.ndarray, device: torch.device) -> Tensor:
    """Copy through pinned memory, so that the host can go on without waiting for a GPU."""
    tensor = torch.as_tensor(values)
    if device.type == "cuda":
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=True)
