"""Reaching MLflow: the address of its server or database, and a client that respects leases."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import quote

from filelock import FileLock
from mlflow import MlflowClient

from pipelines.config.settings import TrackingSettings
from pipelines.errors import UserError
from pipelines.io.base import Location, before_change
from pipelines.io.disk import DiskLocation
from pipelines.store.formats import with_driver
from pipelines.store.layout import Store

_DATABRICKS = re.compile(
    r"databricks|https?://[^/]*\.(databricks\.com|azuredatabricks\.net)([:/]|$)", re.IGNORECASE
)


class GuardedClient:
    """MLflow's client. Any call that changes a model or a version first confirms the lease.

    Runs and their metrics are one process's own, so those calls do not.
    """

    def __init__(self, uri: str) -> None:
        self._client = MlflowClient(uri, uri)

    def __getattr__(self, method: str) -> Any:
        if "model" in method and not method.startswith(("get_", "search_")):
            before_change()
        return getattr(self._client, method)


def tracking_uri(settings: TrackingSettings, store: Store) -> str:
    """The address that the settings name, or else that of the store's own database."""
    return named_uri(settings, store.root) or _own_database(Path(store.root.url, "mlflow"))


def named_uri(settings: TrackingSettings, store: Location) -> str | None:
    """The address that the settings name, if any.

    Raises:
        UserError: If it names Databricks, or a store on S3 names none.
    """
    uri = settings.uri.get_secret_value() if settings.uri else ""
    if _DATABRICKS.match(uri):
        raise UserError(
            "tracking.uri names Databricks, which nextpoi cannot use. Its registries need "
            "other names for models and experiments, and the workspace's has no aliases. Name "
            "an MLflow server or a database, or unset tracking.uri."
        )
    if not uri and not isinstance(store, DiskLocation):
        raise UserError(
            "SQLite cannot live on S3. Set tracking.uri to an MLflow server or database."
        )
    return with_driver(uri) or None


def _own_database(folder: Path) -> str:
    """The URI of the SQLite file in this folder of the store."""
    folder.mkdir(exist_ok=True)
    database = folder / "mlflow.db"
    artifacts = (folder / "artifacts").as_uri()
    with FileLock(folder / ".lock"):
        if not database.exists():
            # Built aside: MLflow cannot go on from a schema that a crash left half made.
            with DiskLocation(str(database)).writing() as draft:
                MlflowClient(f"sqlite:///{quote(str(draft))}").search_experiments()
        try:
            _follow_a_move(database, artifacts)
        except sqlite3.DatabaseError as error:
            if not re.search("malformed|not a database|no such table", str(error)):
                raise
            raise UserError(
                f"{database} is damaged ({error}). Restore it from a backup, or delete {folder}: "
                "the next run then trains anew."
            ) from None
    return f"sqlite:///{quote(str(database))}"


def _follow_a_move(database: Path, artifacts: str) -> None:
    """Rewrite the absolute paths in MLflow's database after the store has been moved."""
    columns = [
        ("experiments", "artifact_location"),
        ("runs", "artifact_uri"),
        ("model_versions", "source"),
        ("model_versions", "storage_location"),
    ]
    ours = "SELECT artifact_location AS at FROM experiments WHERE at LIKE '%/mlflow/artifacts'"
    with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        for old in {row[0] for row in connection.execute(ours)} - {artifacts}:
            for table, column in columns:
                change = f"UPDATE {table} SET {column} = replace({column}, ?, ?)"
                connection.execute(change, (old, artifacts))
