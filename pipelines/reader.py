"""Read the published tables. Public; imports neither torch, Spark nor Airflow."""

import hashlib
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.errors import UserError
from pipelines.io import locate
from pipelines.io.locations import DiskLocation, Location, copy_to_arrow
from pipelines.store.manifests import (
    MOVE_TABLES,
    TABLES,
    USER_TABLES,
    FileEntry,
    Manifest,
    read_earlier,
    read_latest,
    retained,
)

if TYPE_CHECKING:
    from pipelines.store.move_lookup import Keyed

__all__ = ["Night", "UserError", "latest"]
SECONDS_UNSEEN = 1  # `after` asks an S3 server this rarely whether `forget` has removed a file.


def latest(where: str | os.PathLike[str]) -> "Night":
    """Open the night that is currently published in a folder or under an `s3://` URL.

    Raises:
        UserError: If nothing is published there, or if `latest.json` cannot be read.
    """
    root = locate(where)
    manifest = read_latest(root)
    if manifest is None:
        raise UserError(
            f"Nothing is published in {root}. Run the pipeline, or correct the location."
        )
    return Night(root, manifest)


class _Held(NamedTuple):
    """Rows in memory, the files that they are from, and when those were last seen to be there."""

    rows: "Keyed"
    paths: tuple[str, ...]
    seen: float


@dataclass(frozen=True)
class Night:
    """The tables of one published run. Later publications do not change what it reads."""

    root: Location
    manifest: Manifest
    _held: dict[str, _Held] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def as_of(self) -> datetime:
        """The time that the tables are for, in UTC."""
        return datetime.fromisoformat(self.manifest["as_of"])

    def urls(self, table: str = "next") -> list[str]:
        """The table's Parquet files, for another engine to read."""
        return [(self.root / file["path"]).url for file in self._files(table)]

    def read(
        self,
        table: str = "next",
        user_id: str | None = None,
        *,
        poi_id: str | None = None,
        from_poi_id: str | None = None,
    ) -> pa.Table:
        """Read a whole table, or only one user's or place's rows. It raises what `parts` raises."""
        return pa.concat_tables(self.parts(table, user_id, poi_id=poi_id, from_poi_id=from_poi_id))

    def after(
        self,
        user_id: str,
        poi_id: str,
        *,
        when: datetime | str | None = None,
        where: tuple[float, float] | None = None,
    ) -> pa.Table:
        """Where a user who has just checked in at a place goes on to, as rows of `after`.

        It has no rows if no list is found. The files that it reads are kept in memory.

        Args:
            when: The time of the check-in. One with no zone is in UTC.
            where: Its latitude and longitude, in degrees.

        Raises:
            UserError: If the night has no table for moves, if `when` or `where` is not valid, or
                as `parts` does.
        """
        from pipelines.store import move_lookup  # which imports pandas

        asked = move_lookup.CheckIn.of(user_id, poi_id, when, where)
        published = self.manifest["tables"]
        if not any(name in published for name in MOVE_TABLES):
            raise UserError(
                f"This night has none of {', '.join(MOVE_TABLES)}. Add them to recommend.tables, "
                "and run the pipeline again."
            )
        tables = {
            name: self._keyed(name, user_id) for name in move_lookup.KEYS if name in published
        }
        near = published["after"].get("near") if "after" in published else None
        return move_lookup.look_up([asked], tables, near).drop_columns("case")

    def parts(
        self,
        table: str = "next",
        user_id: str | None = None,
        columns: list[str] | None = None,
        *,
        poi_id: str | None = None,
        from_poi_id: str | None = None,
    ) -> Iterator[pa.Table]:
        """Read a table one file at a time, checking each file against its SHA-256.

        Args:
            user_id: Read only this user's rows. An unknown user has none.
            columns: Read only these columns.
            poi_id: Read only the rows with this `poi_id`, such as a place's list in `similar`.
            from_poi_id: Read only the lists for this place, in `after` or `after_place`.

        Raises:
            UserError: If there is no such table, if a user or an origin is given for a table that
                has none, or if a file was changed after it was published.
        """
        files = self._files(table, user_id)
        only = [] if poi_id is None else [("poi_id", "==", poi_id)]
        if from_poi_id is not None:
            if "from_poi_id" not in TABLES.get(table, ()):
                raise UserError(f"The table `{table}` has no column from_poi_id.")
            only.append(("from_poi_id", "==", from_poi_id))
        if user_id is not None:
            if table in TABLES and table not in USER_TABLES:
                raise UserError(f"The table `{table}` is by {TABLES[table][0]}, not by user.")
            only.append(("user_id", "==", user_id))
        for listed in files:
            yield _rows(table, self._content(table, listed)[1], columns, only)

    def _keyed(self, table: str, user_id: str) -> "Keyed":
        """The table in memory, or its file with this user. It is read again after a `forget`."""
        from pipelines.store.move_lookup import KEYS, Keyed

        files = self._files(table, user_id if table in USER_TABLES else None)
        key = files[0]["path"]
        held = self._held.get(key)
        unseen = 0 if isinstance(self.root, DiskLocation) else SECONDS_UNSEEN
        if held and "user_id" in KEYS[table] and time.monotonic() - held.seen >= unseen:
            is_there = all((self.root / path).stat() for path in held.paths)
            held = held._replace(seen=time.monotonic()) if is_there else None
        if held is None:
            paths, contents = zip(*(self._content(table, file) for file in files), strict=True)
            rows = Keyed(table, (_rows(table, each) for each in contents))
            held = _Held(rows, paths, time.monotonic())
        self._held[key] = held
        return held.rows

    def _content(self, table: str, listed: FileEntry) -> tuple[str, pa.Buffer]:
        """A file's path and checked bytes. They are read at once, since `forget` may remove it."""
        file = listed
        while True:
            try:
                with (self.root / file["path"]).reading() as path:
                    content = path.read_bytes()
                break
            except FileNotFoundError:
                gone = file
                file = self._successor(table, listed)
                if file in (gone, listed):
                    raise
        if hashlib.sha256(content).hexdigest() != file["sha256"]:
            raise UserError(
                f"{self.root / file['path']} was changed after it was published. "
                "Run the pipeline again, or `nextpoi rollback`."
            )
        return file["path"], copy_to_arrow(content)

    def _successor(self, table: str, file: FileEntry) -> FileEntry:
        """The file that `nextpoi forget` has put in the place of one that is gone, if it has."""
        for entry in retained(read_latest(self.root)):
            if entry["run_id"] == self.manifest["run_id"] and (
                night := read_earlier(self.root, entry)
            ):
                return night["tables"][table]["files"][self._files(table).index(file)]
        return file

    def _files(self, table: str, user_id: str | None = None) -> list[FileEntry]:
        """All of a table's files, or those that may have a user, of which there is at least one."""
        tables = self.manifest["tables"]
        if table not in tables:
            raise UserError(f"There is no table {table!r}. Choose one of {', '.join(tables)}.")
        files = tables[table]["files"]
        if user_id is None:
            return files
        likely = [f for f in files if f.get("first_user", "") <= user_id <= f.get("last_user", "")]
        return likely or files[:1]


def _rows(
    table: str,
    content: pa.Buffer,
    columns: list[str] | None = None,
    only: list[tuple[str, str, str]] | None = None,
) -> pa.Table:
    schema = pq.read_schema(content)
    if table in TABLES and "name" not in schema.names:  # Earlier releases lack it.
        schema = schema.append(pa.field("name", pa.string()))
    return pq.read_table(content, columns=columns, schema=schema, filters=only or None)
