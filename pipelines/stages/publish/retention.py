"""Remove old runs and abandoned files. Current, recent and foreign files are never removed."""

import re
import time
from collections import defaultdict
from datetime import datetime

from pipelines.config.settings import RetentionSettings
from pipelines.io.base import Entry, Location
from pipelines.store.layout import Store
from pipelines.store.manifests import TABLES, Manifest, read_latest

_DRAFT = r"\.[0-9a-f]{32}\.draft"
_PART = rf"({'|'.join(TABLES)})/(part-\d+-[0-9a-f]{{12}}\.parquet|{_DRAFT})"
_OURS = re.compile(
    rf"\d{{4}}-\d\d-\d\d/[^/]+/({_PART}|manifest-[0-9a-f]{{12}}\.json|{_DRAFT})|{_DRAFT}"
)


def kept_history(history: list[Manifest], limits: RetentionSettings) -> list[Manifest]:
    """The entries of a manifest's `history` to keep, newest first.

    They are the newest nights, and any replaced so recently that a reader may still be using them.
    """
    return [
        night
        for age, night in enumerate(history)
        if age < limits.nights
        or datetime.fromisoformat(night["replaced"]).timestamp() > _cutoff(limits)
    ]


def sweep(store: Store, limits: RetentionSettings) -> int:
    """Remove expired tables, drafts, checkpoints and runs. Return the number of files removed."""
    cutoff = _cutoff(limits)
    published = store.published.files()
    latest = read_latest(store.published)
    if latest is None:
        return 0
    live = tuple(
        n["manifest"].rpartition("/")[0] + "/" for n in [latest, *latest.get("history", [])]
    )
    unused = [e for e in published if _OURS.fullmatch(e.path) and not e.path.startswith(live)]
    raw = store.root / "raw"
    drafts = [entry for entry in raw.files() if re.search(f"{_DRAFT}$", entry.path)]
    newest = [summary["run_id"] for summary in store.summaries()[-limits.runs :]]
    return (
        _remove(store.published, unused, 2, cutoff)
        + _remove(raw, drafts, 2, cutoff)
        + _remove(store.checkpoints, store.checkpoints.files(), 1, cutoff)
        + _remove(store.runs, _except(store.runs.files(), [*newest, latest["run_id"]]), 1, cutoff)
    )


def _cutoff(limits: RetentionSettings) -> float:
    """The start of the grace period, in epoch seconds."""
    return time.time() - limits.grace_hours * 3600


def _except(entries: list[Entry], folders: list[str]) -> list[Entry]:
    return [entry for entry in entries if entry.path.partition("/")[0] not in folders]


def _remove(root: Location, entries: list[Entry], depth: int, cutoff: float) -> int:
    """Remove the files of each folder at `depth` in which no file is as new as `cutoff`."""
    folders = defaultdict(list)
    for entry in entries:
        folders[tuple(entry.path.split("/")[:depth])].append(entry)
    old = [
        e for files in folders.values() if max(f.modified for f in files) < cutoff for e in files
    ]
    root.remove([entry.path for entry in old])
    return len(old)
