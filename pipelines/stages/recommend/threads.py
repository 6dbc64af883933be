"""Working on several files of a table at once, on this machine."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from operator import call
from typing import TypeVar

import torch
from tqdm import tqdm

from models.training.devices import torch_threads

MOST_AT_ONCE = 4  # Each takes up to a gigabyte.
T = TypeVar("T")


def threads_for(pieces: int) -> int:
    """How many pieces of work `in_threads` does at once."""
    return max(1, min(torch.get_num_threads(), pieces, MOST_AT_ONCE))


def in_threads(works: Sequence[Callable[[], T]]) -> list[T]:
    """Call each of these, and return the results in order.

    Most of the work uses one core, so several files at once are quicker than one on all cores.
    A call from within one gets only the cores that are left to it.
    """
    at_once = threads_for(len(works))
    with torch_threads(torch.get_num_threads() // at_once), ThreadPoolExecutor(at_once) as threads:
        is_outermost = threading.current_thread() is threading.main_thread()
        hidden = None if is_outermost else True  # With None, only a terminal gets the bar.
        done = threads.map(call, works)
        return list(tqdm(done, "files", len(works), leave=False, delay=2, disable=hidden))
