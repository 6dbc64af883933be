"""Parquet and GeoParquet. A nested field is a column with a name like `venue.location.lat`."""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipelines.errors import UserError
from pipelines.reading.blocks import SAMPLE_ROWS, Block, NoRows, check_width
from pipelines.reading.description import Detected

ROWS_AT_ONCE = 65_536


class ParquetTable:
    """A Parquet file. A row's line is its number."""

    has_header = True

    def __init__(self, path: Path) -> None:
        self._path = path
        with self._open() as file:
            check_width(len(file.schema))
            if not file.metadata.num_rows:
                raise NoRows("It has a header and no rows")
            _check_degrees(file.schema_arrow.metadata or {})
            # Spark, Hive and Athena write instants as INT96, which Arrow reads as having no zone.
            self._instants = {c.path for c in file.schema if c.physical_type == "INT96"}
            first = next(file.iter_batches(SAMPLE_ROWS))
        self._roots = {}
        self._first = {}
        for root, column in zip(first.schema.names, first.columns, strict=True):
            for name, leaf in _leaves(root, column):
                self._roots[name] = root
                self._first[name] = leaf
        self._binary = {name for name, leaf in self._first.items() if _is_binary(leaf)}
        self.names = list(self._first)
        self.detected: Detected = {"format": "Parquet"}

    def sample(self) -> list[list[str]]:
        columns = []
        for name, leaf in self._first.items():
            try:
                columns.append(self._strings(name, leaf).fill_null("").to_pylist())
            except UserError:  # It matters only if this column is chosen.
                columns.append([""] * len(leaf))
        return columns

    def blocks(self, columns: dict[str, int]) -> Iterator[Block]:
        names = {role: self.names[at] for role, at in columns.items()}
        read = 0
        roots = list({self._roots[name] for name in names.values()})
        with self._open() as file:
            for batch in file.iter_batches(ROWS_AT_ONCE, columns=roots):
                leaves = {name: leaf for r in roots for name, leaf in _leaves(r, batch[r])}
                fields = {role: self._strings(name, leaves[name]) for role, name in names.items()}
                yield Block(
                    read + 1 + np.arange(len(batch)), fields, partial(_row_text, fields), {}
                )
                read += len(batch)

    def _strings(self, name: str, column: pa.Array) -> pa.Array:
        try:
            if name in self._binary:
                return pa.array(map(_hexadecimal, column.to_pylist()), pa.string())
            if pa.types.is_timestamp(column.type):
                zone = "UTC" if column.type.tz or name in self._instants else None
                column = column.cast(pa.timestamp("us", zone), safe=False)
            if pa.types.is_floating(column.type):
                return _float_text(column)
            if _is_list(column.type):
                return pc.binary_join(_without_nulls(column.cast(pa.list_(pa.string()))), ",")
            return column.cast(pa.string())
        except pa.ArrowException:
            raise UserError(
                f"Its column {name} has the type {column.type}, which cannot be read as text. "
                "Export that column as text, or name another in ingest.columns."
            ) from None

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        try:
            with pq.ParquetFile(
                self._path, pre_buffer=False, coerce_int96_timestamp_unit="us"
            ) as file:
                yield file
        except (pa.ArrowException, OSError) as error:
            raise UserError(
                f"It is not readable Parquet ({error}). It may be cut short: copy it again."
            ) from None


def _leaves(name: str, column: pa.Array) -> Iterator[tuple[str, pa.Array]]:
    """The columns within a nested one. A list of categories gives all of them."""
    if isinstance(column.type, pa.BaseExtensionType):
        column = column.storage
    is_categories = "categor" in name.rpartition(".")[2].lower() and _is_list(column.type)
    if is_categories and pa.types.is_struct(column.type.value_type):
        lengths = pc.list_value_length(column).fill_null(0).to_numpy()
        offsets = pa.array(np.append(0, np.cumsum(lengths)), pa.int32())
        for inner_name, values in _leaves(name, column.flatten()):
            yield inner_name, pa.ListArray.from_arrays(offsets, values)
    elif pa.types.is_struct(column.type):
        for field, inner in zip(column.type, column.flatten(), strict=True):
            yield from _leaves(f"{name}.{field.name}", inner)
    else:
        yield name, column


def _without_nulls(lists: pa.ListArray) -> pa.ListArray:
    """Arrow joins a list with a null in it to null, which would lose its other items."""
    items = lists.flatten()
    if not items.null_count:
        return lists
    row = pc.list_parent_indices(lists).filter(items.is_valid()).to_numpy()
    offsets = np.searchsorted(row, np.arange(len(lists) + 1))
    return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), items.drop_null())


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType) and (
        not pa.types.is_map(kind)
    )


def _is_binary(column: pa.Array) -> bool:
    """Whether it holds bytes that are not text, such as UUIDs or WKB geometries."""
    if "binary" not in str(column.type) or pa.types.is_nested(column.type):
        return False
    try:
        return bool(pc.any(pc.match_substring(column.cast(pa.string()), "\0")).as_py())
    except pa.ArrowException:
        return True


def _hexadecimal(value: bytes | None) -> str | None:
    if value is None:
        return None
    return str(uuid.UUID(bytes=value)) if len(value) == 16 else value.hex()


def _float_text(column: pa.Array) -> pa.Array:
    """Whole numbers are ids or epoch times, and must not turn into 1e+12.

    Those too large for a float to hold exactly keep a `.0`, which marks such an id as spoiled.
    """
    column = pc.if_else(pc.is_nan(column), None, column)
    is_whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 2.0**63))
    if not pc.all(is_whole).as_py():
        return column.cast(pa.string())
    text = column.cast(pa.int64(), safe=False).cast(pa.string())
    return pc.if_else(
        pc.less(pc.abs(column), 2.0**53), text, pc.binary_join_element_wise(text, ".0", "")
    )


def _check_degrees(metadata: dict[bytes, bytes]) -> None:
    """GeoParquet may hold metres on a projected map, and small ones would pass for degrees."""
    for name, column in json.loads(metadata.get(b"geo", "{}")).get("columns", {}).items():
        if isinstance(crs := column.get("crs"), dict) and crs.get("type") == "ProjectedCRS":
            raise UserError(
                f"Its geometry {name} is in {crs.get('name')}, and not in degrees. "
                "Convert it to EPSG:4326, in GeoPandas with to_crs(4326)."
            )


def _row_text(fields: dict[str, pa.Array], rows: np.ndarray) -> pa.Array:
    columns = (field.filter(rows) for field in fields.values())
    return pc.binary_join_element_wise(*columns, ",", null_handling="replace")
