"""Erasing users from a run's folder: prepared tables, unpublished tables, samples and pages.

An id may be a mere number. So in the Data Docs it is looked for only in checks of `user_id`, and
only where Great Expectations shows values of the data.
"""

import html
import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.io.locations import Location, unless_damaged
from pipelines.operations.forget.published import rows_of
from pipelines.operations.forget.raw import redact_file
from pipelines.stages.report.stage import write_pages
from pipelines.store.erasures import ERASED, Erasures
from pipelines.store.layout import Run
from pipelines.store.manifests import Tables, drop_rows, without_rows
from pipelines.store.summaries import Summary

_SECTION = re.compile(r'(?=<div\s+id="section-\d+")')
_HEADING = re.compile(r"<h5[^>]*>\s*user_id\s*</h5>")
_CHECK = re.compile(r'(?=<td\s+id="section-\d+-content-block-\d+-cell-\d+-1")')
_SAMPLE = re.compile(r'<td\s+id="[^"]*-content-\d+-cell-\d+-1".*?</td>', re.DOTALL)
# These checks show values of the column in their wording, or as what they observed.
_NAMES_VALUES = re.compile(r"this set|(minimum|maximum) value|most common value")
_TEXT = re.compile(r"(?<=>)[^<>]+(?=<)")
_USER_IN_A_ROW = re.compile(r"'user_id': '([^']*)'")
_QUOTED = re.compile(r"'([^']*)'")


def erase_run(run: Run, erasures: Erasures, dry_run: bool) -> Counter[str]:
    """Return the counts of what was removed."""
    summary = run.summary
    removed = Counter({"prepared rows": 0})
    if not dry_run:
        _remove_unfinished(run)
    if run.has_only_reports:
        if not dry_run:
            run.keep_only_reports()  # Retention may have been killed halfway.
            _clear_map(run)  # Nothing is left that could tell whether they were in this run.
    elif run.progress.has_finished("prepare"):
        for folder in (run.prepared, run.holdout_tables):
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
            write_pages(run)
    return removed


def _remove_unfinished(run: Run) -> None:
    """What a killed or failed stage has left is never read, and may be half written."""
    for stage, folders in {
        "prepare": ("prepared", "holdout"),
        "recommend": ("tables", "samples.json"),
    }.items():
        for name in () if run.progress.has_finished(stage) else folders:
            (run.folder / name).delete()
    run.folder.remove([entry.path for entry in run.folder.files() if entry.path.endswith(".draft")])


def _erase_prepared(run: Run, folder: Location, erasures: Erasures, dry_run: bool) -> int:
    """Their check-ins, the places where nobody else has been, and last their rows of `users`."""

    def files(table: str) -> list[Location]:
        return [
            folder / table / e.path for e in (folder / table).files() if e.path.startswith("part-")
        ]

    users = [file.read_parquet(["user_id", "user_index"]) for file in files("users")]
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
        visited = np.concatenate(
            [pc.unique(f.read_parquet(["poi_index"])[0]) for f in files("history")]
        )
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


def without_users(page: str, erasures: Erasures) -> str:
    """The page's HTML, with `[erased]` in place of each value that is a forgotten user's."""

    def erased(found: re.Match[str]) -> str:
        return ERASED if _is_theirs(found[0], erasures) else found[0]

    def in_sample(found: re.Match[str]) -> str:
        return _TEXT.sub(erased, found[0])

    pieces = []
    for section in _SECTION.split(page):
        is_of_users = _HEADING.search(section)
        for check in _CHECK.split(section):
            if not (is_of_users or "user_id" in check):
                pieces.append(check)
            elif _NAMES_VALUES.search(check):
                pieces.append(_TEXT.sub(erased, check))
            else:
                pieces.append(_SAMPLE.sub(in_sample, check))
    return "".join(pieces)


def _is_theirs(text: str, erasures: Erasures) -> bool:
    """Whether the text is their id, a list that has it, or a row of theirs."""
    once = html.unescape(text.strip())
    for value in {text.strip(), once, html.unescape(once)}:
        ids = _USER_IN_A_ROW.findall(value) or _QUOTED.findall(value)
        if any(each in erasures for each in [value, *ids]):
            return True
    return False
