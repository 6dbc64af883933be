"""The published tables: their files, and `latest.json`, which says which night is current."""

import hashlib
import json
import re
from collections.abc import Callable, Mapping
from typing import Any, NotRequired, TypedDict, cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.config.tables import SPECS
from pipelines.errors import ServiceError, UserError
from pipelines.io.locations import Location, sha256_of, to_json
from pipelines.store.formats import check_format, now

ROW_GROUP = 100_000  # Each holds its places' facts once. A lookup reads one whole.
NAME_DIGITS = 12  # of its content's hash, in a published file's name
Unwanted = Callable[[pa.Table], np.ndarray]  # says for each row whether it must go


class FileContent(TypedDict):
    """What a Parquet file holds. One by user names its first and its last user, if it has rows."""

    bytes: int
    sha256: str
    first_user: NotRequired[str]
    last_user: NotRequired[str]


class FileEntry(FileContent):
    """One file of a table. `path` starts at the publishing folder, or at the run's `tables`."""

    path: str


class Near(TypedDict):
    """The lookup multiplies a list for "anywhere else" by `scale` / (1 + distance / `km`)."""

    km: float
    scale: float


class TableEntry(TypedDict):
    """One table of a night. Neither `dismissed` nor one of an earlier release has `served_by`."""

    rows: int
    files: list[FileEntry]
    served_by: NotRequired[str]
    note: NotRequired[str]
    near: NotRequired[Near]


Tables = dict[str, TableEntry]  # by name
TableRow = dict[str, Any]  # by column; each table has its own columns


class ModelEntry(TypedDict):
    """The model that has served a night."""

    name: str
    version: str


class NightEntry(TypedDict):
    """A night in the `history` of `latest.json`, with the path of its own `manifest`."""

    run_id: str
    as_of: str
    manifest: str
    replaced: str
    rolled_back: bool


class Manifest(TypedDict):
    """A night's own manifest, or `latest.json`. Only that one stores the `POINTER_KEYS`."""

    format: int
    run_id: str
    as_of: str
    newest: str
    model: ModelEntry
    store: str
    erasures: int
    tables: Tables
    control_share: float
    manifest: str
    history: list[NightEntry]
    catalog: bool
    rolling_back: bool


# Views of the tables' specifications: the columns that identify a list, the tables that have lists
# for users and for places, and the column that each table's lists are made of.
TABLES = {name: table.keys for name, table in SPECS.items()}
USER_TABLES = tuple(name for name, table in SPECS.items() if table.is_by_user)
PLACE_TABLES = tuple(name for name, table in SPECS.items() if table.is_by_place)
MOVE_TABLES = tuple(name for name, table in SPECS.items() if table.needs == "moves")
LISTED = {name: table.listed for name, table in SPECS.items()}
# The pairs that the lookup drops. It has no lists, and so no specification.
DISMISSED_TABLE = "dismissed"
PUBLISHED = (*TABLES, DISMISSED_TABLE)
# The keys of `latest.json` that a night's own manifest lacks. `catalog` says that an Iceberg
# catalog follows it, and `rolling_back` that the champion and the catalog may lag behind.
POINTER_KEYS = ("history", "catalog", "rolling_back")
_STORED_IF_SET = {"control_share": 0, "catalog": False, "rolling_back": False}
MOST_TRIES = 10


def upgraded(stored: Mapping[str, Any]) -> Manifest:
    """A stored manifest of any release, with every key of today's."""
    usual = {"newest": stored["as_of"], "store": "", "erasures": 0, **_STORED_IF_SET}
    manifest = {**stored, **{key: value for key, value in usual.items() if key not in stored}}
    manifest["history"] = [{"rolled_back": False, **each} for each in stored.get("history", [])]
    return cast(Manifest, manifest)


def as_stored(manifest: Manifest) -> dict[str, Any]:
    """Without the keys that are not set. A manifest's name is a digest of this."""
    return {key: value for key, value in manifest.items() if value or key not in _STORED_IF_SET}


def read_latest(root: Location) -> Manifest | None:
    """The content of `latest.json` under `root`, or None if nothing is published there."""
    return _read(root / "latest.json")[0]


def read_earlier(root: Location, entry: NightEntry) -> Manifest | None:
    """The manifest of an entry of the `history`, or None if it is gone or damaged."""
    found = (root / entry["manifest"]).read_version()
    try:
        return upgraded(json.loads(found[0])) if found else None
    except (ValueError, KeyError):
        return None


def move_latest(root: Location, change: Callable[[Manifest | None], Manifest]) -> Manifest:
    """Update `latest.json` with a compare-and-swap, and return its new content.

    Args:
        change: Takes the current manifest, or None, and returns the wanted one. It is called again
            if another run writes the file in the meantime.

    Raises:
        ServiceError: If other runs got in between `MOST_TRIES` times.
    """
    location = root / "latest.json"
    for _ in range(MOST_TRIES):
        current, version = _read(location)
        wanted = change(current)
        if wanted == current or location.replace(to_json(as_stored(wanted)).encode(), version):
            return wanted
    raise ServiceError(f"{location} changed {MOST_TRIES} times under this run. Run again.")


