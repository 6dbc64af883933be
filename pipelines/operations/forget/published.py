"""Erasing users from every retained night: new files, then the pointer, then the old files."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from pipelines.config.settings import Settings
from pipelines.errors import ServiceError, UserError
from pipelines.io.locations import Location, unless_damaged
from pipelines.stages.publish.retention import is_ours
from pipelines.store.erasures import Destination, Erasures, destinations
from pipelines.store.iceberg import sync_catalog
from pipelines.store.layout import Store
from pipelines.store.manifests import (
    Manifest,
    NightEntry,
    Unwanted,
    move_latest,
    read_earlier,
    read_latest,
    without_rows,
    write_manifest,
)


def followed_by_catalog(settings: Settings, store: Store) -> Location:
    """The publishing folder that the Iceberg catalog follows, if there is a catalog.

    Raises:
        UserError: If some tables are in a catalog that the settings do not name.
    """
    nights = {}
    for each in destinations(store):
        with suppress(OSError, ServiceError, UserError):  # The step that erases there says so.
            if (latest := read_latest(each.root)) and latest["catalog"]:
                nights[each.root] = latest["as_of"]
    if nights and not settings.iceberg.uri:
        raise UserError(
            f"The tables in {next(iter(nights))} are in an Iceberg catalog, which must change with "
            "them. Set iceberg.uri as the nightly run has it, or delete them if they are unused."
        )
    return max(nights, key=nights.__getitem__, default=store.published)


def erase_destination(
    settings: Settings, store: Store, where: Destination, erasures: Erasures, dry_run: bool
) -> Counter[str]:
    """Erase the nights in one publishing folder, unless another store has taken it over.

    Raises:
        UserError: If the folder cannot be reached from here.
    """
    if where.host and where.is_out_of_reach:
        raise UserError(
            f"They cannot be reached from here. Run this command as {where.host} published them, "
            f"with its disks and keys. If they are gone for good, delete {where.note_in(store)}."
        )
    latest = read_latest(where.root)
    if latest and where.root != store.published:
        nights = [latest, *(read_earlier(where.root, each) for each in latest["history"])]
        if not any(night and night["store"] == store.id for night in nights):
            return Counter()

    def sync() -> None:
        if where.root == followed_by_catalog(settings, store):
            sync_catalog(settings, replace(store, published=where.root))

    wait_seconds = settings.retention.forget_wait_seconds
    return _erase_nights(where.root, erasures, wait_seconds, dry_run, sync)


def _erase_nights(
    root: Location,
    erasures: Erasures,
    wait_seconds: float,
    dry_run: bool,
    before_removal: Callable[[], None],
) -> Counter[str]:
    """Return the counts of what was removed. Readers get `wait_seconds` to finish an old file.

    Args:
        before_removal: Called once `latest.json` names the new files, before the old ones go.
    """
    removed = Counter({"published rows": 0, "published nights changed": 0})
    used = set()

    def erased(night: Manifest) -> Manifest:
        tables = without_rows(root, night["tables"], rows_of(erasures), dry_run)
        dropped = sum(old["rows"] - tables[name]["rows"] for name, old in night["tables"].items())
        removed.update({"published rows": dropped, "published nights changed": int(dropped > 0)})
        if dropped and not dry_run:
            folder = night["manifest"].rpartition("/")[0]
            night = write_manifest(root, folder, {**night, "tables": tables})
        used.update([night["manifest"], *(f["path"] for t in tables.values() for f in t["files"])])
        return night

    def change(latest: Manifest | None) -> Manifest:
        assert latest
        history: list[NightEntry] = []
        for entry in latest["history"]:
            with unless_damaged():  # A night that is damaged goes whole.
                if night := read_earlier(root, entry):
                    history.append({**entry, "manifest": erased(night)["manifest"]})
        return {**erased(latest), "history": history}

    if latest := read_latest(root):
        if dry_run:
            change(latest)
        else:
            move_latest(root, change)
    if not dry_run:
        before_removal()
    # Also abandoned uploads, and nights that were too late to be published.
    unused = [entry.path for entry in root.files() if is_ours(entry) and entry.path not in used]
    if unused and not dry_run:
        time.sleep(wait_seconds)
        root.remove(unused)
    return removed


def rows_of(erasures: Erasures) -> Unwanted:
    """Finds the rows of forgotten users in any published table."""

    def is_theirs(rows: pa.Table) -> np.ndarray:
        has_users = "user_id" in rows.column_names
        return erasures.among(rows["user_id"]) if has_users else np.zeros(len(rows), bool)

    return is_theirs
