"""What every file is read into: blocks of text in named columns, and the roles of those names."""

import os
import re
import tomllib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import resources
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.errors import UserError
from pipelines.reading.description import Detected

MOST_COLUMNS = 2000
SAMPLE_ROWS = 2000
NAMES = tomllib.loads((resources.files("pipelines.reading") / "column_names.toml").read_text())


class NoRows(UserError):
    """The file is well formed, and holds no row."""

    def __init__(self, what: str = "It is empty") -> None:
        super().__init__(f"{what}. Check the export that wrote it.")


@dataclass(frozen=True)
class Block:
    """Consecutive rows of a file. Blank lines and headers are not rows."""

    lines: np.ndarray  # each row's line in the file, from 1; in a format without lines, its number
    fields: dict[str, pa.Array]  # by role; null where the field is absent
    text: Callable[[np.ndarray], pa.Array]  # gives the rows of a mask, as they were written
    faults: dict[str, np.ndarray]  # by reason, the rows that could not be split into fields

    @cached_property
    def trimmed(self) -> dict[str, pa.Array]:
        """The fields with no space around them, and "" for an absent one.

        A spreadsheet's `="…"` is taken off too, except from ids, which have their own rules.
        """
        fields = {r: pc.utf8_trim_whitespace(f.fill_null("")) for r, f in self.fields.items()}
        for role, field in fields.items():
            if not role.endswith("_id") and matches(field[:100], '^="').any():
                fields[role] = pc.replace_substring_regex(field, '^="(.*)"$', r"\1")
        return fields


class Table(Protocol):
    """An opened file. It knows its format, and nothing of what its columns mean."""

    names: list[str]  # of its columns; without a header, their numbers from 1
    has_header: bool
    detected: Detected  # what was found out about the format, for the dump's record

    def sample(self) -> list[list[str]]:
        """The fields of up to `SAMPLE_ROWS` well-formed rows from the start, column by column."""

    def blocks(self, columns: dict[str, int]) -> Iterator[Block]:
        """Read the whole file from the start. `columns` gives the position of each role."""


class TableInParts:
    """The files of one table. A column that a part lacks is empty in its rows."""

    def __init__(self, parts: list[Table]) -> None:
        self._parts = parts
        self.names = list(dict.fromkeys(name for part in parts for name in part.names))
        self.has_header = parts[0].has_header
        self.detected = parts[0].detected

    def sample(self) -> list[list[str]]:
        columns = self._parts[0].sample()
        by_name = dict(zip(self._parts[0].names, columns, strict=True))
        return [by_name.get(name, [""] * len(columns[0])) for name in self.names]

    def blocks(self, columns: dict[str, int]) -> Iterator[Block]:
        names = {role: self.names[at] for role, at in columns.items()}
        for part in self._parts:
            own = {
                role: part.names.index(name) for role, name in names.items() if name in part.names
            }
            for block in part.blocks(own or {"any": 0}):
                empty = pa.nulls(len(block.lines), pa.string())
                yield replace(block, fields={role: block.fields.get(role, empty) for role in names})


def check_width(columns: int) -> None:
    """Refuse a file with too many columns."""
    if columns > MOST_COLUMNS:
        raise UserError(f"It has more than the limit of {MOST_COLUMNS:,} columns. Export fewer.")


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Whether the regular expression is found in each value, which must not be null."""
    return pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False, writable=True)


def joined(lines: pa.StringArray) -> pa.Buffer:
    """The lines' bytes, end to end, without a copy."""
    _, offsets, data = lines.buffers()
    bounds = np.frombuffer(offsets, np.int32)[lines.offset :]
    return (data or pa.py_buffer(b""))[int(bounds[0]) : int(bounds[len(lines)])]


def plain(name: str) -> str:
    """The name in lower case, with only its letters and digits, and without a RecBole type.

    >>> plain(" Venue_ID:token")
    'venueid'
    """
    return re.sub(r":(token|float)(_seq)?$|[\W_]", "", name.strip().lower())


def words(name: str) -> set[str]:
    """The words of a name, in lower case.

    >>> sorted(words("utcTime_of.visit (GMT)"))
    ['gmt', 'of', 'time', 'utc', 'visit']
    """
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)}


def spellings(name: str, prefix: str = "") -> list[str]:
    """The plain name, then ever shorter forms: without its unit, and without its parents' names.

    >>> spellings("data.venue.Lat (deg)")
    ['datavenuelatdeg', 'datavenuelat', 'venuelat', 'lat']
    """
    bare = re.sub(r"\s*[(\[].*[)\]]\s*$|[_ ](deg|degrees|dd|wgs84|utc|gmt)$", "", name, flags=re.I)
    parts = re.split(r"\.|__", bare.removeprefix(prefix))
    shorter = (plain("".join(parts[start:])) for start in range(len(parts)))
    return list(dict.fromkeys([plain(name), *shorter]))


def columns_named(role: str, header: Sequence[str]) -> list[int]:
    """The positions of the columns with the best name for a role. Several are equally good.

    A name that is known as it stands beats one that is known only in a shorter form.
    """
    prefix = shared_prefix(header)
    forms = [spellings(name, prefix) for name in header]
    if role != "user_id":  # In `user.location.lat` and `user.created_at`, the user is meant.
        forms = [
            f[:1] if re.search(r"\busers?\.", n, re.I) else f
            for n, f in zip(header, forms, strict=True)
        ]
    as_they_stand = [each[:1] for each in forms]
    for candidates in (as_they_stand, forms):
        for group in NAMES.get(role, []):
            if found := [at for at, each in enumerate(candidates) if set(each) & set(group)]:
                return found
    return []


def column_named(role: str, header: Sequence[str]) -> int | None:
    """The position of the one column with the best name for a role, if there is just one."""
    found = columns_named(role, header)
    return found[0] if len(found) == 1 else None


def shared_prefix(header: Sequence[str]) -> str:
    """A table's name that stands before every column, as in `visits_user_id`."""
    names = [name for name in header if name]
    common = os.path.commonprefix(names) if len(names) > 2 else ""  # noqa: RUF071
    return common[: common.rfind("_") + 1]
