"""JSON: one object to a line, or objects anywhere in a document. Both are streamed.

A nested field is a column with a name like `venue.location.lat`.
"""

import json
import re
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from itertools import islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TextIO

import ijson
import numpy as np
import pyarrow as pa

from pipelines.errors import UserError
from pipelines.reading.blocks import (
    MOST_COLUMNS,
    SAMPLE_ROWS,
    Block,
    NoRows,
    Table,
    check_width,
)
from pipelines.reading.columns.layouts import Wanted, header_score
from pipelines.reading.description import Detected
from pipelines.reading.formats.lines import BAD_BYTES, MOST_LINE_BYTES, line_blocks

RECORDS_AT_ONCE = 10_000
MOST_DEPTH = 500
MOST_VALUE_BYTES = 10 << 20
# Numbers stay as they were written: the id 1e3 is not 1000.0.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)
Record = dict[str, Any]
Batch = list[tuple[int, Any, Record | None]]  # each row's number, its text or value, its fields


def is_json(path: Path, encoding: str) -> bool:
    """Whether the text begins like a JSON object, or like an array of them."""
    return bool(re.match(r'\s*(\[\s*)*(\{\s*["}]|(?<=\[)\s*[\]\[])', _beginning(path, encoding)))


def open_json(path: Path, encoding: str, wanted: Wanted) -> Table:
    """Read by lines where that is possible, since a broken line then costs only one row."""
    first, *others = _beginning(path, encoding).lstrip().split("\n", 2)
    is_cut = len(first.encode()) >= MOST_LINE_BYTES // 2 and not others
    is_continued = first.startswith("[") or first.rstrip().endswith(("{", "[", ","))
    values = [] if is_cut or is_continued else _values(first) or _values("".join(others[:1]))
    if values and not _holds_records(values[0], wanted):
        return JsonLinesTable(path, encoding, wanted)
    return JsonDocumentTable(path, encoding, wanted)


class _JsonTable(ABC):
    """The columns are the fields that occur in the first batch of records.

    In a file of places they are the commonest of all records, since a rare tag may mark a clinic.
    """

    has_header = True

    def __init__(self, path: Path, encoding: str, name: str, wanted: Wanted) -> None:
        self._path = path
        self._encoding = encoding
        batches = self._batches()
        records = [record for _, _, record in next(batches, []) if record]
        counts = Counter(key for record in records for key in record)
        if wanted.is_places:
            counts.update(
                key for batch in batches for _, _, record in batch for key in record or ()
            )
            counts = Counter(dict(counts.most_common(MOST_COLUMNS)))
        self.names = list(counts)
        if not self.names:
            raise NoRows("It is JSON with no records")
        check_width(len(self.names))
        self._first = records[:SAMPLE_ROWS]
        self.detected: Detected = {"format": name, "encoding": encoding}

    @abstractmethod
    def _batches(self) -> Iterator[Batch]:
        """All rows. The fields of one that is no JSON object are None."""

    def sample(self) -> list[list[str]]:
        return [[_as_text(each.get(key)) or "" for each in self._first] for key in self.names]

    def blocks(self, columns: dict[str, int]) -> Iterator[Block]:
        for batch in filter(None, self._batches()):
            numbers, written, records = zip(*batch, strict=True)
            fields = {
                role: pa.array(
                    [(r and _as_text(r.get(self.names[at]))) or None for r in records], "utf8"
                )
                for role, at in columns.items()
            }
            faults = {"not a JSON object": np.array([record is None for record in records])}
            yield Block(np.array(numbers), fields, partial(_row_text, written), faults)


class JsonLinesTable(_JsonTable):
    """One object to a line, or several, as Firehose writes them."""

    def __init__(self, path: Path, encoding: str, wanted: Wanted) -> None:
        super().__init__(path, encoding, "JSON Lines", wanted)

    def _batches(self) -> Iterator[Batch]:
        read = 0
        for lines in line_blocks(self._path, self._encoding):
            batch: Batch = []
            for number, line in enumerate(lines.to_pylist(), read + 1):
                if not line.strip():
                    continue
                values = _values(line) or [None]  # A broken line is one row with no fields.
                batch += [(number, v if len(values) > 1 else line, _fields(v)) for v in values]
            read += len(lines)
            yield batch


