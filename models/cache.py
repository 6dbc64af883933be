"""The user's cache folder, for compiled kernels and Java's class archive."""

import atexit
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path


def cache_folder(name: str) -> Path | None:
    """A folder under `$XDG_CACHE_HOME/nextpoi` or `~/.cache/nextpoi`. None if it is read-only."""
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "nextpoi", name)
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return None


def direct_numba() -> None:
    """Keep numba's kernels in the cache folder, or else in one that goes when this process ends."""
    if "NUMBA_CACHE_DIR" not in os.environ:
        folder = cache_folder("numba")
        if folder is None:
            folder = Path(tempfile.mkdtemp(prefix="nextpoi-numba-"))
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
        os.environ["NUMBA_CACHE_DIR"] = str(folder)
        # A program may have imported numba before us.
        if config := sys.modules.get("numba.core.config"):
            config.reload_config()
