"""Giving memory that Python has freed back to the operating system."""

import ctypes
import gc
import sys

import psutil
import pyarrow as pa

LARGE_PROCESS_BYTES = 3 * 2**30  # A smaller one would lose more time than the memory is worth.


def release_freed_memory() -> None:
    """The allocators keep it for later use, which after a large city's work is gigabytes."""
    if psutil.Process().memory_info().rss < LARGE_PROCESS_BYTES:
        return
    gc.collect()
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
