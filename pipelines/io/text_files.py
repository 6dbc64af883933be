"""Users' text files, in whatever encoding they were saved."""

import codecs
import csv
import re
from pathlib import Path

from pipelines.errors import UserError
from pipelines.io.base import Location
from pipelines.io.column_names import column_named
from pipelines.io.ids import clean_id

CHUNK = 1 << 22
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]


def detect_encoding(path: Path) -> str | None:
    """The encoding, or None for a code page that cannot be told from others."""
    with path.open("rb") as file:
        head = file.read(4096)
        for mark, name in _MARKS:
            if head.startswith(mark):
                return name
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
        file.seek(0)
        good = bad = in_runs = 0
        while (chunk := file.read(CHUNK) + file.readline(CHUNK)) and good + bad < 100_000:
            if not chunk.isascii():
                text = chunk.decode("utf-8", "surrogateescape")
                broken = len(text) - len(chunk.decode("utf-8", "ignore"))
                bad += broken
                good += len(text) - broken - len(chunk.decode("ascii", "ignore"))
                if broken:
                    in_runs += sum(
                        map(len, re.findall(rb"(?:[\x80-\xff]{3,}|[\x81\x8d-\x90\x9d])", chunk))
                    )
    if bad <= good:
        return "utf-8"
    # Western text has an accent here and there. Whole words of high bytes are another script.
    return "cp1252" if in_runs < bad / 4 else None


def read_text(location: Location, setting: str) -> str:
    """A small file that `setting` names, with plain line ends."""
    if location.stat() is None:
        raise UserError(f"There is no file {location}. Correct {setting}.")
    with location.reading() as path:
        try:
            return path.read_text(detect_encoding(path) or "utf-8").lstrip("\ufeff").rstrip("\x1a")
        except UnicodeError:
            raise UserError(
                f"{location} ({setting}) is not readable text. Save it as UTF-8."
            ) from None


def read_ids(location: Location, role: str, setting: str) -> list[str]:
    """Read ids one to a line, or the `role` column of a table with a header. They come sorted.

    An id such as `101.0` is also given as `101`, since the store may have it either way.

    Raises:
        UserError: If the file that `setting` names is missing, or could be misread.
    """
    ids = read_written_ids(location, role, setting)
    return sorted({*ids, *filter(None, map(clean_id, ids))})


def read_written_ids(location: Location, role: str, setting: str) -> list[str]:
    """The same file's ids as it spells them, in its order. It raises what `read_ids` raises."""
    ids = list(dict.fromkeys(_written_ids(location, role, setting)))
    if rounded := [each for each in ids if clean_id(each) is None]:
        raise UserError(
            f"{location} ({setting}) has the id {min(rounded)!r}, whose last digits a spreadsheet "
            "has thrown away. Export the ids as text."
        )
    return ids


def id_line(written: str) -> str:
    """An id as a line that `read_ids` reads back.

    >>> print(id_line("p1"), id_line("Bar, Soho"))
    p1 "Bar, Soho"
    """
    if re.search(r'[,;\t"]', written):
        return '"' + written.replace('"', '""') + '"'
    return written


def _written_ids(location: Location, role: str, setting: str) -> list[str]:
    lines = [line for line in read_text(location, setting).split("\n") if line.strip(' \t,;"')]
    if any("\0" in line for line in lines):
        raise UserError(f"{location} ({setting}) is not a text file. List one id to a line.")
    for at, line in enumerate(lines[:10]):
        separator = max(",;\t|", key=line.count)
        rows = csv.reader(lines[at:], delimiter=separator, skipinitialspace=True)
        column = column_named(role, next(rows))
        if column is not None:
            return [
                row[column].strip() for row in rows if len(row) > column and row[column].strip()
            ]
    ids = [line.strip(" \t,;") for line in lines]
    # A list that is misread would let an opted-out user through, so a table is not guessed at.
    for line in ids:
        if re.search(r"[,;\t]", line) and not line.startswith(("#", '"')):
            raise UserError(
                f"{location} ({setting}) has several fields in the line {line[:80]!r}. "
                f"List one id to a line, or add a header that names the column {role}."
            )
    return [next(csv.reader([line]))[0].strip() for line in ids]
