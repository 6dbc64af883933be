"""Erasing users from a run's folder: prepared tables, unpublished tables, samples and pages."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipelines.config.settings import Settings
from pipelines.io.base import Location
from pipelines.io.damage import unless_damaged
from pipelines.operations.forget.data_docs import without_users
from pipelines.operations.forget.published import rows_of
from pipelines.operations.forget.raw import redact_file
from pipelines.stages import has_finished
from pipelines.stages.report.stage import report
from pipelines.store.erasures import Erasures
from pipelines.store.layout import Run
from pipelines.store.manifests import Tables
from pipelines.store.rewriting import drop_rows, without_rows
from pipelines.store.summaries import Summary


def erase_run(settings: Settings, run: Run, erasures: Erasures, dry_run: bool) -> Counter[str]:
    """Return the counts of what was removed."""
    summary = run.summary
    removed = Counter({"prepared rows": 0})
    if not dry_run:
        _remove_unfinished(run, summary)
    if run.has_only_reports:
        if not dry_run:
            run.keep_only_reports()  # Retention may have been killed halfway.
            _clear_map(run)  # Nothing is left that could tell whether they were in this run.
    elif has_finished(summary, "prepare"):
        for folder in (run.prepared, run.holdout):
            removed["prepared rows"] += _erase_prepared(run, folder, erasures, dry_run)
    if not dry_run:
        _erase_tables(run, summary, erasures)
        if (run.folder / "summary.json").stat():
            run.save(erasures.redact(summary))
        for name in ("samples.json", "profile.json"):
            redact_file(run.folder / name, erasures)
        for entry in (run.folder / "data_docs").files():
            page = run.folder / "data_docs" / entry.path
            text = (page.read_bytes() or b"").decode(errors="replace")
            if (redacted := without_users(text, erasures)) != text:
                page.write_bytes(redacted.encode())
        if any((run.folder / page).stat() for page in ("quality.json", "recommendations.html")):
            report(settings, run)
    return removed


def _remove_unfinished(run: Run, summary: Summary) -> None:
    """What a killed or failed stage has left is never read, and may be half written."""
    for stage, folders in {
        "prepare": ("prepared", "holdout"),
        "recommend": ("tables", "samples.json"),
    }.items():
        for name in () if has_finished(summary, stage) else folders:
            (run.folder / name).delete()
    run.folder.remove([entry.path for entry in run.folder.files() if entry.path.endswith(".draft")])


def _erase_prepared(run: Run, folder: Location, erasures: Erasures, dry_run: bool) -> int:
    """Their check-ins, the places where nobody else has been, and last their rows of `users`."""

    def files(table: str) -> list[Location]:
        return [
            folder / table / e.path for e in (folder / table).files() if e.path.startswith("part-")
        ]

    def read(file: Location, columns: list[str]) -> pa.Table:
        with file.reading() as path:
            return pq.read_table(path, columns=columns, partitioning=None)

    users = [read(file, ["user_id", "user_index"]) for file in files("users")]
    theirs = [
        i
        for rows in users
        for i in rows["user_index"].filter(erasures.among(rows["user_id"])).to_pylist()
    ]
    if not theirs:
        return 0

    def is_theirs(rows: pa.Table) -> np.ndarray:
        return np.any([np.isin(column, theirs) for column in rows.columns], axis=0)

    def drop(table: str, *columns: str) -> int:
        return sum(drop_rows(file, list(columns), is_theirs, dry_run) for file in files(table))

    removed = drop("history", "user_index") + drop("checkins", "user_index")
    if not dry_run:
        visited = np.concatenate([pc.unique(read(f, ["poi_index"])[0]) for f in files("history")])
        for file in files("pois"):
            drop_rows(file, ["poi_index"], lambda rows: ~np.isin(rows[0], visited))
        drop("friends", "user_index", "friend_index")
        _clear_map(run)
        drop("users", "user_index")
    return removed


def _clear_map(run: Run) -> None:
    """The map of check-ins can show a place where only they have been."""
    if profile := (run.folder / "profile.json").read_json():
        (run.folder / "profile.json").write_json({**profile, "map": [], "scattered": []})


def _erase_tables(run: Run, summary: Summary, erasures: Erasures) -> None:
    """Rewrite the run's own copy of its tables, and their entries in `summary`."""
    made = summary.get("recommend", {})
    folder = run.folder / "tables"
    before: Tables = made.get("tables", {})
    tables: Tables = {name: {**table, "files": []} for name, table in before.items()}
    with unless_damaged():  # Then all of the copy goes.
        tables = without_rows(folder, before, rows_of(erasures))
    if tables != before:
        made["tables"] = tables
        run.save(summary)
    used = {file["path"] for table in tables.values() for file in table["files"]}
    folder.remove([entry.path for entry in folder.files() if entry.path not in used])
