"""Retention: old runs, tables, raw rows and models. What is current or foreign is never removed."""

import re
import time
from collections import defaultdict
from datetime import datetime, timedelta

import numpy as np
import pyarrow.compute as pc

from pipelines.config.settings import RetentionSettings, Settings
from pipelines.io.locations import Entry, Location
from pipelines.store.layout import RUN_DATA, Run, Store
from pipelines.store.ledger import list_dumps, record
from pipelines.store.manifests import (
    PUBLISHED,
    NightEntry,
    drop_rows,
    read_earlier,
    read_latest,
    retained,
)
from pipelines.store.places import expire_versions
from pipelines.store.summaries import TrainSummary

_DRAFT = r"\.[0-9a-f]{32}\.draft"
_PART = rf"({'|'.join(PUBLISHED)})/(part-\d+-[0-9a-f]{{12}}\.parquet|{_DRAFT})"
_RUN_DATA = re.compile(rf"[^/]+/({'|'.join(RUN_DATA)})/")
_OURS = re.compile(
    rf"\d{{4}}-\d\d-\d\d/[^/]+/({_PART}|manifest-[0-9a-f]{{12}}\.json|{_DRAFT})|{_DRAFT}"
)


def kept_history(history: list[NightEntry], limits: RetentionSettings) -> list[NightEntry]:
    """The entries of a manifest's `history` to keep, newest first.

    They are the newest nights, and any replaced so recently that a reader may still be using them.
    """
    return [
        night
        for age, night in enumerate(history)
        if age < limits.nights
        or datetime.fromisoformat(night["replaced"]).timestamp() > _cutoff(limits)
    ]


def sweep(store: Store, limits: RetentionSettings, spare_tables: bool = False) -> None:
    """Remove expired tables, drafts, checkpoints and runs."""
    cutoff = _cutoff(limits)
    published = [] if spare_tables else store.published.files()
    latest = read_latest(store.published)
    if latest is None:
        return
    live = tuple(n["manifest"].rpartition("/")[0] + "/" for n in retained(latest))
    unused = [e for e in published if is_ours(e) and not e.path.startswith(live)]
    raw = store.root / "raw"
    drafts = [entry for entry in raw.files() if re.search(f"{_DRAFT}$", entry.path)]
    run_ids = [run.run_id for run in store.kept_runs()]
    expired_runs = _except(store.runs.files(), [*run_ids[-limits.runs :], latest["run_id"]])
    _remove(store.published, unused, 2, cutoff)
    _remove(raw, drafts, 2, cutoff)
    _remove(store.checkpoints, store.checkpoints.files(), 1, cutoff)
    _remove(store.runs, expired_runs, 1, cutoff)
    if limits.whole_runs is not None:
        _keep_only_reports(store, [*run_ids[-limits.whole_runs :], latest["run_id"]], cutoff)


def _keep_only_reports(store: Store, spared: list[str], cutoff: float) -> None:
    """Remove the data of each other run in which no file is as new as `cutoff`."""
    others = _except(store.runs.files(), spared)
    in_use = {_run_of(entry) for entry in others if entry.modified >= cutoff}
    with_data = {_run_of(entry) for entry in others if _RUN_DATA.match(entry.path)}
    for run_id in with_data - in_use:
        Run(store, run_id).keep_only_reports()


def is_ours(entry: Entry) -> bool:
    """Whether a file in the publishing folder belongs to a night, and not to someone else."""
    return bool(_OURS.fullmatch(entry.path))


def expire_raw_rows(store: Store, limits: RetentionSettings, as_of: datetime) -> None:
    """Delete check-ins from more than `raw_days` before `as_of`, and old dumps' rejected rows."""
    if limits.raw_days is None:
        return
    oldest = as_of - timedelta(days=limits.raw_days)
    expire_versions(store, oldest)
    for dump in list_dumps(store):
        if (file := store.checkins / f"{dump.id}.parquet").stat():
            drop_rows(file, ["timestamp"], lambda rows: np.asarray(pc.less(rows[0], oldest)))
        # A rejected row has no time of its own.
        if dump.examples and datetime.fromisoformat(dump.ingested) < oldest:
            (store.rejected / f"{dump.id}.parquet").delete()
            record(store, dump.model_copy(update={"examples": {}}))


def expire_models(settings: Settings, store: Store) -> None:
    """Delete all versions but the newest, the champion, and those of the retained nights."""
    if settings.retention.models is None or (latest := read_latest(store.published)) is None:
        return
    from pipelines.store.registry import Registry

    registry = Registry(settings, store)
    earlier = [read_earlier(store.published, entry) for entry in latest["history"]]
    in_use = {night["model"]["version"] for night in [latest, *earlier] if night}
    # A run that has not published yet is about to use its model.
    for run in store.kept_runs():
        if run.status == "running" and "publish" not in run.stages:
            in_use |= {trained.version} if (trained := run.result(TrainSummary)) else set()
    champion = registry.champion()
    for version in registry.versions()[: -settings.retention.models]:
        if version.number not in in_use and not (champion and champion.number == version.number):
            registry.delete(version)


def _cutoff(limits: RetentionSettings) -> float:
    """The start of the grace period, in epoch seconds."""
    return time.time() - limits.grace_hours * 3600


def _except(entries: list[Entry], folders: list[str]) -> list[Entry]:
    return [entry for entry in entries if _run_of(entry) not in folders]


def _run_of(entry: Entry) -> str:
    return entry.path.partition("/")[0]


def _remove(root: Location, entries: list[Entry], depth: int, cutoff: float) -> None:
    """Remove the files of each folder at `depth` in which no file is as new as `cutoff`."""
    folders = defaultdict(list)
    for entry in entries:
        folders[tuple(entry.path.split("/")[:depth])].append(entry)
    old = [
        e for files in folders.values() if max(f.modified for f in files) < cutoff for e in files
    ]
    root.remove([entry.path for entry in old])
