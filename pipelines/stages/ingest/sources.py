"""From what the user names to the files that are dumps."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

from pipelines.errors import UserError
from pipelines.io.base import Entry, Location
from pipelines.io.locations import locate

_PASSED_OVER = {
    "hidden": r"(^|/)(\.|_|~\$)|(^|/)(thumbs\.db|desktop\.ini)$",
    "not data": r"(^|/|[_ .-])(read[_ -]?me|licen[cs]e|citation)[^/]*$"
    r"|\.(md|rst|pdf|html?|docx?|md5|sha\d*|crc|log)$",
    "unfinished": r"(\.(part|partial|filepart|tmp|temp|crdownload|download|upload|uploading"
    r"|inprogress|incomplete|swp)|\._copying_|~)$",
}


@dataclass(frozen=True)
class Source:
    """A file to read."""

    location: Location
    stamp: str


def why_passed_over(path: str) -> str | None:
    """
    >>> [why_passed_over(p) for p in ("a/.DS_Store", "README.txt", "may.csv.part", "may.csv")]
    ['hidden', 'not data', 'unfinished', None]
    """
    return next((why for why, rule in _PASSED_OVER.items() if re.search(rule, path, re.I)), None)


def find_sources(inputs: list[str], ours: list[Location]) -> tuple[list[Source], dict[str, str]]:
    """The files to read, and why each other one is passed over. Nothing in `ours` is input."""
    sources, passed_over = {}, {}
    for text in inputs:
        named = locate(text)
        if entry := named.stat():
            sources[named] = Source(named, entry.stamp)
            continue
        folder, entries = _listing(named)
        inside = tuple(f"{own}/" for own in ours if not f"{folder}/".startswith(f"{own}/"))
        for entry in entries:
            location = folder / entry.path
            if why := why_passed_over(entry.path) or ("" if entry.size else "empty"):
                passed_over[location.url] = why
            elif not location.url.startswith(inside):
                sources[location] = Source(location, entry.stamp)
    return list(sources.values()), passed_over


def _listing(named: Location) -> tuple[Location, list[Entry]]:
    entries = named.files()
    is_s3 = named.url.startswith("s3://")
    if entries or (not is_s3 and Path(named.url).is_dir()):
        return named, entries
    parts = named.url.split("/")
    wild = next((at for at, part in enumerate(parts) if re.search(r"[*?\[]", part)), None)
    if wild is None and is_s3 and len(parts) > 3:  # a prefix may end in the middle of a name
        wild, parts = len(parts) - 1, [*parts[:-1], parts[-1] + "*"]
    if wild is not None:
        folder = locate("/".join(parts[:wild]) or "/")
        entries = [e for e in folder.files() if _matches(e.path.split("/"), parts[wild:])]
        if entries:
            return folder, entries
    if is_s3:  # S3 has no empty folders: an empty prefix is a landing place with nothing new
        return named, []
    raise UserError(
        f"Nothing found at {named}. Give a file, folder, glob or s3:// prefix as input."
    )


def _matches(path: list[str], pattern: list[str]) -> bool:
    """Whether the pattern names this file, or a folder that holds it."""
    if not pattern or not path:
        return not pattern
    if pattern[0] == "**":
        return any(_matches(path[skip:], pattern[1:]) for skip in range(len(path)))
    return fnmatchcase(path[0], pattern[0]) and _matches(path[1:], pattern[1:])
