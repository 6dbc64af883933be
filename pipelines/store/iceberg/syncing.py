"""Each published table as an Iceberg table, with a snapshot and a tag for each retained night.

The snapshots name the published Parquet files. No row is copied.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import pyarrow as pa
import pyarrow.parquet as pq
from pyiceberg.catalog import Catalog
from pyiceberg.exceptions import NoSuchTableError
from pyiceberg.io import FileIO
from pyiceberg.io.pyarrow import (
    compute_statistics_plan,
    data_file_statistics_from_parquet_metadata,
    parquet_path_to_id_mapping,
)
from pyiceberg.manifest import DataFile, DataFileContent, FileFormat, ManifestFile
from pyiceberg.table import Table, TableProperties, Transaction
from pyiceberg.table.metadata import TableMetadata
from pyiceberg.table.snapshots import Operation, Snapshot
from pyiceberg.table.update.snapshot import _OverwriteFiles

from pipelines.errors import UserError
from pipelines.io.locations import Location, before_change, unless_damaged
from pipelines.store.formats import FORMAT
from pipelines.store.iceberg.catalog import NAME, iceberg_url
from pipelines.store.layout import Store
from pipelines.store.manifests import PUBLISHED, Manifest, NightEntry, read_earlier, retained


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


_PROPERTIES = {
    "nextpoi.format": str(FORMAT),
    # The files are nextpoi's to remove, and not an engine's.
    "gc.enabled": "false",
    # A column's bounds would copy users' ids into the metadata.
    "write.metadata.metrics.default": "counts",
    "write.metadata.delete-after-commit.enabled": "true",
    "write.metadata.previous-versions-max": "20",
}
_TAG = "night-"
_Files = Callable[[], list[PublishedFile]]  # reads the footers of the current night's table


def sync_tables(catalog: Catalog, store: Store, latest: Manifest) -> list[str]:
    """Make every table match `latest`, the content of `latest.json`. Return warnings."""
    nights: dict[str, Manifest] = {}  # by the manifest's URL, newest first
    tags: dict[str, str] = {}  # Each names such a URL.
    damaged: list[Manifest | NightEntry] = []
    for entry in retained(latest):
        location = store.published / entry["manifest"]
        is_current = entry["manifest"] == latest["manifest"]
        if night := latest if is_current else read_earlier(store.published, entry):
            nights.setdefault(location.url, night)
            if not entry["rolled_back"]:
                date, _, _ = entry["as_of"].partition("T")
                tags.setdefault(_TAG + date, location.url)
        else:
            damaged.append(entry)
    for name in PUBLISHED:
        current_files = cache(partial(_current_files, store, latest, name))
        if table := _open(catalog, store, name, latest, current_files):
            damaged += _commit(table, store, name, nights, current_files)
            _retag(table, tags)
            _expire(table, set(nights))
    return [
        f"The night {as_of} has a file that is gone or damaged, so the Iceberg catalog lacks it."
        for as_of in sorted({night["as_of"] for night in damaged})
    ]


def _open(
    catalog: Catalog, store: Store, name: str, latest: Manifest, current_files: _Files
) -> Table | None:
    """The table, made if need be. None if it has never been published."""
    try:
        table = catalog.load_table((NAME, name))
    except NoSuchTableError:
        if name not in latest["tables"]:
            return None
        schema = current_files()[0].schema
        # Asked first, since a role may be allowed to use a namespace but not to make one.
        if not catalog.namespace_exists(NAME):
            catalog.create_namespace_if_not_exists(NAME)
        return catalog.create_table(
            (NAME, name), schema, properties={**_PROPERTIES, "nextpoi.store": store.id}
        )
    except FileNotFoundError as error:
        raise UserError(
            f"The metadata of {NAME}.{name} is gone ({error}). If the tables were moved, drop it "
            "from the catalog. Publishing makes it anew."
        ) from None
    if table.properties.get("nextpoi.format", str(FORMAT)) != str(FORMAT):
        raise UserError(f"A later release has written {NAME}.{name}. Upgrade nextpoi.")
    if table.properties.get("nextpoi.store") != store.id:
        raise UserError(
            f"{NAME}.{name} belongs to another store. Give each store an iceberg.uri of its own, "
            "or drop that table."
        )
    return table


def _current_files(store: Store, latest: Manifest, name: str) -> list[PublishedFile]:
    files = read_footers(store.published, latest, name)
    if files is None:
        raise UserError(
            f"A file of the current night's `{name}` is gone or damaged. Publish that run again, "
            "or roll back."
        )
    return files


def _commit(
    table: Table, store: Store, name: str, nights: dict[str, Manifest], current_files: _Files
) -> list[Manifest]:
    """Add the nights that have no snapshot, and end on the current one, in one commit.

    Returns:
        The earlier nights that are damaged. They are left out, since they must not stop tonight's.
    """
    (current, _), *earlier = nights.items()
    known = {_night_of(snapshot) for snapshot in table.snapshots()}
    missing = {}
    damaged = []
    for url, night in reversed(earlier):
        if url in known:
            continue
        if (files := read_footers(store.published, night, name)) is None:
            damaged.append(night)
        else:
            missing[url] = files
    if not missing and _night_of(table.current_snapshot()) == current:
        return damaged
    missing[current] = current_files()
    with table.transaction() as change:
        for url, files in missing.items():
            about = {"manifest": url, **{key: nights[url][key] for key in ("run_id", "as_of")}}
            if (entry := nights[url]["tables"].get(name)) and "near" in entry:
                about |= {f"near.{key}": str(value) for key, value in entry["near"].items()}
            summary = {f"nextpoi.{key}": value for key, value in about.items()}
            replace_rows(change, table.io, files, summary)
        before_change()
    return damaged


def _retag(table: Table, tags: dict[str, str]) -> None:
    """Point each night's tag at its newest snapshot, and remove the tags of other nights."""
    in_order = sorted(table.snapshots(), key=lambda snapshot: snapshot.sequence_number)
    newest = {_night_of(snapshot): snapshot.snapshot_id for snapshot in in_order}
    wanted = {tag: newest[url] for tag, url in tags.items() if url in newest}
    found = {tag: ref.snapshot_id for tag, ref in table.refs().items() if tag.startswith(_TAG)}
    if found != wanted:
        before_change()
        with table.manage_snapshots() as change:
            for tag in found.keys() - wanted.keys():
                change.remove_tag(tag)
            for tag, snapshot_id in wanted.items() - found.items():
                change.create_tag(snapshot_id, tag)


