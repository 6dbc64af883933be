"""Working on several files of a table at once, on this machine."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

from models.training.devices import torch_threads

MOST_AT_ONCE = 4  # Each takes up to a gigabyte.
T = TypeVar("T")


def threads_for(pieces: int) -> int:
    """How many pieces of work `in_threads` does at once."""
    return min(torch.get_num_threads(), pieces, MOST_AT_ONCE)


def in_threads(write: Callable[[int], T], files: int) -> list[T]:
    """Call `write` with each file's number, and return the results in order.

    Most of the work uses one core, so several files at once are quicker than one on all cores.
    A call from within `write` gets only the cores that are left to it.
    """
    at_once = threads_for(files)
    with torch_threads(torch.get_num_threads() // at_once), ThreadPoolExecutor(at_once) as threads:
        return list(threads.map(write, range(files)))
