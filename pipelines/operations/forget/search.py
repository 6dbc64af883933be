"""Looking for users in stored Parquet, before anything is changed."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipelines.errors import ServiceError, UserError
from pipelines.io.base import Location
from pipelines.io.damage import unless_damaged
from pipelines.stages.publish.retention import is_ours
from pipelines.store.destinations import destinations
from pipelines.store.layout import Store

_USERS_OF_A_RUN = re.compile(r"[^/]+/prepared/users/part-[^/]+")


def with_checkins(store: Store, user_ids: set[str]) -> set[str]:
    """Those of the ids that have raw check-ins, are in a kept run, or have a published row."""
    return found_in(_files_of(store), user_ids)


def found_below(root: Location, user_ids: set[str]) -> set[str]:
    """Those of the ids that are in any Parquet file below a folder."""
    return found_in(parquet_below(root), user_ids)


def found_in(files: Iterable[Location], user_ids: set[str]) -> set[str]:
    """Those of the ids that are in any of the files. It stops when it has found all."""
    found = set[str]()
    wanted = pa.array(user_ids, pa.string())
    for file in files:
        ids = user_ids_in(file)
        found.update(ids.filter(pc.is_in(ids, wanted)).to_pylist())
        if found == user_ids:
            break
    return found


def user_ids_in(file: Location) -> pa.Array:
    """The distinct values of a file's `user_id`. A file that is gone or damaged has none."""
    with (
        unless_damaged(),
        file.reading() as path,
        pq.ParquetFile(path) as source,
    ):
        if "user_id" in source.schema_arrow.names:
            return source.read(["user_id"])["user_id"].cast(pa.string()).unique().drop_null()
    return pa.array([], pa.string())


def _files_of(store: Store) -> Iterator[Location]:
    yield from parquet_below(store.checkins)
    for entry in store.runs.files():
        if _USERS_OF_A_RUN.fullmatch(entry.path):
            yield store.runs / entry.path
    for root in (each.root for each in destinations(store)):
        entries = []
        with suppress(OSError, ServiceError, UserError):  # Erasing there will fail, and say why.
            entries = root.files()
        yield from (root / e.path for e in entries if is_ours(e) and e.path.endswith(".parquet"))


def parquet_below(root: Location) -> list[Location]:
    return [root / entry.path for entry in root.files() if entry.path.endswith(".parquet")]
