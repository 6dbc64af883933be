"""Scratch arrays with an entry for each place, which the compiled kernels borrow.

A kernel touches few of the entries. A new array for each batch would cost time in proportion to
the whole catalogue, so each thread keeps its own, and every kernel leaves them as it found them.
"""

import threading

import numpy as np

_of_thread = threading.local()


def place_slots(places: int) -> np.ndarray:
    """[place + 1] Integers that are all -1."""
    if len(getattr(_of_thread, "slots", ())) != places + 1:
        _of_thread.slots = np.full(places + 1, -1, np.int32)
    return _of_thread.slots


def place_amounts(places: int) -> np.ndarray:
    """[2, place + 1] Numbers that are all 0."""
    if np.shape(getattr(_of_thread, "amounts", ())) != (2, places + 1):
        _of_thread.amounts = np.zeros((2, places + 1), np.float32)
    return _of_thread.amounts
