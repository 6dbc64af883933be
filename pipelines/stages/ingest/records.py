"""Formats that name their own fields: JSON Lines and Parquet."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipelines.config.loading import flatten
from pipelines.errors import UserError
from pipelines.stages.ingest.layouts import Wanted, from_header
from pipelines.stages.ingest.lines import BAD_BYTES, line_blocks
from pipelines.stages.ingest.tables import Block, check_width

ROWS_AT_ONCE = 65_536
# Numbers stay as they were written: the id 1e3 is not 1000.0.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str)


class JsonLinesTable:
    """One object to a line. A nested field is named like `venue.id`."""

    def __init__(self, path: Path, encoding: str, wanted: Wanted) -> None:
        self._path, self._encoding = path, encoding
        first = filter(None, map(_parse, next(line_blocks(path, encoding)).to_pylist()))
        self.names = list({key: None for record in first for key in record})
        if not self.names:
            raise UserError(
                "It is JSON, but not one object to a line. Convert it with jq -c '.[]'."
            )
        check_width(len(self.names))
        self.layout = from_header(self.names, wanted)
        self.detected: dict[str, Any] = {"format": "JSON Lines", "encoding": encoding}

    def blocks(self) -> Iterator[Block]:
        keys = {role: self.names[at] for role, at in self.layout.columns.items()}
        read = 0
        for lines in line_blocks(self._path, self._encoding):
            filled = pc.match_substring_regex(lines, r"\S").to_numpy(zero_copy_only=False)
            numbers, read = read + 1 + np.flatnonzero(filled), read + len(lines)
            lines = lines.filter(filled)
            records = [_parse(line) for line in lines.to_pylist()]
            fields = {
                role: pa.array(
                    [_as_text((record or {}).get(key)) for record in records], pa.string()
                )
                for role, key in keys.items()
            }
            broken = np.array([record is None for record in records], bool)
            yield Block(numbers, fields, lines.filter, {"not a JSON object": broken})


class ParquetTable:
    """A Parquet file. A row's line is its number."""

    def __init__(self, path: Path, wanted: Wanted) -> None:
        self._path = path
        try:
            self.names = pq.read_schema(path).empty_table().flatten().column_names
        except (pa.ArrowException, OSError) as error:
            raise _damaged(error) from None
        check_width(len(self.names))
        self.layout = from_header(self.names, wanted)
        self.detected: dict[str, Any] = {"format": "Parquet"}

    def blocks(self) -> Iterator[Block]:
        names = {role: self.names[at] for role, at in self.layout.columns.items()}
        read = 0
        try:
            with pq.ParquetFile(self._path, pre_buffer=False) as file:
                for batch in file.iter_batches(ROWS_AT_ONCE, columns=list(set(names.values()))):
                    table = pa.table(batch).flatten()
                    fields = {
                        r: _strings(table[name].combine_chunks()) for r, name in names.items()
                    }
                    yield Block(
                        read + 1 + np.arange(len(table)), fields, partial(_row_text, fields), {}
                    )
                    read += len(table)
        except (pa.ArrowException, OSError) as error:
            raise _damaged(error) from None


def _parse(line: str) -> dict[str, Any] | None:
    try:
        record = _DECODER.decode(line)
        return dict(flatten(record)) if isinstance(record, dict) and BAD_BYTES not in line else None
    except (ValueError, RecursionError):
        return None


def _as_text(value: Any) -> str | None:
    if isinstance(value, list):
        value = ",".join(map(str, value))
    # JSON can spell half a surrogate pair, which UTF-8 cannot hold.
    return None if value is None else str(value).encode(errors="replace").decode()


def _strings(column: pa.Array) -> pa.Array:
    if pa.types.is_timestamp(column.type):
        zone = column.type.tz and "UTC"
        column = column.cast(pa.timestamp("us", zone), safe=False)
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
        # Whole numbers in a float column are ids or epoch times, and must not turn into 1e+12.
        if pc.all(
            pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**63))
        ).as_py():
            column = column.cast(pa.int64(), safe=False)
    if pa.types.is_list(column.type) or pa.types.is_large_list(column.type):
        return pc.binary_join(column.cast(pa.list_(pa.string())), ",")
    return column.cast(pa.string())


def _row_text(fields: dict[str, pa.Array], rows: np.ndarray) -> pa.Array:
    columns = (field.filter(rows) for field in fields.values())
    return pc.binary_join_element_wise(*columns, ",", null_handling="replace")


def _damaged(error: Exception) -> UserError:
    return UserError(f"It is not readable Parquet ({error}). It may be cut short: copy it again.")
