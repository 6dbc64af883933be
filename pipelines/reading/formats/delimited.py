"""CSV, TSV and the like, and spreadsheets, whose sheets of check-ins are read as one CSV file."""

import csv
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from python_calamine import CalamineError, CalamineWorkbook

from pipelines.errors import UserError
from pipelines.reading.blocks import (
    SAMPLE_ROWS,
    Block,
    NoRows,
    check_width,
    column_named,
    columns_named,
    matches,
    plain,
)
from pipelines.reading.columns.layouts import Wanted, header_score
from pipelines.reading.description import Detected
from pipelines.reading.formats.lines import BACKSLASHES, MOST_LINE_BYTES, RowSplitter, line_blocks
from pipelines.reading.values.place_facts import TEXT_ROLES

SAMPLE_LINES = 300
MOST_TITLE_LINES = 30
SEPARATORS = "\t\x01,;| "
csv.field_size_limit(max(csv.field_size_limit(), MOST_LINE_BYTES))
_EXACT_DIGITS = 15  # Excel keeps no more of a number.


class DelimitedTable:
    """A text file with one separator. Files that were joined end to end may repeat the header."""

    def __init__(self, path: Path, encoding: str, separator: str | None, wanted: Wanted) -> None:
        self._path = path
        self._encoding = encoding
        self._wanted = wanted
        self._beginning = next(line_blocks(path, encoding))
        lines = self._beginning[:SAMPLE_LINES].to_pylist()
        if sum("\0" in line for line in lines) > len(lines) / 4:
            raise UserError("It is not text. Give CSV, TSV, JSON, Parquet or a spreadsheet.")
        tried = {each: _rows(lines, each) for each in separator or SEPARATORS}
        self._separator = max(tried, key=lambda each: _fitness(each, tried[each], wanted))
        rows = tried[self._separator]
        if not rows:
            raise NoRows()
        check_width(max(map(len, rows.values())))

        header_at = _find_header(rows, wanted)
        below = [row for at, row in rows.items() if at > header_at]
        header, self._width = _fit_header(rows.get(header_at, []), below)
        self.has_header = bool(header)
        self._skip = header_at + 1
        self.names = header or [str(number + 1) for number in range(self._width)]
        self._is_padded = any(f'{self._separator} "' in line for line in lines[: self._skip + 1])
        self.detected: Detected = {
            "format": "text",
            "encoding": encoding,
            "separator": self._separator,
        }
        if header:
            self.detected["header_line"] = self._skip

    def sample(self) -> list[list[str]]:
        lines = self._beginning[self._skip : self._skip + SAMPLE_ROWS]
        lines = lines[: next((at for at, _ in self._headers(lines)), len(lines))]
        splitter = self._splitter(self._width, {str(at): at for at in range(len(self.names))})
        columns: list[list[str]] = [[] for _ in self.names]
        for block in [*splitter.split(lines, np.arange(len(lines))), *splitter.finish()]:
            good = ~np.any(list(block.faults.values()), axis=0)
            for column, field in zip(columns, block.fields.values(), strict=True):
                column += field.filter(good).to_pylist()
        return columns

    def blocks(self, columns: dict[str, int]) -> Iterator[Block]:
        read = 0
        splitter = self._splitter(self._width, columns)
        for lines in line_blocks(self._path, self._encoding):
            numbers = np.arange(read + 1, read + len(lines) + 1)
            skip = max(self._skip - read, 0)
            read += len(lines)
            lines = lines[skip:]
            numbers = numbers[skip:]
            block = splitter.clean_block(lines, numbers)
            headers = [] if block and _has_no_header(block) else list(self._headers(lines))
            if block and not headers:
                yield block
                continue
            begin = 0
            for at, header in headers:
                yield from splitter.split(lines[begin:at], numbers[begin:at])
                yield from splitter.finish()
                splitter = self._splitter_below(header, numbers[at], columns)
                begin = at + 1
            yield from splitter.split(lines[begin:], numbers[begin:])
        yield from splitter.finish()

    def _headers(self, lines: pa.StringArray) -> Iterator[tuple[int, list[str]]]:
        """The further headers among these lines. Any row has two digits together; names do not."""
        own = {plain(name) for name in self.names} - {""} if self.has_header else set()
        for at in np.flatnonzero(~matches(lines, r"\d\d|\d[.,]\d") & matches(lines, r"\pL")):
            row = _fields(lines[at].as_py(), self._separator)
            if header_score(row, self._wanted) >= 3 or len(own & set(map(plain, row))) >= 3:
                yield int(at), row

    def _splitter_below(self, header: list[str], line: int, columns: dict[str, int]) -> RowSplitter:
        """Find the same columns under a further header, by their names or else by their roles."""
        names = list(map(plain, header))
        own = list(map(plain, self.names))
        if [name for name in names if name] == [name for name in own if name]:
            return self._splitter(self._width, columns)
        moved = {}
        for role, at in columns.items():
            found = names.index(own[at]) if own[at] in names else column_named(role, header)
            if found is not None:
                moved[role] = found
            elif role not in TEXT_ROLES:
                raise UserError(
                    f"Line {line} is a second header, with no column for the {role}: "
                    f"{', '.join(header)[:300]}. Split the file there into two files."
                )
        return self._splitter(len(header), moved)

    def _splitter(self, width: int, columns: dict[str, int]) -> RowSplitter:
        return RowSplitter(self._separator, width, columns, self._is_padded)


def _has_no_header(block: Block) -> bool:
    """A quick proof that often works: in one field, every value begins with a digit."""
    field = block.fields.get("timestamp", block.fields.get("latitude"))
    return field is not None and all(
        "0" <= v[:1] <= "9" for v in pc.min_max(field).as_py().values()
    )


