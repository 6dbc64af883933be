"""Compiling a function with numba, and the scratch arrays and named columns of such kernels.

A kernel touches few of the entries. A new array for each batch would cost time in proportion to
the whole catalogue, so each thread keeps its own, and every kernel leaves them as it found them.
"""

import threading
from collections import namedtuple
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numba import njit

_of_thread = threading.local()


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """numba's `njit` with these options, and with a cache.

    The `fastmath` flag `reassoc` must not be among them. With it, a kernel that was just compiled
    and its cached copy give different bits.
    """

    def compile_lazily(function: Callable[..., Any]) -> Any:
        compiled = njit(cache=True, **options)(function)
        if cache := getattr(compiled, "_cache", None):  # There is none with NUMBA_DISABLE_JIT.
            cache._cache_file = _LabelledFiles(cache._cache_file)
        return compiled

    return compile_lazily


class _LabelledFiles:
    """numba's cache files, each with a label that says what it was compiled from and for.

    numba writes an index and then a numbered file, with no lock. Two processes can give one number
    to different types of arguments, and a third can read the index before the file is replaced.
    Either would run the wrong machine code. With a label, that file is just compiled again.
    """

    def __init__(self, files: Any) -> None:
        self._files = files

    def save(self, key: Any, code: Any) -> None:
        self._files.save(key, (self._label(key), code))

    def load(self, key: Any) -> Any:
        found = self._files.load(key)
        return found[1] if found and found[0] == self._label(key) else None

    def flush(self) -> None:
        self._files.flush()

    def _label(self, key: Any) -> tuple[Any, ...]:
        return self._files._version, self._files._source_stamp, key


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


def column_numbers(names: Iterable[str]) -> Any:
    """An object with each name's position as an attribute. It also works inside numba kernels.

    >>> column_numbers(["visits", "visitors"]).visitors
    1
    """
    names = list(names)
    return namedtuple("Columns", names)(*range(len(names)))


def squash(amounts: np.ndarray) -> np.ndarray:
    """Bring counts, durations and distances to a scale that suits a network: 0.4 log(x + 0.05)."""
    squashed = np.add(amounts, 0.05, dtype=np.float32)
    return np.multiply(np.log(squashed, out=squashed), 0.4, out=squashed)
