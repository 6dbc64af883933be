"""CSV and TSV. Arrow splits the fields; this finds the header and fences off bad lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pipelines.errors import UserError
from pipelines.stages.ingest.layouts import Layout, Wanted, from_content, from_header, header_score
from pipelines.stages.ingest.lines import BAD_BYTES, MOST_LINE_BYTES, joined, line_blocks
from pipelines.stages.ingest.tables import Block, check_width

SAMPLE_LINES, MOST_TITLE_LINES, MOST_LINES_IN_A_ROW = 300, 30, 50
csv.field_size_limit(max(csv.field_size_limit(), MOST_LINE_BYTES))


class DelimitedTable:
    """A text file with one separator."""

    def __init__(self, path: Path, encoding: str, separator: str | None, wanted: Wanted) -> None:
        self._path, self._encoding = path, encoding
        sample = next(line_blocks(path, encoding))[:SAMPLE_LINES].to_pylist()
        if sum("\0" in line for line in sample) > len(sample) / 4:
            raise UserError("It is not text. Give CSV, TSV, JSON Lines or Parquet.")
        tried = [_split(sample, each) for each in separator or "\t,;| "]
        self._separator, rows = max(tried, key=lambda pair: _fitness(pair[0], pair[1], wanted))
        if not rows:
            raise UserError("It is empty. Check the export that wrote it.")
        check_width(max(map(len, rows.values())))

        top = {at: header_score(row, wanted) for at, row in list(rows.items())[:MOST_TITLE_LINES]}
        header_at = max(top, key=top.__getitem__)
        if top[header_at] < 2:
            header_at = -1
        below = [row for at, row in rows.items() if at > header_at]
        widths = Counter(map(len, below))
        header = rows.get(header_at, [])
        self._width = widths.most_common(1)[0][0] if below else len(header)
        # Rows may all end in a spare separator, or the header may; any other difference is a fault.
        surplus = [header, *below[:20]][self._width > len(header) :]
        if header and any(any(row[min(self._width, len(header)) :]) for row in surplus):
            self._width = len(header)
        self.names = header or [str(number + 1) for number in range(self._width)]
        self.layout, header_at = self._find_layout(rows, header_at, wanted)
        self._skip = header_at + 1
        self._is_padded = any(f'{self._separator} "' in line for line in sample[: self._skip + 1])
        self.detected: dict[str, Any] = {
            "format": "text",
            "encoding": encoding,
            "separator": self._separator,
        }
        if header_at >= 0:
            self.detected["header_line"] = self._skip

        mark = re.escape(self._separator)
        field = rf'(?:"(?:[^"]|"")*" *|[^"{mark}\n][^{mark}\n]*|)'
        self._any_width = rf"^{field}(?:{mark}{field})*\n$"
        self._quoted = rf'(^|{mark})"(?:[^"]|"")*"'

    def _find_layout(
        self, rows: dict[int, list[str]], header_at: int, wanted: Wanted
    ) -> tuple[Layout, int]:
        data = {at: row for at, row in rows.items() if at > header_at and len(row) == self._width}
        if header_at >= 0:
            try:
                return from_header(self.names[: self._width], wanted), header_at
            except UserError as error:
                try:
                    return from_content(list(data.values()) or [[]], wanted, True), header_at
                except UserError:
                    raise error from None
        first, *others = data.values()
        is_header = bool(others) and not any(re.match(r"\W*\d", field) for field in first)
        layout = from_content(others if is_header else [first, *others], wanted, is_header)
        return layout, next(iter(data)) if is_header else -1

    def blocks(self) -> Iterator[Block]:
        read, waiting, waiting_numbers = 0, pa.array([], pa.string()), np.empty(0, np.int64)
        for lines in line_blocks(self._path, self._encoding):
            numbers = np.arange(read + 1, read + len(lines) + 1)
            skip = max(self._skip - read, 0)
            lines, numbers, read = lines[skip:], numbers[skip:], read + len(lines)
            if not len(waiting) and (block := self._clean_block(lines, numbers)):
                yield block
                continue
            # The last lines wait for the next block, in case a quoted field runs on into it.
            lines, numbers, whole = self._join_quoted(
                pa.concat_arrays([waiting, lines]), np.concatenate([waiting_numbers, numbers])
            )
            unclosed = np.flatnonzero(~whole & (numbers > read - MOST_LINES_IN_A_ROW))
            cut = unclosed[0] if len(unclosed) else len(lines)
            yield self._mixed_block(lines[:cut], numbers[:cut], whole[:cut])
            waiting, waiting_numbers = lines[cut:], numbers[cut:]
        if len(waiting):
            yield self._mixed_block(*self._join_quoted(waiting, waiting_numbers))

    def _clean_block(self, lines: pa.StringArray, numbers: np.ndarray) -> Block | None:
        """The quick way, for a block in which every line is one whole row."""
        data = joined(lines).to_pybytes()
        if b'"' in data or b"\0" in data or (not data.isascii() and BAD_BYTES.encode() in data):
            return None
        try:
            fields = self._fields(lines)
        except pa.ArrowInvalid:
            return None
        ids = fields["poi_id"]
        if (
            len(ids) != len(lines)
            or not pc.min(pc.binary_length(pc.ascii_trim_whitespace(ids))).as_py()
        ):
            return None
        return Block(numbers, fields, lines.filter, {})

    def _mixed_block(self, lines: pa.StringArray, numbers: np.ndarray, whole: np.ndarray) -> Block:
        filled = ~_matches(lines, rf'^[\s"{re.escape(self._separator)}]*$')
        lines, numbers, whole = lines.filter(filled), numbers[filled], whole[filled]
        faults = {
            "unclosed quote": ~whole,
            "unreadable characters": _matches(lines, rf"\x00|{BAD_BYTES}"),
            "wrong number of fields": self._widths(lines) != self._width,
        }
        good = ~np.any(list(faults.values()), axis=0)
        position = pa.array(np.cumsum(good) - 1, mask=~good)
        fields = self._fields(self._unpadded(lines.filter(good)))
        return Block(
            numbers, {r: f.take(position) for r, f in fields.items()}, lines.filter, faults
        )

    def _join_quoted(
        self, lines: pa.StringArray, numbers: np.ndarray
    ) -> tuple[pa.StringArray, np.ndarray, np.ndarray]:
        """Join the lines of fields that hold line breaks, and say which rows close their quotes.

        A line that is a full row by itself is never joined, so a stray quote costs one row.
        """
        whole = _matches(self._unpadded(lines), self._any_width)
        if whole.all():
            return lines, numbers, whole
        text, keep = lines.to_pylist(), np.ones(len(lines), bool)
        stands_alone = whole & (self._widths(lines) == self._width)
        for first in np.flatnonzero(~whole).tolist():
            row = text[first]
            for last in range(first + 1, min(first + MOST_LINES_IN_A_ROW, len(text))):
                if not keep[first] or stands_alone[last]:
                    break
                row += text[last]
                if text[last].count('"') % 2:
                    one = pa.array([row])
                    if _matches(one, self._any_width)[0] and self._widths(one)[0] == self._width:
                        text[first], whole[first], keep[first + 1 : last + 1] = row, True, False
                    break
        return pa.array(text).filter(keep), numbers[keep], whole[keep]

    def _unpadded(self, lines: pa.StringArray) -> pa.StringArray:
        mark = re.escape(self._separator)
        return (
            pc.replace_substring_regex(lines, f'(^|{mark}) +"', r'\1"')
            if self._is_padded
            else lines
        )

    def _widths(self, lines: pa.StringArray) -> np.ndarray:
        if b'"' in joined(lines).to_pybytes():
            lines = pc.replace_substring_regex(self._unpadded(lines), self._quoted, r"\1")
        return pc.count_substring(lines, self._separator).to_numpy() + 1

    def _fields(self, lines: pa.StringArray) -> dict[str, pa.Array]:
        if not len(lines):
            return dict.fromkeys(self.layout.columns, lines)
        used = sorted({str(at) for at in self.layout.columns.values()})
        data = joined(lines)
        table = pyarrow.csv.read_csv(
            data,
            pyarrow.csv.ReadOptions(
                column_names=[str(at) for at in range(self._width)],
                block_size=data.size + 1,
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(delimiter=self._separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(used, pa.string()),
                include_columns=used,
                check_utf8=False,
            ),
        )
        return {role: table[str(at)].combine_chunks() for role, at in self.layout.columns.items()}


def _split(sample: list[str], separator: str) -> tuple[str, dict[int, list[str]]]:
    """The sample's rows by line, each line alone, so that a stray quote spoils only its own."""
    rows = (next(csv.reader([line], delimiter=separator, skipinitialspace=separator != " "), [])
            for line in sample)  # fmt: skip
    tidy = ([field.strip() for field in row] for row in rows)
    return separator, {at: row for at, row in enumerate(tidy) if any(row)}


def _fitness(separator: str, rows: dict[int, list[str]], wanted: Wanted) -> tuple[int, bool, bool]:
    """A separator is good if it yields a header, or else rows of one width. The first best wins."""
    header = max(
        (header_score(row, wanted) for row in list(rows.values())[:MOST_TITLE_LINES]), default=0
    )
    width, count = max(Counter(map(len, rows.values())).items(), key=lambda p: p[1], default=(0, 0))
    is_regular = width >= 3 and count > len(rows) / 2
    # Decimal commas make rows regular too, but leave the true separator inside the fields.
    is_whole = is_regular and not (
        separator == "," and all(";" in "".join(r) for r in rows.values())
    )
    return header if header >= 2 and (separator != " " or is_regular) else 0, is_regular, is_whole


def _matches(lines: pa.StringArray, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(lines, pattern).to_numpy(zero_copy_only=False, writable=True)
