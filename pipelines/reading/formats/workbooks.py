"""Spreadsheets: .xlsx, .xls and .ods. The sheets of check-ins are read as one CSV file."""

import csv
import tempfile
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from pipelines.errors import UserError
from pipelines.reading.blocks import NoRows
from pipelines.reading.column_names import columns_named
from pipelines.reading.columns.layouts import Wanted, header_score
from pipelines.reading.description import Detected
from pipelines.reading.formats.delimited import MOST_TITLE_LINES, DelimitedTable

_EXACT_DIGITS = 15  # Excel keeps no more of a number.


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
            fitness = {name: _fitness(book, name, wanted) for name in book.sheet_names}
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


def _fitness(book: CalamineWorkbook, name: str, wanted: Wanted) -> int:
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
