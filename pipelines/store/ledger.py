"""The record of every dump that the store has seen, in `raw/dumps/`.

A record is written after the dump's rows, and later stages read only recorded dumps.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal

import pyarrow.parquet as pq
from pydantic import BaseModel, Field, field_validator

from pipelines.errors import UserError, is_expected
from pipelines.io.locations import unless_damaged
from pipelines.store.formats import FORMAT, check_format, now
from pipelines.store.layout import Store

ID_DIGITS = 20
Guesses = dict[str, str | bool | float | list[str]]  # values of settings, by dotted key


class Doubt(BaseModel):
    """One thing that keeps a dump from being read.

    `guesses` are the settings that probably mend it, and `options` others that may be needed.
    """

    text: str
    guesses: Guesses = {}
    options: Guesses = {}


class Dump(BaseModel):
    """The record of one unpacked input file, identified by its content.

    The counts are of rows, and `read` is always `accepted` plus `rejected`. `reasons` counts the
    rejected rows by reason, and `examples` shows a few of each. `detected` describes the layout
    that the file was read with.
    """

    format: int = FORMAT
    id: str  # the start of the SHA-256 of the unpacked content
    file: str
    status: Literal["accepted", "refused", "withdrawn"] = "accepted"
    error: str | None = None
    doubts: list[Doubt] = []  # the parts of `error`, if settings can mend it
    header: list[str] = []  # the columns' names, if it is refused
    run_id: str | None = None
    ingested: str = Field(default_factory=now)
    read: int = 0
    accepted: int = 0
    rejected: int = 0
    without_location: int = 0
    reasons: dict[str, int] = {}
    examples: dict[str, list[dict[str, Any]]] = {}
    detected: dict[str, Any] = {}
    warnings: list[str] = []
    # The settings of reading that were not at their defaults. None if the record does not say.
    read_with: dict[str, Any] | None = None
    rereads: int = 0  # how often its rows have been replaced

    @field_validator("read_with")
    @classmethod
    def _without_places(cls, settings: dict[str, Any] | None) -> dict[str, Any] | None:
        """For earlier releases, the file of places decided a dump's rows too."""
        of_places = ("file of places", "ingest.poi_columns.")
        return settings and {k: v for k, v in settings.items() if not k.startswith(of_places)}

    @property
    def facts_from_places(self) -> list[str]:
        """The columns of its rows that are empty, or else copied from a file of places."""
        own = {role.removeprefix("end_") for role in self.detected.get("columns", {})}
        own |= {"latitude", "longitude"} if own & {"lat_lon", "lon_lat"} else set()
        facts = ("latitude", "longitude", "category", "name", "description")
        return [name for name in facts if name not in own and "places" in self.detected]

    @property
    def allowed_id_cleaning(self) -> bool:
        """Whether it was read by a release that cleans ids, without `ingest.ids_as_written`."""
        return self.read_with is not None and "ingest.ids_as_written" not in self.read_with

    def refused(self, cause: str, doubts: Sequence[Doubt] = ()) -> "Dump":
        """A copy of this record that is marked as refused for this cause."""
        return self.model_copy(update={"status": "refused", "error": cause, "doubts": list(doubts)})


def list_dumps(store: Store) -> list[Dump]:
    """The record of every dump, whatever its status, oldest first."""
    records = [store.dumps / e.path for e in store.dumps.files() if e.path.endswith(".json")]
    dumps = [Dump(**check_format(found, at)) for at in records if (found := at.read_json())]
    return sorted(dumps, key=lambda dump: dump.ingested)


def record(store: Store, dump: Dump) -> None:
    (store.dumps / f"{dump.id}.json").write_json(dump.model_dump())


def withdraw(store: Store, name: str) -> Dump:
    """Remove a dump's rows from the store, and stop later runs from reading its file again.

    Args:
        name: The dump's file name, or at least the first four characters of its id.

    Raises:
        UserError: If `name` does not match exactly one dump.
    """
    dump = _find(store, name).model_copy(update={"status": "withdrawn"})
    record(store, dump)
    remove_rows(store, dump)
    return dump


def readmit(store: Store, name: str) -> Dump:
    """Delete the record of a withdrawn or refused dump, so that ingest reads its file again.

    Raises:
        UserError: If `name` does not match exactly one dump, or that dump is accepted.
    """
    dump = _find(store, name)
    if dump.status == "accepted":
        raise UserError(f"{dump.file} is in the store. To read it anew, withdraw it first.")
    remove_rows(store, dump)
    (store.dumps / f"{dump.id}.json").delete()
    return dump


def remove_rows(store: Store, dump: Dump) -> None:
    for folder in (store.checkins, store.rejected):
        (folder / f"{dump.id}.parquet").delete()


@contextmanager
def naming_damaged_files(store: Store) -> Iterator[None]:
    """Turn an obscure error into a UserError with the way back, if a raw file is damaged."""
    try:
        yield
    except Exception as error:
        if isinstance(error, FileNotFoundError) or not is_expected(error):
            _check_raw_files(store)
        raise


def _check_raw_files(store: Store) -> None:
    for dump in (each for each in list_dumps(store) if each.status == "accepted"):
        file = store.checkins / f"{dump.id}.parquet"
        with unless_damaged(), file.opening() as opened:
            pq.read_metadata(opened)
            continue
        raise UserError(
            f"{file} is gone or damaged. Restore it from a backup. Or run `nextpoi dumps withdraw "
            f"{dump.id}` and `nextpoi dumps readmit {dump.id}`, and ingest {dump.file} again."
        )


def _find(store: Store, name: str) -> Dump:
    found = [
        dump
        for dump in list_dumps(store)
        if (len(name) >= 4 and dump.id.startswith(name)) or f"/{dump.file}".endswith(f"/{name}")
    ]
    if len(found) != 1:
        raise UserError(f"{name!r} names {len(found)} dumps. Give an id from `nextpoi dumps list`.")
    return found[0]
