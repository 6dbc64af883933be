"""Deleting backtests, which hold copies of check-ins. Their pages have only totals, and stay.

They are marked under the lease, and deleted after it. One that is running must be waited for, and
the night must not wait with it.
"""

import logging
import re
from pathlib import Path

from filelock import FileLock, Timeout

from pipelines.config.settings import Settings
from pipelines.io import locate
from pipelines.io.locations import DiskLocation, Location
from pipelines.store.erasures import BacktestFolder, backtest_folders
from pipelines.store.formats import DIGITS
from pipelines.store.layout import backtest_location

log = logging.getLogger(__name__)
_MARK = ".to-delete"
_WORKSPACE = re.compile(f"[0-9a-f]{{{DIGITS}}}")  # It is named by a digest.


def folders_here(settings: Settings) -> list[DiskLocation]:
    """The folders of this store's backtests that this machine can see."""
    return _here(settings, backtest_folders(locate(settings.store)))


def _here(settings: Settings, noted: list[BacktestFolder]) -> list[DiskLocation]:
    folders = {backtest_location(settings), *(locate(each.path) for each in noted if each.is_here)}
    return sorted((each for each in folders if isinstance(each, DiskLocation)), key=str)


def about_folders_elsewhere(store: Location) -> list[str]:
    """A message for each folder that this machine cannot see."""
    return [
        f"{each.host} has backtests in {each.path}. Run this command there too. "
        f"If that disk is gone, delete {each.note_in(store)}."
        for each in backtest_folders(store)
        if each.is_elsewhere
    ]


def mark_backtests(settings: Settings, dry_run: bool) -> int:
    """Mark every backtest here for `delete_marked_backtests`, and return how many there are."""
    workspaces = [each for folder in folders_here(settings) for each in _workspaces(folder)]
    if not dry_run:
        for workspace in workspaces:
            workspace.with_suffix(_MARK).touch()
    return len(workspaces)


def delete_marked_backtests(settings: Settings, dry_run: bool) -> None:
    """Also those that an earlier call has left. A folder with none left loses its note."""
    if dry_run:
        return
    store = locate(settings.store)
    notes = backtest_folders(store)
    for folder in _here(settings, notes):
        for mark in folder.path.glob(f"*{_MARK}"):
            _delete_when_idle(mark.with_suffix(""))
            mark.unlink(missing_ok=True)
    for noted in notes:
        has_backtests = noted.is_here and _workspaces(DiskLocation(noted.path))
        if not noted.is_elsewhere and not has_backtests:
            noted.note_in(store).delete()


def _workspaces(folder: DiskLocation) -> list[Path]:
    return [each for each in folder.path.glob("*/") if _WORKSPACE.fullmatch(each.name)]


def _delete_when_idle(workspace: Path) -> None:
    lock = FileLock(workspace.with_suffix(".lock"))
    try:
        lock.acquire(timeout=0)
    except Timeout:
        log.info("Waiting for a backtest to end. All else is erased, and nights can run.")
        lock.acquire()
    try:
        DiskLocation(str(workspace)).delete()
    finally:
        lock.release()
