"""File formats and archives. A file is read as a `Table` of text, whatever its name."""

from pathlib import Path

from pipelines.config.settings import IngestSettings
from pipelines.errors import UserError
from pipelines.io.text_files import detect_encoding
from pipelines.reading.blocks import Table
from pipelines.reading.columns.layouts import Wanted
from pipelines.reading.formats.delimited import DelimitedTable, WorkbookTable
from pipelines.reading.formats.json_records import is_json, open_json
from pipelines.reading.formats.lines import choose_encoding
from pipelines.reading.formats.parquet import ParquetTable

_UNSUPPORTED = {
    b"ORC\x11": "ORC",
    b"ORC\n": "ORC",
    b"Obj\x01": "Avro",
    b"SQLite format 3": "SQLite",
}
_PARQUET = b"PAR1"
# Any other zip file has been unpacked by now. The second mark is that of the old .xls.
_WORKBOOKS = (b"PK\3\4", b"\xd0\xcf\x11\xe0")


def is_plain_text(path: Path) -> bool:
    """Whether an unpacked file has none of the formats with a structure of their own."""
    is_binary = _head(path).startswith((_PARQUET, *_WORKBOOKS))
    return not is_binary and not is_json(path, detect_encoding(path) or "utf-8")


def open_table(path: Path, settings: IngestSettings, wanted: Wanted) -> Table:
    """Open an unpacked file. `wanted` helps to find the header, or the records, within it."""
    head = _head(path)
    if head.startswith(_PARQUET):
        return ParquetTable(path)
    if head.startswith(_WORKBOOKS):
        return WorkbookTable(path, wanted)
    for mark, name in _UNSUPPORTED.items():
        if head.startswith(mark):
            raise UserError(f"It is {name}, which is not read. Export it as Parquet or CSV.")
    encoding = choose_encoding(path, settings.encoding)
    if is_json(path, encoding):
        return open_json(path, encoding, wanted)
    return DelimitedTable(path, encoding, settings.separator, wanted)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(16)
