"""Which device trains a network, and at what precision."""

import os
from contextlib import AbstractContextManager
from typing import Any

import torch

from models.errors import TrainingError


def pick_device(name: str) -> torch.device:
    """The device for the setting `train.device`. Under torchrun, `cuda` is the local rank's GPU.

    Raises:
        TrainingError: If that GPU does not exist.
    """
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    device = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if name == "cuda" else name)
    if device.type == "cuda" and device.index >= torch.cuda.device_count():
        raise TrainingError(
            f"train.device is {name}, but PyTorch sees {torch.cuda.device_count()} CUDA devices. "
            "Run on a GPU worker with a CUDA build of PyTorch, or set train.device=auto."
        )
    return device


def mixed_precision(device: torch.device) -> AbstractContextManager[Any]:
    """bfloat16 on a GPU that has it. At these sizes a CPU gains nothing from it."""
    wanted = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.autocast("cuda" if wanted else "cpu", torch.bfloat16, enabled=wanted)
