"""A text file as blocks of whole lines in UTF-8, and lines of CSV as fields.

Arrow does the splitting. This fences off the lines that it cannot split.
"""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pipelines.errors import UserError
from pipelines.io.text_files import detect_encoding
from pipelines.reading.blocks import Block, joined, matches

BLOCK_BYTES = 1 << 22
MOST_LINE_BYTES = 1 << 20
# Marks bytes that the encoding does not allow. Not U+FFFD, which real dumps hold as a character.
BAD_BYTES = "\ufdd0"
codecs.register_error("nextpoi", lambda error: (BAD_BYTES, error.end))
MOST_LINES_IN_A_ROW = 50
# How Spark, MySQL and Redshift write a quote or a separator within a field.
BACKSLASHES: dict[str, Any] = {"escapechar": "\\", "doublequote": False, "strict": True}


def choose_encoding(path: Path, setting: str | None) -> str:
    """The encoding that was set, or else the one that the bytes show."""
    encoding = setting or detect_encoding(path)
    if encoding is None:
        raise UserError(
            "It is no text in a usual encoding. If it is a text file, name its encoding, "
            "as in --set ingest.encoding=koi8-r."
        )
    return encoding


def line_blocks(path: Path, encoding: str) -> Iterator[pa.StringArray]:
    """The file's lines, about `BLOCK_BYTES` at a time. Every line ends in one line feed."""
    decoder = codecs.getincrementaldecoder(encoding)("nextpoi")
    is_ascii_superset = codecs.lookup(encoding).name in ("utf-8", "cp1252")
    rest = b""
    with path.open("rb") as file:
        while True:
            chunk = file.read(BLOCK_BYTES)
            at_end = not chunk
            if not (is_ascii_superset and chunk.isascii() and not decoder.getstate()[0]):
                try:
                    chunk = decoder.decode(chunk, at_end).replace("\ufeff", "").encode()
                except UnicodeError as error:
                    raise UserError(
                        f"It is not {encoding} ({error}). Correct ingest.encoding."
                    ) from None
            data = (rest + chunk).rstrip(b"\x1a") + b"\n" if at_end else rest + chunk
            if b"\r" in data:  # the last one may be half of a CRLF, so it waits for the next block
                data = data.replace(b"\r\n", b"\n")
                data = data[:-1].replace(b"\r", b"\n") + data[-1:]
            ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
            offsets = np.concatenate([[0], ends]).astype(np.int32)
            rest = data[offsets[-1] :]
            if max(len(rest), np.diff(offsets).max(initial=0)) > MOST_LINE_BYTES:
                raise UserError(
                    "It has a line beyond the limit of 1 MB. Give one check-in to a line."
                )
            if len(ends):
                yield pa.StringArray.from_buffers(
                    len(ends), pa.py_buffer(offsets), pa.py_buffer(data)
                )
            if at_end:
                return


