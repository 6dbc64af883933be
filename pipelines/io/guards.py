"""Checks that must pass just before this process changes anything that others share.

A lease is such a check. Files, S3, MLflow and the Iceberg catalog all ask here, so no stage can
forget to.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_guards: list[Callable[[], None]] = []
_thread = threading.local()


@contextmanager
def guarding(check: Callable[[], None]) -> Iterator[None]:
    """Within the block, call `check` before each change, in any thread. It refuses by raising."""
    _guards.append(check)
    try:
        yield
    finally:
        _guards.remove(check)


def before_change() -> None:
    """Run the checks. A change that a check itself makes is not checked."""
    if getattr(_thread, "is_checking", False):
        return
    _thread.is_checking = True
    try:
        for check in list(_guards):
            check()
    finally:
        _thread.is_checking = False