def _expire(table: Table, retained: set[str]) -> None:
    """Remove the snapshots whose files are about to go, and the metadata that only they use."""
    expired = [each for each in table.snapshots() if _night_of(each) not in retained]
    if not expired:
        return

    def metadata_of(snapshots: list[Snapshot]) -> set[str]:
        lists = {each.manifest_list for each in snapshots}
        return lists | {m.manifest_path for each in snapshots for m in each.manifests(table.io)}

    ids = [each.snapshot_id for each in expired]
    unused = metadata_of(expired)
    before_change()
    # Someone's own tag or branch cannot keep a night whose files are removed.
    if holding := {name: ref for name, ref in table.refs().items() if ref.snapshot_id in ids}:
        with table.manage_snapshots() as change:
            for name, ref in holding.items():
                if ref.snapshot_ref_type == "tag":
                    change.remove_tag(name)
                else:
                    change.remove_branch(name)
    for snapshot_id in ids:  # REST servers up to Iceberg 1.8 refuse a removal of several.
        before_change()
        table.maintenance.expire_snapshots().by_id(snapshot_id).commit()
    for path in unused - metadata_of(table.snapshots()):
        table.io.delete(path)


def _night_of(snapshot: Snapshot | None) -> str | None:
    """The URL of the manifest that a snapshot stands for."""
    return snapshot.summary["nextpoi.manifest"] if snapshot and snapshot.summary else None
