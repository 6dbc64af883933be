"""Processes: children that end with their parent, and giving freed memory back.

The parent holds the other end of a child's standard input, which closes when the parent dies.
"""

import ctypes
import gc
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import psutil
import pyarrow as pa

LARGE_PROCESS_BYTES = 3 * 2**30  # A smaller one would lose more time than the memory is worth.


def run_tied(command: Sequence[str], **options: Any) -> int:
    """Run a command and return its exit code. On a timeout or Ctrl-C, kill all that it started."""
    with subprocess.Popen(command, stdin=subprocess.PIPE, **options) as process:
        try:
            return process.wait()
        except BaseException:
            kill_descendants(process.pid)
            process.kill()
            raise


def end_with_parent() -> None:
    """Make this process and its descendants end when its standard input closes."""

    def watch() -> None:
        while os.read(0, 4096):
            pass
        kill_descendants(os.getpid())
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def kill_descendants(process_id: int) -> None:
    """Also those that have a session of their own, as torchrun's workers do."""
    with suppress(psutil.Error):
        for member in psutil.Process(process_id).children(recursive=True):
            with suppress(psutil.Error):
                member.kill()


def release_freed_memory() -> None:
    """The allocators keep it for later use, which after a large city's work is gigabytes."""
    if psutil.Process().memory_info().rss < LARGE_PROCESS_BYTES:
        return
    gc.collect()
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
