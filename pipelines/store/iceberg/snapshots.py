"""A night's published files as one snapshot, which replaces all rows of an Iceberg table."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.io import FileIO
from pyiceberg.io.pyarrow import (
    compute_statistics_plan,
    data_file_statistics_from_parquet_metadata,
    parquet_path_to_id_mapping,
)
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestFile
from pyiceberg.table import TableProperties, Transaction
from pyiceberg.table.metadata import TableMetadata
from pyiceberg.table.snapshots import Operation
from pyiceberg.table.update.snapshot import _OverwriteFiles

from pipelines.io.base import Location, unless_damaged
from pipelines.store.iceberg.catalog import iceberg_url
from pipelines.store.manifests import Manifest


@dataclass(frozen=True)
class PublishedFile:
    """One Parquet file of a published table."""

    location: Location
    size: int
    footer: pq.FileMetaData

    @property
    def schema(self) -> pa.Schema:
        schema = self.footer.schema.to_arrow_schema()
        # Nights of earlier releases lack this column, and read as null in it.
        lacks_name = "rank" in schema.names and "name" not in schema.names
        return schema.append(pa.field("name", pa.string())) if lacks_name else schema


def read_footers(root: Location, night: Manifest, name: str) -> list[PublishedFile] | None:
    """The files of a night's table, or None if one of them is gone or damaged.

    They are read with nextpoi's own keys. Those that a REST catalog hands out usually reach only
    the table's own location, where these files are not.
    """
    found = []
    with unless_damaged():
        for file in night["tables"].get(name, {"files": []})["files"]:
            location = root / file["path"]
            with location.opening() as opened:
                found.append(PublishedFile(location, file["bytes"], pq.read_metadata(opened)))
        return found
    return None


def replace_rows(
    change: Transaction, io: FileIO, files: list[PublishedFile], summary: dict[str, str]
) -> None:
    """Add a snapshot in which the table has these files and no others."""
    if files:
        with change.update_schema() as schema:
            schema.union_by_name(files[0].schema)
    table = change.table_metadata
    if table.name_mapping() is None:  # The files have no field ids, so engines go by name.
        mapping = table.schema().name_mapping.model_dump_json()
        change.set_properties({TableProperties.DEFAULT_NAME_MAPPING: mapping})
    parent = table.current_snapshot()
    operation = Operation.OVERWRITE if parent else Operation.APPEND
    with _ReplaceAll(operation, change, io, snapshot_properties=summary) as snapshot:
        for manifest in parent.manifests(io) if parent else []:
            for entry in manifest.fetch_manifest_entry(io, discard_deleted=True):
                snapshot.delete_data_file(entry.data_file)
        for file in files:
            snapshot.append_data_file(_data_file(file, table))


class _ReplaceAll(_OverwriteFiles):
    """pyiceberg's own overwrite would keep each night's list of deleted files in use for good."""

    def _existing_manifests(self) -> list[ManifestFile]:
        return []


def _data_file(file: PublishedFile, table: TableMetadata) -> DataFile:
    schema = table.schema()
    statistics = data_file_statistics_from_parquet_metadata(
        file.footer,
        compute_statistics_plan(schema, table.properties),
        parquet_path_to_id_mapping(schema),
    )
    return DataFile.from_args(
        content=DataFileContent.DATA,
        file_path=iceberg_url(file.location),
        file_format=FileFormat.PARQUET,
        partition=statistics.partition(table.spec(), schema),
        file_size_in_bytes=file.size,
        spec_id=table.default_spec_id,
        **statistics.to_serialized_dict(),
    )
