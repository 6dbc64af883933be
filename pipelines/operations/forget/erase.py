"""`nextpoi forget`. Every step looks for what is left, so it can be killed and run again."""

import re
from collections import Counter
from functools import partial

from filelock import FileLock

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.io.base import Location
from pipelines.io.disk import DiskLocation
from pipelines.io.ids import clean_id
from pipelines.io.locations import locate
from pipelines.io.text_files import read_ids
from pipelines.operations.forget.published import erase_published
from pipelines.operations.forget.raw import erase_raw
from pipelines.operations.forget.runs import erase_run
from pipelines.store.erasures import Erasures, record_erasures
from pipelines.store.formats import now
from pipelines.store.iceberg import require_catalog, sync_catalog
from pipelines.store.layout import Run, Store, backtest_location
from pipelines.store.leases import lease
from pipelines.store.manifests import read_latest
from pipelines.store.summaries import Summary

OUT_OF_REACH = [
    "The files in the landing folder, and your own files of users. Delete them there.",
    "Backups and snapshots of the store, of the tables and of MLflow.",
    "Earlier versions of objects, if the S3 bucket keeps versions.",
    "Copies that consumers have made of the tables.",
    "Airflow's logs, and the form of the DAG run that asked for this.",
    "Other stores, and other places that this one has published to.",
]


def forget(
    settings: Settings, user_ids: list[str], file: str | None = None, dry_run: bool = False
) -> Summary:
    """Erase users from the store and the published tables, and keep them out for good.

    It waits for running stages to end, and new ones wait for it.

    Args:
        file: A file with the ids of further users.

    Returns:
        A receipt, which names nobody: how many `users` were asked for and `found`, what was
        `removed`, what becomes of the `models`, and what is `out_of_reach`.

    Raises:
        UserError: If no user is named, there is no store, or the tables are in an Iceberg
            catalog that the settings do not name.
    """
    listed = read_ids(locate(file), "user_id", "--file") if file else []
    user_ids = sorted({each.strip() for each in [*user_ids, *listed]} - {""})
    if not user_ids:
        raise UserError("Name the users to forget, or give a file of their ids with --file.")
    if (locate(settings.store) / "store.json").stat() is None:
        raise UserError(f"There is no store at {locate(settings.store)}. Correct --store.")
    store, spellings = Store.open(settings), [*user_ids, *filter(None, map(clean_id, user_ids))]
    require_catalog(settings, read_latest(store.published))
    if dry_run:
        removed, found = _erase(
            settings, store, Erasures.read(store.root).adding(spellings), spellings, True
        )
    else:
        with lease(store.root, "forget"):
            erasures = record_erasures(store.root, spellings)
            removed, found = _erase(settings, store, erasures, spellings, False)
    return {
        "at": now(),
        "dry_run": dry_run,
        "users": len(user_ids),
        "found": sum(each in found or clean_id(each) in found for each in user_ids),
        "removed": dict(removed),
        "models": "No present model will serve again. The next run trains anew, and deletes them.",
        "out_of_reach": OUT_OF_REACH,
    }


def _erase(
    settings: Settings, store: Store, erasures: Erasures, user_ids: list[str], dry_run: bool
) -> tuple[Counter[str], set[str]]:
    # The tables come first, since they are what others read.
    wait_seconds, sync = (
        settings.retention.forget_wait_seconds,
        partial(sync_catalog, settings, store),
    )
    removed = erase_published(store.published, erasures, wait_seconds, dry_run, sync)
    from_raw, found = erase_raw(store, erasures, dry_run)
    removed.update(from_raw)
    for run_id in sorted({entry.path.partition("/")[0] for entry in store.runs.files()}):
        removed.update(erase_run(settings, Run(store, run_id), erasures, user_ids, dry_run))
    removed["checkpoints"] = _delete(
        [store.checkpoints / e.path for e in store.checkpoints.files()], dry_run
    )
    studies = [Store(root, "", root / "recommendations") for root in _folders(store.root / "study")]
    theirs = [each.root for each in studies if sum(erase_raw(each, erasures, True)[0].values())]
    for root in theirs:  # The raw rows go last, since they tell a second try what to delete.
        _delete([folder for folder in _folders(root) if folder.name != "raw"], dry_run)
    removed["data sets of the study"] = _delete(theirs, dry_run)
    removed["backtests"] = _delete_backtests(backtest_location(settings), dry_run)
    return removed, found


def _delete_backtests(root: Location, dry_run: bool) -> int:
    """Their pages hold only totals, and stay. A backtest that is running is waited for."""
    workspaces = [each for each in _folders(root) if re.fullmatch("[0-9a-f]{20}", each.name)]
    for workspace in workspaces if isinstance(root, DiskLocation) and not dry_run else []:
        with FileLock(f"{workspace}.lock"):
            workspace.delete()
    return len(workspaces)


def _folders(root: Location) -> list[Location]:
    names = {entry.path.partition("/")[0] for entry in root.files() if "/" in entry.path}
    return [root / name for name in sorted(names)]


def _delete(locations: list[Location], dry_run: bool) -> int:
    for location in [] if dry_run else locations:
        location.delete()
    return len(locations)