class RowSplitter:
    """Turns the lines below one header into blocks. Give it the lines in order, then `finish`.

    Args:
        separator: The character between fields.
        width: The number of fields in a row.
        columns: The position of each field that is wanted, by its role.
        is_padded: Whether there may be spaces between a separator and an opening quote.
    """

    def __init__(
        self, separator: str, width: int, columns: dict[str, int], is_padded: bool
    ) -> None:
        self._separator = separator
        self._width = width
        self._is_padded = is_padded
        self.columns = columns
        self._mark = re.escape(separator)
        field = rf'(?:"(?:[^"]|"")*" *|[^"{self._mark}\n][^{self._mark}\n]*|)'
        self._any_width = rf"^{field}(?:{self._mark}{field})*\n$"
        self._waiting = pa.array([], pa.string())
        self._waiting_numbers = np.empty(0, np.int64)

    def clean_block(self, lines: pa.StringArray, numbers: np.ndarray) -> Block | None:
        """The quick way, if every line is one whole row of standard CSV. Otherwise None."""
        if not len(lines) or len(self._waiting):
            return None
        data = joined(lines).to_pybytes()
        if b"\0" in data or (not data.isascii() and BAD_BYTES.encode() in data):
            return None
        if b'"' in data and (self._is_padded or not self._quotes_enclose_fields(data)):
            return None
        try:
            fields = self._fields(lines)
        except pa.ArrowInvalid:
            return None
        some = fields.get("poi_id", next(iter(fields.values())))
        shortest = pc.min(pc.binary_length(pc.ascii_trim_whitespace(some))).as_py()
        is_clean = len(some) == len(lines) and shortest
        return Block(numbers, fields, lines.filter, {}) if is_clean else None

    def _quotes_enclose_fields(self, data: bytes) -> bool:
        """Whether the quotes come in pairs, each around a whole field or beside another pair.

        The data ends in a line feed, which at index -1 also stands before its first byte.
        """
        characters = np.frombuffer(data, np.uint8)
        quotes = np.flatnonzero(characters == ord('"'))
        if len(quotes) % 2:
            return False
        is_boundary = np.zeros(256, bool)
        is_boundary[list(f'{self._separator}\n"'.encode())] = True
        before_opening = characters[quotes[0::2] - 1]
        after_closing = characters[quotes[1::2] + 1]
        return bool(is_boundary[before_opening].all() and is_boundary[after_closing].all())

    def split(self, lines: pa.StringArray, numbers: np.ndarray) -> Iterator[Block]:
        """The last lines may wait for the next call, in case a quoted field runs on into it."""
        if not len(lines):
            return
        last = numbers[-1]
        lines, numbers, whole = self._join_quoted(
            pa.concat_arrays([self._waiting, lines]),
            np.concatenate([self._waiting_numbers, numbers]),
        )
        unclosed = np.flatnonzero(~whole & (numbers > last - MOST_LINES_IN_A_ROW))
        cut = unclosed[0] if len(unclosed) else len(lines)
        self._waiting = lines[cut:]
        self._waiting_numbers = numbers[cut:]
        if cut:
            yield self._mixed_block(lines[:cut], numbers[:cut], whole[:cut])

    def finish(self) -> Iterator[Block]:
        """The lines that were still waiting."""
        if len(self._waiting):
            yield self._mixed_block(*self._join_quoted(self._waiting, self._waiting_numbers))

    def _mixed_block(self, lines: pa.StringArray, numbers: np.ndarray, whole: np.ndarray) -> Block:
        filled = ~matches(lines, rf'^[\s"{self._mark}]*$')
        lines = lines.filter(filled)
        numbers = numbers[filled]
        whole = whole[filled]
        written = lines
        # Files with these separators mostly have no quoting, so there a stray quote is just text.
        if self._separator not in ",; " and not whole.all():
            lines, mended = self._requoted(lines, ~whole, quoting=csv.QUOTE_NONE)
            whole = whole | mended
        faults = {
            "unclosed quote": ~whole,
            "unreadable characters": matches(lines, rf"\x00|{BAD_BYTES}"),
            "wrong number of fields": self._widths(lines) != self._width,
        }
        good = ~np.any(list(faults.values()), axis=0)
        position = pa.array(np.cumsum(good) - 1, mask=~good)
        fields = self._fields(self._unpadded(lines.filter(good)))
        fields = {role: field.take(position) for role, field in fields.items()}
        return Block(numbers, fields, written.filter, faults)

    def _join_quoted(
        self, lines: pa.StringArray, numbers: np.ndarray
    ) -> tuple[pa.StringArray, np.ndarray, np.ndarray]:
        """Join the lines of fields that hold line breaks, and say which rows close their quotes.

        A line that is a full row by itself is never joined, so a stray quote costs at most one row.
        """
        whole = matches(self._unpadded(lines), self._any_width)
        if b"\\" in joined(lines).to_pybytes():
            broken = ~whole | (self._widths(lines) != self._width)
            lines, mended = self._requoted(lines, broken & matches(lines, r"\\"), **BACKSLASHES)
            whole |= mended
        if whole.all():
            return lines, numbers, whole
        text = lines.to_pylist()
        keep = np.ones(len(lines), bool)
        stands_alone = whole & (self._widths(lines) == self._width)
        for first in np.flatnonzero(~whole).tolist():
            row = text[first]
            for last in range(first + 1, min(first + MOST_LINES_IN_A_ROW, len(text))):
                if not keep[first] or stands_alone[last]:
                    break
                row += text[last]
                if text[last].count('"') % 2:
                    one = pa.array([row])
                    if matches(one, self._any_width)[0] and self._widths(one)[0] == self._width:
                        text[first] = row
                        whole[first] = True
                        keep[first + 1 : last + 1] = False
                    break
        return pa.array(text).filter(keep), numbers[keep], whole[keep]

    def _requoted(
        self, lines: pa.StringArray, broken: np.ndarray, **dialect: Any
    ) -> tuple[pa.StringArray, np.ndarray]:
        """Rewrite as standard CSV the broken lines that another dialect reads, and say which."""
        mended = np.zeros(len(lines), bool)
        rewritten = []
        ids = [at for role, at in self.columns.items() if role.endswith("_id")]
        for at, line in zip(np.flatnonzero(broken), lines.filter(broken).to_pylist(), strict=True):
            try:
                row = next(csv.reader([line], delimiter=self._separator, **dialect))
            except csv.Error:
                continue
            if len(row) == self._width and not any(row[i].startswith('"') for i in ids):
                text = io.StringIO()
                csv.writer(text, delimiter=self._separator, lineterminator="\n").writerow(row)
                mended[at] = True
                rewritten.append(text.getvalue())
        return pc.replace_with_mask(lines, pa.array(mended), pa.array(rewritten, "utf8")), mended

    def _unpadded(self, lines: pa.StringArray) -> pa.StringArray:
        if not self._is_padded:
            return lines
        return pc.replace_substring_regex(lines, f'(^|{self._mark}) +"', r'\1"')

    def _widths(self, lines: pa.StringArray) -> np.ndarray:
        if len(lines) and b'"' in joined(lines).to_pybytes():
            quoted = rf'(^|{self._mark})"(?:[^"]|"")*"'
            lines = pc.replace_substring_regex(self._unpadded(lines), quoted, r"\1")
        return pc.count_substring(lines, self._separator).to_numpy() + 1

    def _fields(self, lines: pa.StringArray) -> dict[str, pa.Array]:
        if not len(lines):
            return dict.fromkeys(self.columns, lines)
        used = sorted({str(at) for at in self.columns.values()})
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
        return {role: table[str(at)].combine_chunks() for role, at in self.columns.items()}
