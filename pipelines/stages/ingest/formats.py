"""Telling a file's format from its content, never from its name."""

from pathlib import Path

from pipelines.config.settings import IngestSettings
from pipelines.errors import UserError
from pipelines.stages.ingest.delimited import DelimitedTable
from pipelines.stages.ingest.json_records import is_json, open_json
from pipelines.stages.ingest.layouts import Wanted
from pipelines.stages.ingest.lines import choose_encoding
from pipelines.stages.ingest.parquet import ParquetTable
from pipelines.stages.ingest.tables import Table
from pipelines.stages.ingest.workbooks import WorkbookTable

_UNSUPPORTED = {
    b"ORC\x11": "ORC",
    b"ORC\n": "ORC",
    b"Obj\x01": "Avro",
    b"SQLite format 3": "SQLite",
}


def open_table(path: Path, settings: IngestSettings, wanted: Wanted) -> Table:
    """Open an unpacked file. `wanted` helps to find the header, or the records, within it."""
    with path.open("rb") as file:
        head = file.read(16)
    if head.startswith(b"PAR1"):
        return ParquetTable(path)
    # Any other zip file has been unpacked by now. The second mark is that of the old .xls.
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return WorkbookTable(path, wanted)
    for mark, name in _UNSUPPORTED.items():
        if head.startswith(mark):
            raise UserError(f"It is {name}, which is not read. Export it as Parquet or CSV.")
    encoding = choose_encoding(path, settings.encoding)
    if is_json(path, encoding):
        return open_json(path, encoding, wanted)
    return DelimitedTable(path, encoding, settings.separator, wanted)