class JsonDocumentTable(_JsonTable):
    """An array, an object that holds arrays (GeoJSON is one), or objects one after another."""

    def __init__(self, path: Path, encoding: str, wanted: Wanted) -> None:
        self._path = path
        self._encoding = encoding
        self._arrays = self._find_records(wanted)
        super().__init__(path, encoding, "JSON", wanted)
        self.detected["records"] = ", ".join(self._arrays)

    def _batches(self) -> Iterator[Batch]:
        read = 0
        for prefix in self._arrays:
            with self._stream() as stream:
                values = ijson.items(stream, prefix, multiple_values=True)
                while batch := list(islice(values, RECORDS_AT_ONCE)):
                    yield [(n, value, _fields(value)) for n, value in enumerate(batch, read + 1)]
                    read += len(batch)

    def _find_records(self, wanted: Wanted) -> list[str]:
        """The paths, as ijson writes them, of the objects with the most usual field names."""
        names = defaultdict[str, set[str]](set)
        inside = list[str]()
        with self._stream() as stream:
            for count, (path, event, _) in enumerate(ijson.parse(stream, multiple_values=True)):
                is_item = not path or f".{path}".endswith(".item")
                if is_item and event in ("start_map", "end_map"):
                    inside = [*inside, path] if event == "start_map" else inside[:-1]
                elif inside and event not in ("map_key", "start_map", "end_map", "end_array"):
                    if len(found := names[inside[-1]]) <= MOST_COLUMNS:
                        found.add(path.removeprefix(inside[-1]).lstrip("."))
                    check_width(len(names))
                # Only an object that wraps the records can hold a second array of them.
                if count % 50_000 == 49_999 and any(
                    header_score(list(names.get(top, [])), wanted) >= 3 for top in ("", "item")
                ):
                    break
        scores = {path: header_score(list(found), wanted) for path, found in names.items()}
        best = max(scores, key=lambda path: (scores[path], len(names[path])), default="item")
        return [
            path
            for path in names
            if path == best
            or (scores[path] >= 3 and path.count(".") == best.count(".") and "" not in (path, best))
        ]

    @contextmanager
    def _stream(self) -> Iterator[Any]:
        """The file as UTF-8, with a parser's failures put into words."""
        encoding = "utf-8-sig" if self._encoding == "utf-8" else self._encoding
        try:
            with self._path.open(encoding=encoding) as file:
                yield SimpleNamespace(read=_WithinLimits(file).read)
        except (ijson.JSONError, UnicodeError) as error:
            cause = re.split(r"\n|\\n", str(error).removeprefix("b'"))[0][:200]
            raise UserError(
                f"It is not valid JSON ({cause}). Export it again, or as one object to a line, "
                "where a broken object costs only its own row."
            ) from None


@dataclass
class _WithinLimits:
    """Feeds the parser, whose time and memory grow with the square of a depth or a length."""

    file: TextIO
    in_one_value: int = 0  # characters

    def read(self, size: int) -> bytes:
        text = self.file.read(size)
        if text.count("[") + text.count("{") - text.count("]") - text.count("}") > MOST_DEPTH:
            raise UserError(f"It is nested beyond the limit of {MOST_DEPTH:,} levels.")
        has_an_end = "]" in text or text.count('"') > text.count('\\"')
        self.in_one_value = 0 if has_an_end else self.in_one_value + len(text)
        if self.in_one_value > MOST_VALUE_BYTES:
            raise UserError(f"It has a value beyond the limit of {MOST_VALUE_BYTES >> 20} MB.")
        return text.encode()


def _beginning(path: Path, encoding: str) -> str:
    with path.open("rb") as file:
        return file.read(MOST_LINE_BYTES).decode(encoding, "ignore").lstrip("\ufeff")


