"""Read the published tables. Public; imports neither torch, Spark nor Airflow."""

import hashlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.errors import UserError
from pipelines.io.base import Location
from pipelines.io.buffers import copy_to_arrow
from pipelines.io.locations import locate
from pipelines.store.manifests import (
    DISMISSED_TABLE,
    TABLES,
    USER_TABLES,
    FileEntry,
    Manifest,
    read_latest,
)

__all__ = ["Night", "UserError", "latest"]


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


@dataclass(frozen=True)
class Night:
    """The tables of one published run. Later publications do not change what it reads."""

    root: Location
    manifest: Manifest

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

    def after(self, user_id: str, poi_id: str) -> pa.Table:
        """Where a user who has just checked in at a place goes on to, as rows of `after`.

        It is the list for that pair if there is one. Otherwise it is the sum of the user's list
        for "anywhere else" and the place's list, and has no rows if neither is known. Places
        that the user has dismissed are dropped.

        Raises:
            UserError: If the night has neither `after` nor `after_place`, or as `parts` does.
        """
        from pipelines.store.move_lookup import look_up_one  # which imports pandas

        tables = self.manifest["tables"]
        if "after" not in tables and "after_place" not in tables:
            raise UserError(
                "This night has neither `after` nor `after_place`. Add them to recommend.tables, "
                "and run the pipeline again."
            )
        after = self.read("after", user_id) if "after" in tables else None
        shared = self.read("after_place", from_poi_id=poi_id) if "after_place" in tables else None
        dismissed = self.read(DISMISSED_TABLE, user_id) if DISMISSED_TABLE in tables else None
        return look_up_one(user_id, poi_id, after, shared, dismissed)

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
        files = self._files(table)
        only = [] if poi_id is None else [("poi_id", "==", poi_id)]
        if from_poi_id is not None:
            if "from_poi_id" not in TABLES.get(table, ()):
                raise UserError(f"The table `{table}` has no column from_poi_id.")
            only.append(("from_poi_id", "==", from_poi_id))
        if user_id is not None:
            if table in TABLES and table not in USER_TABLES:
                raise UserError(f"The table `{table}` is by {TABLES[table][0]}, not by user.")
            only.append(("user_id", "==", user_id))
            likely = [
                f for f in files if f.get("first_user", "") <= user_id <= f.get("last_user", "")
            ]
            files = likely or files[:1]
        for listed in files:
            content = self._content(table, listed)
            schema = pq.read_schema(content)
            if table in TABLES and "name" not in schema.names:  # Earlier releases lack it.
                schema = schema.append(pa.field("name", pa.string()))
            yield pq.read_table(content, columns=columns, schema=schema, filters=only or None)

    def _content(self, table: str, listed: FileEntry) -> pa.Buffer:
        """A file's checked bytes. They are read at once, since `forget` may remove the file."""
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
        return copy_to_arrow(content)

    def _successor(self, table: str, file: FileEntry) -> FileEntry:
        """The file that `nextpoi forget` has put in the place of one that is gone, if it has."""
        current = read_latest(self.root)
        for entry in [current, *current.get("history", [])] if current else []:
            if entry["run_id"] == self.manifest["run_id"] and (
                night := (self.root / entry["manifest"]).read_json()
            ):
                return night["tables"][table]["files"][self._files(table).index(file)]
        return file

    def _files(self, table: str) -> list[FileEntry]:
        tables = self.manifest["tables"]
        if table not in tables:
            raise UserError(f"There is no table {table!r}. Choose one of {', '.join(tables)}.")
        return tables[table]["files"]
