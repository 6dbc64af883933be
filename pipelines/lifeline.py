"""Child processes that end with their parent, however it ends.

The parent holds the other end of the child's standard input, which closes when the parent dies.
"""

import os
import subprocess
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import psutil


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
