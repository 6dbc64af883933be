"""Erasing users from `raw/`: accepted and rejected rows, and the records of the dumps."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.io.base import Location
from pipelines.operations.forget.search import parquet_below, user_ids_in
from pipelines.store.erasures import Erasures
from pipelines.store.layout import Store
from pipelines.store.ledger import Dump, list_dumps, record
from pipelines.store.rewriting import drop_rows

_OF_REJECTED = ["user_id", "text", "file"]


def sparing_shared_files(store: Store, erasures: Erasures) -> Erasures:
    """The erasures, told which files only happen to be named like a forgotten user."""
    named = [dump for dump in list_dumps(store) if erasures.is_in_name(dump.file)]
    return erasures.sparing(dump.file for dump in named if _is_shared(store, dump, erasures))


def erase_raw(store: Store, erasures: Erasures, dry_run: bool) -> tuple[Counter[str], set[str]]:
    """Return the counts of what was removed, and the ids of the users who had check-ins.

    Args:
        erasures: The result of `sparing_shared_files`. Any other file that is named after a
            forgotten user is theirs, and loses all its rejected rows.
    """
    removed = Counter({"raw rows": 0, "rejected rows": 0, "records of dumps changed": 0})
    found = set[str]()
    raw = store.root / "raw"

    def is_theirs(rows: pa.Table) -> np.ndarray:
        mask = erasures.among(rows["user_id"])
        found.update(rows["user_id"].filter(mask).unique().to_pylist())
        return mask

    def is_their_reject(rows: pa.Table) -> np.ndarray:
        files = rows["file"].to_numpy()
        own_files = [name for name in set(files) if erasures.is_in_name(name)]
        return _their_rejects(rows, erasures) | np.isin(files, own_files)

    # The check-ins go after the rejected rows, and the records last. Each tells a second try whose
    # file it was.
    for file in parquet_below(store.rejected):
        removed["rejected rows"] += drop_rows(file, _OF_REJECTED, is_their_reject, dry_run)
    for file in parquet_below(store.checkins):
        removed["raw rows"] += drop_rows(file, ["user_id"], is_theirs, dry_run)
    for dump in list_dumps(store):
        if (redacted := _redacted(dump, erasures)) != dump:
            removed["records of dumps changed"] += 1
            if not dry_run:
                record(store, redacted)
    if not dry_run:
        redact_file(raw / "seen.json", erasures)
        raw.remove([entry.path for entry in raw.files() if entry.path.endswith(".draft")])
    return removed, found


def redact_file(file: Location, erasures: Erasures) -> bool:
    """Redact a JSON file, if it is there. Return whether it changed."""
    content = file.read_json()
    if (redacted := erasures.redact(content)) != content:
        file.write_json(redacted)
    return redacted != content


def _redacted(dump: Dump, erasures: Erasures) -> Dump:
    return Dump(**erasures.redact(dump.model_dump()))


def _their_rejects(rows: pa.Table, erasures: Erasures) -> np.ndarray:
    """Earlier releases did not keep a rejected row's user."""
    has_users = "user_id" in rows.column_names
    users = rows["user_id"] if has_users else pa.nulls(len(rows), pa.string())
    return erasures.among_rejected(users, rows["text"])


def _is_shared(store: Store, dump: Dump, erasures: Erasures) -> bool:
    """Whether a dump has a row of another user, or mostly rows that do not name a forgotten one."""
    checkins = store.checkins / f"{dump.id}.parquet"
    rejected = store.rejected / f"{dump.id}.parquet"
    if not all(erasures.among(user_ids_in(file)).all() for file in (checkins, rejected)):
        return True
    if len(user_ids_in(checkins)) or rejected.stat() is None:
        return False
    with rejected.reading() as path:
        is_theirs = _their_rejects(pq.read_table(path, partitioning=None), erasures)
    return 2 * is_theirs.sum() < len(is_theirs)
