"""Taking rows out of stored Parquet: raw and prepared files, and the files of a published night."""

import hashlib
import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.io.base import Location, to_json
from pipelines.store.manifests import (
    POINTER_KEYS,
    TABLES,
    USER_TABLES,
    FileContent,
    FileEntry,
    Manifest,
    Tables,
    as_stored,
)

ROW_GROUP = 100_000  # Each holds its places' facts once. A lookup reads one whole.
NAME_DIGITS = 12  # of its content's hash, in a published file's name
Unwanted = Callable[[pa.Table], np.ndarray]  # says for each row whether it must go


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
            with (root / file["path"]).reading() as path:
                stored = pq.read_table(path, partitioning=None)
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