def _values(line: str) -> list[Any]:
    """The JSON values on a line; none if any part of it is broken."""
    values = []
    at = 0
    line = line.strip()
    try:
        while at < len(line) and BAD_BYTES not in line:
            value, at = _DECODER.raw_decode(line, at)
            values.append(value)
            while line[at : at + 1].isspace():
                at += 1
    except (ValueError, RecursionError):
        return []
    return values


def _holds_records(value: Any, wanted: Wanted) -> bool:
    """Whether an object only wraps the records: it has an array of objects, and few usual names."""
    fields = _fields(value) or {}
    arrays = (each for each in fields.values() if type(each) is list and each)
    has_objects = any(type(array[0]) is dict for array in arrays)
    if wanted.is_places:
        return has_objects and not header_score(list(fields), wanted) and "id" not in fields
    return has_objects and header_score(list(fields), wanted) < 3


def _fields(value: Any) -> Record | None:
    """An object's fields by their dotted names. An array of categories gives all of them."""
    if not isinstance(value, dict):
        return None
    fields = {}
    waiting = [("", value)]
    for prefix, each in waiting:
        for key, inner in each.items():
            if type(inner) is list and inner:
                inner = _by_field(inner) if "categor" in key.lower() else _unlisted(inner)
            elif type(inner) is dict and "coordinates" in inner and "type" in inner:
                inner = _as_point(inner)
            # MongoDB wraps a value to give its type, as in {"$date": {"$numberLong": "…"}}.
            while type(inner) is dict and len(inner) == 1 and next(iter(inner)).startswith("$"):
                (inner,) = inner.values()
            if type(inner) is dict:
                waiting.append((f"{prefix}{key}.", inner))
            else:
                fields[prefix + key] = inner
    return fields


def _unlisted(items: list[Any]) -> Any:
    """The first of a text's translations, or an analytics export's parameters as one object."""
    if type(items[0]) is not dict or not all(type(each) is dict for each in items):
        return items
    if items[0].keys() == {"text", "language"}:
        return items[0]["text"]
    if all(each.keys() == {"key", "value"} for each in items):
        return {str(each["key"]): _only_value(each["value"]) for each in items}
    return items


def _only_value(typed: Any) -> Any:
    """The value in `{"string_value": "a", "int_value": null}`."""
    if type(typed) is not dict:
        return typed
    return next((each for each in typed.values() if each is not None), None)


def _as_point(geometry: Record) -> Record:
    """A GeoJSON geometry as a point with no height, or as a text whose centre will be read."""
    if geometry["type"] == "Point" and type(geometry["coordinates"]) is list:
        return {"type": "Point", "coordinates": geometry["coordinates"][:2]}
    # The numbers are text or decimals by now.
    text = re.sub(r'"(-?[\d.]+([eE][-+]?\d+)?)"', r"\1", json.dumps(geometry, default=str))
    return {"type": "Point", "coordinates": text}


def _by_field(items: list[Any]) -> Any:
    """An array of objects as one object, with an array for each field. Others stay as they are."""
    objects = [fields for fields in map(_fields, items) if fields]
    keys = dict.fromkeys(key for each in objects for key in each)
    found = {key: [each[key] for each in objects if each.get(key) is not None] for key in keys}
    return found or items


def _as_text(value: Any) -> str | None:
    if isinstance(value, list):
        value = ",".join(map(str, value))
    if type(value) is Decimal:  # A document's parser has made 1E+3 of 1e3.
        value = re.sub(r"E\+(\d)$", r"e\1", str(value))
    # JSON can spell half a surrogate pair, which UTF-8 cannot hold.
    return None if value is None else str(value).encode(errors="replace").decode()


def _row_text(written: tuple[Any, ...], rows: np.ndarray) -> pa.Array:
    values = (written[at] for at in np.flatnonzero(rows))
    texts = (v if isinstance(v, str) else json.dumps(v, default=str) for v in values)
    return pa.array(map(_as_text, texts), pa.string())