def _fields(line: str, separator: str) -> list[str]:
    options: dict[str, Any] = {"delimiter": separator, "skipinitialspace": separator != " "}
    row = next(csv.reader([line], **options), [])
    if '\\"' in line:
        with suppress(csv.Error):
            row = next(csv.reader([line], **options, **BACKSLASHES))
    return [field.strip() for field in row]


def _rows(lines: list[str], separator: str) -> dict[int, list[str]]:
    """The rows by line. Each line is split alone, so that a stray quote spoils only its own."""
    return {at: row for at, line in enumerate(lines) if any(row := _fields(line, separator))}


def _find_header(rows: dict[int, list[str]], wanted: Wanted) -> int:
    """The header's line from 0, or -1. One with no usual name is known by having no number."""
    top = {at: header_score(row, wanted) for at, row in list(rows.items())[:MOST_TITLE_LINES]}
    width = Counter(map(len, rows.values())).most_common(1)[0][0]
    whole = [at for at, row in rows.items() if len(row) == width]
    is_text = not any(re.match(r"\W*\d", field) for field in rows[whole[0]])
    best = max(top.values())
    # Of two good headers, the second belongs to another file that was joined to this one.
    found = next(at for at in top if top[at] == best or (top[at] >= 3 and at in whole))
    is_below_data = not is_text and sum(at < found for at in whole) >= 3
    if best >= 2 and not is_below_data:
        return found
    return whole[0] if len(whole) > 1 and is_text else -1


def _fit_header(header: list[str], below: list[list[str]]) -> tuple[list[str], int]:
    """The names, and the number of fields in a row."""
    width = Counter(map(len, below)).most_common(1)[0][0] if below else len(header)
    rows = [row for row in below if len(row) == width]
    numbers = {row[0] for row in rows if row[0].isdecimal()}
    # R writes each row's number first, and gives that column no name.
    if header and width == len(header) + 1 and len(numbers) == len(rows) and rows[0][-1]:
        return ["", *header], width
    # Rows may all end in a spare separator, or the header may; any other difference is a fault.
    surplus = below[:20] if width > len(header) else [header, *below[:20]]
    if header and any(any(row[min(width, len(header)) :]) for row in surplus):
        width = len(header)
    return header[:width], width


def _fitness(separator: str, rows: dict[int, list[str]], wanted: Wanted) -> tuple[int, bool, bool]:
    """A separator is good if it yields a header, or else rows of one width. The first best wins."""
    header = max(
        (header_score(row, wanted) for row in list(rows.values())[:MOST_TITLE_LINES]), default=0
    )
    width, count = max(Counter(map(len, rows.values())).items(), key=lambda p: p[1], default=(0, 0))
    is_regular = width >= wanted.fewest_columns and count > len(rows) / 2
    # Decimal commas make rows regular too, but leave the true separator inside the fields.
    is_whole = is_regular and not (
        separator == "," and all(";" in "".join(r) for r in rows.values())
    )
    return header if header >= 2 and (separator != " " or is_regular) else 0, is_regular, is_whole


class WorkbookTable(DelimitedTable):
    """The sheets whose header has the wanted columns, one after another.

    One sheet at a time is in memory. A row's line counts on through the sheets.
    """

    def __init__(self, path: Path, wanted: Wanted) -> None:
        # It is deleted together with this object.
        self._copy = tempfile.NamedTemporaryFile("w", encoding="utf-8", prefix="nextpoi-")  # noqa: SIM115
        try:
            with path.open("rb") as file:
                book = CalamineWorkbook.from_filelike(file)
            fitness = {name: _fitness_of_sheet(book, name, wanted) for name in book.sheet_names}
            best = max(fitness.values(), default=-1)
            if best < 0:
                raise NoRows()
            sheets = [name for name in fitness if fitness[name] == best]
            for name in sheets:
                rows = book.get_sheet_by_name(name).iter_rows()
                csv.writer(self._copy).writerows(map(_text, row) for row in rows)
        except CalamineError as error:
            raise UserError(
                f"It is no readable spreadsheet ({error}). Save its sheet as CSV, with no password."
            ) from None
        self._copy.flush()
        super().__init__(Path(self._copy.name), "utf-8", ",", wanted)
        self.detected: Detected = {"format": "spreadsheet", "sheets": ", ".join(sheets)}
        if others := [name for name in fitness if 0 <= fitness[name] < best]:
            self.detected["other_sheets"] = ", ".join(others)


def _fitness_of_sheet(book: CalamineWorkbook, name: str, wanted: Wanted) -> int:
    """-1 for an empty sheet. All sheets with every needed column are equally fit."""
    sheet = book.get_sheet_by_name(name)
    if not sheet.height:
        return -1
    rows = [list(map(_text, row)) for row in islice(sheet.iter_rows(), MOST_TITLE_LINES)]
    header = max(rows, key=lambda row: header_score(row, wanted))
    has = {r: bool(columns_named(r, header)) for r in ("user_id", "poi_id", "latitude")}
    score = header_score(header, wanted)
    if wanted.is_places:
        return 100 if has["latitude"] and not has["user_id"] else score
    return 100 if has["user_id"] and has["poi_id"] and score >= 3 else score


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell)) if abs(cell) < 10**_EXACT_DIGITS else f"{cell:.{_EXACT_DIGITS - 1}E}"
    if isinstance(cell, timedelta):
        return str(timedelta(seconds=round(cell.total_seconds())))
    return " ".join(str(cell).splitlines())
