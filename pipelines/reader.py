"""Read the published tables. Public; imports neither torch, Spark nor Airflow."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.errors import UserError
from pipelines.io.base import Location
from pipelines.io.disk import sha256_of
from pipelines.io.locations import locate
from pipelines.store.manifests import TABLES, USER_TABLES, Manifest, read_latest

__all__ = ["Night", "UserError", "latest"]


def latest(where: str | os.PathLike[str]) -> "Night":
    """The night that is published now in a folder or under an `s3://` URL."""
    root = locate(where)
    manifest = read_latest(root)
    if manifest is None:
        raise UserError(
            f"Nothing is published in {root}. Run the pipeline, or correct the location."
        )
    return Night(root, manifest)


@dataclass(frozen=True)
class Night:
    """One night's tables. It stays that night, whatever is published meanwhile."""

    root: Location
    manifest: Manifest

    @property
    def as_of(self) -> datetime:
        return datetime.fromisoformat(self.manifest["as_of"])

    def urls(self, table: str = "next") -> list[str]:
        """The table's Parquet files, for another engine to read."""
        return [(self.root / file["path"]).url for file in self._files(table)]

    def read(self, table: str = "next", user_id: str | None = None) -> pa.Table:
        """The whole table, or one user's rows."""
        return pa.concat_tables(self.parts(table, user_id))

    def parts(
        self, table: str = "next", user_id: str | None = None, columns: list[str] | None = None
    ) -> Iterator[pa.Table]:
        """The table file by file, each checked against its SHA-256."""
        files, only = self._files(table), None
        if user_id is not None:
            if table in TABLES and table not in USER_TABLES:
                raise UserError(f"The table `{table}` is by {TABLES[table][0]}, not by user.")
            only = [("user_id", "==", user_id)]
            likely = [
                f for f in files if f.get("first_user", "") <= user_id <= f.get("last_user", "")
            ]
            files = likely or files[:1]
        for file in files:
            with (self.root / file["path"]).reading() as path:
                if sha256_of(path) != file["sha256"]:
                    raise UserError(
                        f"{self.root / file['path']} was changed after it was published. "
                        "Run the pipeline again, or `nextpoi rollback`."
                    )
                yield pq.read_table(path, columns=columns, filters=only, partitioning=None)

    def _files(self, table: str) -> list[Manifest]:
        tables = self.manifest["tables"]
        if table not in tables:
            raise UserError(f"There is no table {table!r}. Choose one of {', '.join(tables)}.")
        return tables[table]["files"]
