"""Which device trains a network, and at what precision."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch

from models.settings import TrainingError


def pick_device(name: str, processes: int = 1) -> torch.device:
    """The device for the setting `train.device`.

    Under torchrun, each process takes a GPU of its own, counting up from the one that is named.

    Raises:
        TrainingError: If that GPU does not exist, or too few follow it for `processes`.
    """
    wanted = torch.device(
        ("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name
    )
    if wanted.type != "cuda":
        return wanted
    index = (wanted.index or 0) + int(os.environ.get("LOCAL_RANK", 0))
    # With too old a driver, PyTorch may count a GPU that it cannot use.
    usable = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if index + processes > usable:
        advice = unusable_gpu() or (
            "Lower train.processes or the GPU's number."
            if usable
            else "Run on a GPU worker with a CUDA build of PyTorch, or set train.device=auto."
        )
        raise TrainingError(
            f"train.device is {name}, which needs {index + processes} CUDA devices here, but "
            f"PyTorch sees {usable}. {advice}"
        )
    return torch.device("cuda", index)


def unusable_gpu() -> str | None:
    """Why PyTorch cannot use this machine's GPU, and the remedy. None if it can, or has none."""
    if torch.cuda.is_available() or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    if torch.version.cuda is None:
        if shutil.which("nvidia-smi"):
            return "This PyTorch was built without CUDA. Install a CUDA build to use the GPU."
        return None
    try:
        torch.cuda.init()
    except RuntimeError as error:
        if not re.search("no NVIDIA driver|No CUDA GPUs", str(error)):
            return (
                f"PyTorch cannot use the GPU: {str(error).partition('. ')[0]}. Install an NVIDIA "
                f"driver for CUDA {torch.version.cuda}, or a build of PyTorch for this driver."
            )
    return None


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Let PyTorch use only this many threads within the block, but at least one."""
    before = torch.get_num_threads()
    torch.set_num_threads(max(1, count))
    try:
        yield
    finally:
        torch.set_num_threads(before)


def mixed_precision(device: torch.device) -> AbstractContextManager[Any]:
    """bfloat16 on a GPU that has it. At these sizes a CPU gains nothing from it."""
    wanted = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.autocast("cuda" if wanted else "cpu", torch.bfloat16, enabled=wanted)