def _read(location: Location) -> tuple[Manifest | None, str | None]:
    found = location.read_version()
    if found is None:
        return None, None
    try:
        return upgraded(check_format(json.loads(found[0]), location)), found[1]
    except (ValueError, AttributeError, KeyError):
        raise UserError(
            f"{location} is damaged. Copy a night's own manifest over it, or delete it."
        ) from None


def replaced(manifest: Manifest, rolled_back: bool = False) -> NightEntry:
    """The entry in the manifest's `history` for a night that is being replaced now."""
    return NightEntry(
        run_id=manifest["run_id"],
        as_of=manifest["as_of"],
        manifest=manifest["manifest"],
        replaced=now(),
        rolled_back=rolled_back,
    )


def retained(latest: Manifest | None) -> list[NightEntry]:
    """The current night and those of its `history`, newest first."""
    return [replaced(latest), *latest["history"]] if latest else []


def is_whole(root: Location, file: FileEntry) -> bool:
    """Whether a published file is there, with the content that its manifest names."""
    try:
        with (root / file["path"]).reading() as path:
            return sha256_of(path) == file["sha256"]
    except FileNotFoundError:
        return False


def drop_rows(file: Location, columns: list[str], unwanted: Unwanted, dry_run: bool = False) -> int:
    """Rewrite a file without some rows, a row group at a time, and return how many went.

    Args:
        columns: Those that `unwanted` reads, if the file has them. A file with nothing to drop is
            read no further.
    """
    with file.reading() as path, pq.ParquetFile(path) as source:
        groups = range(source.num_row_groups)
        masks = [unwanted(source.read_row_group(group, columns)) for group in groups]
        dropped = int(sum(mask.sum() for mask in masks))
        if dropped and not dry_run:
            # Spark would check the new file against the checksum that it kept of the old one.
            type(file)(f"{file.url.rpartition('/')[0]}/.{file.name}.crc").delete()
            with file.writing() as draft, pq.ParquetWriter(draft, source.schema_arrow) as target:
                for group, mask in zip(groups, masks, strict=True):
                    target.write_table(source.read_row_group(group).filter(~mask))
    return dropped


def write_table(table: pa.Table, file: Location) -> FileContent:
    """Write one file of a published table, and return its entry for a manifest, but for `path`."""
    return _write_encoded(_encoded(table), table, file)


def without_rows(
    root: Location, tables: Tables, unwanted: Unwanted, dry_run: bool = False
) -> Tables:
    """A manifest's `tables` without some rows, and with the lists' ranks closed up.

    A file that changes is written under a new name, and the old one is left as it is.
    """
    result: Tables = {}
    for name, table in tables.items():
        files = []
        rows = table["rows"]
        for file in table["files"]:
            stored = (root / file["path"]).read_parquet()
            left = stored.filter(~unwanted(stored))
            rows -= len(stored) - len(left)
            if len(left) < len(stored) and not dry_run:
                file = write_anew(
                    root, file["path"], _ranked(left, name) if name in TABLES else left
                )
            files.append(file)
        result[name] = {**table, "rows": rows, "files": files}
    return result


def write_manifest(root: Location, folder: str, manifest: Manifest) -> Manifest:
    """Write a night's own manifest into its folder, and return it with its path as `manifest`."""
    own = {k: v for k, v in as_stored(manifest).items() if k not in ("manifest", *POINTER_KEYS)}
    digest = hashlib.sha256(to_json(own).encode()).hexdigest()[:NAME_DIGITS]
    path = f"{folder}/manifest-{digest}.json"
    (root / path).write_json({**own, "manifest": path})
    return {**manifest, "manifest": path}


def _ranked(table: pa.Table, name: str) -> pa.Table:
    keys = list(TABLES[name])
    lists = table.select(keys).to_pandas().groupby(keys, sort=False, dropna=False)
    rank = pa.array(lists.cumcount().to_numpy() + 1, pa.int32())
    return table.set_column(table.column_names.index("rank"), table.field("rank"), rank)


def _encoded(table: pa.Table) -> pa.Buffer:
    content = pa.BufferOutputStream()
    pq.write_table(table, content, row_group_size=ROW_GROUP, compression="zstd")
    return content.getvalue()


def _write_encoded(content: pa.Buffer, table: pa.Table, file: Location) -> FileContent:
    with file.writing() as path:
        path.write_bytes(content)
    entry = FileContent(bytes=content.size, sha256=hashlib.sha256(content).hexdigest())
    folder = file.url.split("/")[-2]
    if folder in USER_TABLES and len(table):
        entry["first_user"] = table["user_id"][0].as_py()
        entry["last_user"] = table["user_id"][-1].as_py()
    return entry


def write_anew(root: Location, path: str, table: pa.Table) -> FileEntry:
    """Write a published file at `path`, but with the digest of its content in its name."""
    content = _encoded(table)
    digest = hashlib.sha256(content).hexdigest()[:NAME_DIGITS]
    path = re.sub(rf"(-[0-9a-f]{{{NAME_DIGITS}}})?\.parquet$", f"-{digest}.parquet", path)
    return {"path": path, **_write_encoded(content, table, root / path)}
