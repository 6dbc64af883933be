"""The record of every dump that the store has seen, in `raw/dumps/`.

A record is written after the dump's rows, and later stages read only recorded dumps.
"""

from typing import Any, Literal

from pydantic import BaseModel, Field

from pipelines.errors import UserError
from pipelines.store.formats import FORMAT, check_format, now
from pipelines.store.layout import Store


class Dump(BaseModel):
    """One plain file's content. `read` is always `accepted` plus `rejected`."""

    format: int = FORMAT
    id: str  # the start of the SHA-256 of the unpacked content
    file: str
    status: Literal["accepted", "refused", "withdrawn"] = "accepted"
    error: str | None = None
    run_id: str | None = None
    ingested: str = Field(default_factory=now)
    read: int = 0
    accepted: int = 0
    rejected: int = 0
    without_location: int = 0
    reasons: dict[str, int] = {}
    examples: dict[str, list[dict[str, Any]]] = {}
    detected: dict[str, Any] = {}

    def refused(self, cause: str) -> "Dump":
        return self.model_copy(update={"status": "refused", "error": cause})


def list_dumps(store: Store) -> list[Dump]:
    """Oldest first."""
    records = [store.dumps / e.path for e in store.dumps.files() if e.path.endswith(".json")]
    dumps = [Dump(**check_format(found, at)) for at in records if (found := at.read_json())]
    return sorted(dumps, key=lambda dump: dump.ingested)


def record(store: Store, dump: Dump) -> None:
    (store.dumps / f"{dump.id}.json").write_json(dump.model_dump())


def withdraw(store: Store, name: str) -> Dump:
    """Take a dump's rows out of the store, and keep them out while its file is still around."""
    dump = _find(store, name).model_copy(update={"status": "withdrawn"})
    record(store, dump)
    _remove_rows(store, dump)
    return dump


def readmit(store: Store, name: str) -> Dump:
    """Forget a withdrawn dump, so that the next ingest reads its file anew."""
    dump = _find(store, name)
    if dump.status == "accepted":
        raise UserError(f"{dump.file} is in the store. To read it anew, withdraw it first.")
    _remove_rows(store, dump)
    (store.dumps / f"{dump.id}.json").delete()
    return dump


def _remove_rows(store: Store, dump: Dump) -> None:
    for folder in (store.checkins, store.rejected):
        (folder / f"{dump.id}.parquet").delete()


def _find(store: Store, name: str) -> Dump:
    found = [
        dump
        for dump in list_dumps(store)
        if (len(name) >= 4 and dump.id.startswith(name)) or f"/{dump.file}".endswith(f"/{name}")
    ]
    if len(found) != 1:
        raise UserError(f"{name!r} names {len(found)} dumps. Give an id from `nextpoi dumps list`.")
    return found[0]
