"""Looking for users in stored Parquet, and erasing their raw rows and their dumps' records.

A request must say which ids it means, since `7` and `7.0` may be one person or two.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipelines.errors import ServiceError, UserError
from pipelines.io.ids import FLOAT, clean_id
from pipelines.io.locations import Location, unless_damaged
from pipelines.stages.publish.retention import is_ours
from pipelines.store.erasures import Erasures, destinations
from pipelines.store.layout import Store
from pipelines.store.ledger import Dump, list_dumps, record
from pipelines.store.manifests import drop_rows

_USERS_OF_A_RUN = re.compile(r"[^/]+/prepared/users/part-[^/]+")
# Ids that ingest cleans, and those such as 1.5, beside which it cleans none.
_SIGN_OF_NO_CLEANING = rf'^(?:{FLOAT}|=".*"|\d*\.\d+)$'
_OF_REJECTED = ["user_id", "text", "file"]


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


@dataclass(frozen=True)
class Stored:
    """An id as a dump has it in the store, and whether ingest cleaned that dump's ids."""

    user_id: str
    was_cleaned: bool


def spellings_of(store: Store, named: list[str], as_written: bool) -> dict[str, set[str]]:
    """For each named id, the ids to erase and to keep out.

    Args:
        as_written: The setting `ingest.ids_as_written`. Each id then means only itself.

    Raises:
        UserError: If the store has another spelling of an id, which could be another person.
    """
    if as_written:
        return {user_id: {user_id} for user_id in named}
    stored = _stored_spellings(store, set(map(_meant, named)))
    all_named = set(named)
    for user_id in named:
        _refuse_if_ambiguous(user_id, stored[_meant(user_id)], all_named)
    return {user_id: {user_id, _meant(user_id)} for user_id in named}


def _refuse_if_ambiguous(user_id: str, stored: set[Stored], named: set[str]) -> None:
    # If ingest has cleaned every dump that has this person, it has made one id of all spellings.
    if all(each.was_cleaned for each in stored):
        return
    if others := sorted({each.user_id for each in stored} - named):
        raise UserError(
            f"{user_id!r} was named, and the store has {' and '.join(map(repr, others))}, which "
            "could be the same person or another. Nothing was changed. If they are one person, "
            "name every spelling. To erase only the ids that you name, add "
            "--set ingest.ids_as_written=true."
        )


def _stored_spellings(store: Store, wanted: set[str]) -> dict[str, set[Stored]]:
    """The ids in the raw rows that clean to each of the wanted ones."""
    found = defaultdict[str, set[Stored]](set)
    plain = pa.array(wanted, pa.string())
    for dump in list_dumps(store):
        for folder in (store.checkins, store.rejected):
            ids = user_ids_in(folder / f"{dump.id}.parquet")
            is_odd = pc.match_substring_regex(ids, _SIGN_OF_NO_CLEANING)
            was_cleaned = dump.allowed_id_cleaning and not pc.any(is_odd).as_py()
            for user_id in ids.filter(pc.or_(is_odd, pc.is_in(ids, plain))).to_pylist():
                found[_meant(user_id)].add(Stored(user_id, was_cleaned))
    return found


def _meant(user_id: str) -> str:
    return clean_id(user_id) or user_id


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
    is_theirs = _their_rejects(rejected.read_parquet(), erasures)
    return 2 * is_theirs.sum() < len(is_theirs)
