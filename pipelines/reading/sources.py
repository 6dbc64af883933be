"""From what the user names to the files that are dumps."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from urllib.parse import unquote

from pipelines.errors import UserError
from pipelines.io import locate
from pipelines.io.locations import Entry, Location

_PASSED_OVER = {
    "hidden": r"(^|/)(\.|_|~\$)|(^|/)(thumbs\.db|desktop\.ini)$",
    "not data": r"(^|/|[_ .-])(read[_ -]?me|licen[cs]e|citation)[^/]*$"
    r"|\.(md|rst|pdf|html?|docx?|md5|sha\d*|crc|log)$",
    "a manifest": r"(manifest(\.json)?|-manifest\.csv|\.metadata(\.json)?|_\$folder\$)$",
    "unfinished": r"(\.(part|partial|filepart|tmp|temp|crdownload|download|upload|uploading"
    r"|inprogress|incomplete|swp)|\._copying_|~)$",
}


_TABLE_LOG = re.compile(r"/(_delta_log|\.hoodie|metadata(?=/[^/]+\.metadata\.json$))/")
# How Spark, Hive, Athena, Redshift, Snowflake and BigQuery name the parts of one export.
_PART = r"part[-_.]?\d+|\d{6}_\d+|\d{8}_\d{6}_\d{5}_\w{5}|data_\d+(_\d+)*\.|\d{12}(\.|$)"


@dataclass(frozen=True)
class Source:
    """A file to read."""

    location: Location
    stamp: str  # changes whenever the content does


def why_passed_over(path: str) -> str | None:
    """Why a file in a folder or an archive is not read as a dump; None if it is.

    >>> [why_passed_over(p) for p in ("a/.DS_Store", "README.txt", "may.csv.part", "may.csv")]
    ['hidden', 'not data', 'unfinished', None]
    """
    return next((why for why, rule in _PASSED_OVER.items() if re.search(rule, path, re.I)), None)


def is_part(path: str) -> bool:
    """Whether a file is named like one part of a larger export. Such a part may be empty."""
    return bool(re.search(_PART, re.split("[/!]", path)[-1]))


def partitions_of(path: str) -> dict[str, str]:
    """The columns that the folders above a file hold, as Hive and Spark write them.

    >>> partitions_of("s3://bucket/dt=2024-03-04/user_id=a%2Fb/part-0.parquet")
    {'dt': '2024-03-04', 'user_id': 'a/b'}
    """
    pairs = (folder.split("=", 1) for folder in re.split("[/!]", path)[:-1] if "=" in folder)
    return {k: unquote(v).replace("__HIVE_DEFAULT_PARTITION__", "") for k, v in pairs}


def find_sources(inputs: list[str], ours: list[Location]) -> tuple[list[Source], dict[str, str]]:
    """The files to read, and why each other one is passed over. Nothing in `ours` is input."""
    sources = {}
    passed_over = dict[str, str]()
    for text in inputs:
        named = locate(text)
        is_folder = text.endswith("/")
        if entry := None if is_folder and _is_s3(named) else named.stat():
            sources[named] = Source(named, entry.stamp)
            continue
        folder, entries = _listing(named, is_folder, passed_over)
        inside = tuple(f"{own}/" for own in ours if not f"{folder}/".startswith(f"{own}/"))
        for entry in entries:
            location = folder / entry.path
            if why := why_passed_over(entry.path) or ("" if entry.size else "empty"):
                passed_over[location.url] = why
            elif not location.url.startswith(inside):
                sources[location] = Source(location, entry.stamp)
    return list(sources.values()), passed_over


def check_no_table_format(paths: Iterable[str]) -> None:
    """Refuse the folder of a Delta, Hudi or Iceberg table that may hold files of deleted rows.

    Args:
        paths: The files of the input that are no dumps.
    """
    for path in paths:
        if not (found := _TABLE_LOG.search(path)):
            continue
        # A Delta table has no such file if its whole log is there, and has only added files.
        is_commit = found[1] == "_delta_log" and path.endswith(".json")
        first = locate(f"{path[: found.end()]}{0:020}.json")
        if found[1] == "_delta_log" and first.stat():
            log = locate(path).read_bytes() if is_commit else None
            if not re.search(rb'"remove"\s*:|"deletionVector"\s*:\s*\{', log or b""):
                continue
        raise UserError(
            f"{path[: found.start()]} is a Delta, Hudi or Iceberg table, whose folder keeps the "
            "rows that were deleted or updated. Export the table as plain Parquet."
        )


def _listing(
    named: Location, is_folder: bool, passed_over: dict[str, str]
) -> tuple[Location, list[Entry]]:
    """The files that a folder, a glob or an S3 prefix stands for, and the folder above them."""
    entries = named.files()
    if entries or (not _is_s3(named) and Path(named.url).is_dir()):
        return named, entries
    parts = named.url.split("/")
    wild = next((at for at, part in enumerate(parts) if re.search(r"[*?\[]", part)), None)
    if wild is not None:
        folder = locate("/".join(parts[:wild]) or "/")
        pattern = [*parts[wild:], "*"] if is_folder else parts[wild:]
        if entries := [e for e in folder.files() if _matches(e.path.split("/"), pattern)]:
            return folder, entries
    elif _is_s3(named) and len(parts) > 3 and not is_folder:
        # A prefix may end within a name, as `2024-05` does. But if it ends in a letter, it is more
        # likely an empty folder, and `landing` must not take in `landing-quarantine/`.
        folder = locate("/".join(parts[:-1]))
        for entry in (e for e in folder.files() if e.path.startswith(named.name)):
            if "/" in entry.path and named.name[-1].isalpha():
                other = folder / entry.path.partition("/")[0]
                passed_over[f"{other}/"] = f"another folder; {named}* would take it in"
            else:
                entries.append(entry)
        return folder, entries
    # S3 has no empty folders: an empty prefix is a landing place with nothing new.
    if _is_s3(named):
        return named, []
    raise UserError(
        f"Nothing found at {named}. Give a file, folder, glob or s3:// prefix as input."
    )


def _is_s3(location: Location) -> bool:
    return location.url.startswith("s3://")


def _matches(path: list[str], pattern: list[str]) -> bool:
    """Whether the pattern names this file, or a folder that holds it."""
    if not pattern or not path:
        return not pattern
    if pattern[0] == "**":
        return any(_matches(path[skip:], pattern[1:]) for skip in range(len(path)))
    return fnmatchcase(path[0], pattern[0]) and _matches(path[1:], pattern[1:])
