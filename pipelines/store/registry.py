"""Reaching MLflow, and its tracking runs, model versions and champion alias."""

import logging
import os
import re
import sqlite3
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib import resources
from importlib.metadata import version as installed
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import Metric, Param
from mlflow.exceptions import MlflowException
from mlflow.models import ModelSignature
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from mlflow.types import ParamSchema, ParamSpec
from sqlalchemy.exc import SQLAlchemyError

from pipelines.config.loading import flatten
from pipelines.config.settings import Settings, TrackingSettings
from pipelines.errors import ServiceError, UserError, redact
from pipelines.io import locate
from pipelines.io.locations import DiskLocation, Location, before_change
from pipelines.store.formats import digest, with_driver
from pipelines.store.layout import Store
from pipelines.store.lineage import (
    FINGERPRINT,
    Lineage,
    Standing,
    file_tag,
    from_tags,
    standing_tags,
    to_tags,
)

_DATABRICKS = re.compile(
    r"databricks|https?://[^/]*\.(databricks\.com|azuredatabricks\.net)([:/]|$)", re.IGNORECASE
)
if TYPE_CHECKING:  # It loads PyTorch, which a stage that only reads records should not wait for.
    from models.catalog import Model

CHAMPION = "champion"
_WEIGHTS = "model/artifacts/model.pt"
# The packages that `pipelines.serving` imports.
_SERVING_NEEDS = (
    "filelock lightgbm numba numpy pandas pyarrow pydantic pydantic-settings scipy torch"
)
_ABSENT = ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")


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


@dataclass(frozen=True)
class Version:
    """One version of the registered model, with the id of its MLflow run and its tags."""

    number: str
    run_id: str
    tags: dict[str, str]

    @cached_property
    def lineage(self) -> Lineage:
        """What the tags record."""
        return from_tags(self.number, self.tags)


class Registry:
    """One store's MLflow experiment and registered model, which share a name.

    Its methods raise a ServiceError when MLflow fails. `warnings` says what opening it has mended.

    Args:
        restore: Whether to restore the experiment if it was deleted. Only a new run needs it.
    """

    def __init__(self, settings: Settings, store: Store, restore: bool = True) -> None:
        # MLflow would otherwise wait minutes for a server that is down.
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "3")
        os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
        for name in ("mlflow", "alembic"):
            logging.getLogger(name).setLevel(logging.ERROR)
        warnings.filterwarnings("ignore", ".*An input example was not provided")
        self.name = settings.tracking.model or "nextpoi"
        self._ui_url = settings.tracking.ui_url
        self.warnings: list[str] = []
        self.uri = tracking_uri(settings.tracking, store)
        # A server keeps the weights itself. With a bare database, they go into the store.
        is_server = self.uri.startswith(("http", "arn:"))
        self._artifacts = None if is_server else store.root / "mlflow/artifacts"
        with self._explaining_errors():
            self._client = GuardedClient(self.uri)
            experiment = self._experiment(store)
            # Two stores on one server must never serve each other's champion.
            if not settings.tracking.model and experiment.tags.get("store") != store.id:
                self.name += f"-{store.id}"
                experiment = self._experiment(store)
            if restore and experiment.lifecycle_stage == "deleted":  # Its name stays taken.
                self._client.restore_experiment(experiment.experiment_id)
                self.warnings.append(
                    f"The MLflow experiment {self.name} was deleted, and has been restored. To "
                    "start afresh, set tracking.model to another name."
                )
        self.experiment_id = experiment.experiment_id

    def open_run(self, name: str, parameters: Mapping[str, Any]) -> str:
        """Start an MLflow run and return its id. Unfinished runs of that name are marked killed."""
        with self._explaining_errors():
            for run in self._client.search_runs([self.experiment_id], "status = 'RUNNING'"):
                if run.info.run_name == name:
                    self._client.set_terminated(run.info.run_id, "KILLED")
            run_id = self._client.create_run(self.experiment_id, run_name=name).info.run_id
            values = [Param(key, redact(str(value))[:500]) for key, value in flatten(parameters)]
            self._client.log_batch(run_id, params=values)
        return run_id

    def page_of(self, run_id: str) -> str | None:
        """The run's address in MLflow's UI, if there is a server. It holds no credentials."""
        server = re.sub(r"//[^/]*@", "//", self._ui_url or self.uri).rstrip("/")
        page = f"{server}/#/experiments/{self.experiment_id}/runs/{run_id}"
        return page if server.startswith(("http://", "https://")) else None

    def log(self, run_id: str, figures: Mapping[str, Any], step: int = 0) -> None:
        """Log every number in a nested mapping as a metric, under its dotted key."""
        metrics = [
            Metric(key.replace("@", "_at_"), value, int(time.time() * 1000), step)
            for key, value in flatten(figures)
            if isinstance(value, int | float)
        ]
        with self._explaining_errors():
            self._client.log_batch(run_id, metrics=metrics)

    def close_run(self, run_id: str, status: str = "FINISHED") -> None:
        with self._explaining_errors():
            self._client.set_terminated(run_id, status)

    def register(self, run_id: str, model: "Model", lineage: Lineage) -> Version:
        """Save the model as an artifact of the MLflow run, and register it as a new version."""
        import mlflow.pyfunc

        from models import catalog

        with tempfile.TemporaryDirectory() as folder, self._explaining_errors():
            catalog.save(model, Path(folder, "model.pt"))
            mlflow.pyfunc.save_model(
                f"{folder}/model",
                python_model=str(resources.files("pipelines") / "mlflow_model.py"),
                artifacts={"weights": f"{folder}/model.pt"},
                signature=ModelSignature(params=ParamSchema([ParamSpec("as_of", "string", "")])),
                pip_requirements=_requirements(),
            )
            home = self._homes(run_id)[0]
            get_artifact_repository(home, self.uri).log_artifacts(f"{folder}/model", "model")
            with _unless("RESOURCE_ALREADY_EXISTS"):
                self._client.create_registered_model(self.name)
            tags = to_tags(lineage)
            created = self._client.create_model_version(self.name, f"{home}/model", run_id, tags)
            return _version(created)

    def version(self, number: str) -> Version | None:
        with self._explaining_errors(), _unless(*_ABSENT):
            return _version(self._client.get_model_version(self.name, number))
        return None

    def all_trained_on(self, fingerprint: str) -> list[Version]:
        """The versions that were trained with this digest of data and settings, newest first."""
        wanted = f"name = '{self.name}' and tag.{FINGERPRINT} = '{fingerprint}'"
        with self._explaining_errors():
            found = map(_version, self._client.search_model_versions(wanted))
        return sorted(found, key=lambda version: -int(version.number))

    def versions(self) -> list[Version]:
        """Every version, oldest first."""
        found: list[Version] = []
        token = None
        with self._explaining_errors():
            while True:
                page = self._client.search_model_versions(f"name = '{self.name}'", page_token=token)
                found += map(_version, page)
                if not (token := page.token):
                    return sorted(found, key=lambda version: int(version.number))

    def delete(self, version: Version) -> None:
        """Delete a version and its weights. Its run keeps its settings and metrics."""
        before_change()  # The weights go first, and not through the client.
        with self._explaining_errors():
            with _unless(*_ABSENT):
                for home in self._homes(version.run_id):
                    get_artifact_repository(home, self.uri).delete_artifacts("model")
            self._client.delete_model_version(self.name, version.number)

    def champion(self) -> Version | None:
        """The version that has the champion alias, if there is one."""
        with self._explaining_errors(), _unless(*_ABSENT):
            return _version(self._client.get_model_version_by_alias(self.name, CHAMPION))
        return None

    def set_champion(self, version: Version | None) -> None:
        """Move the champion alias to this version. None removes the alias."""
        with self._explaining_errors():
            if version:
                self._client.set_registered_model_alias(self.name, CHAMPION, version.number)
            elif self.champion():
                self._client.delete_registered_model_alias(self.name, CHAMPION)

    def set_standing(self, number: str, standing: Standing) -> None:
        """Record what has been decided about a version, if it is still there."""
        if version := self.version(number):
            for key, value in standing_tags(standing).items():
                if version.tags.get(key) != value:
                    self.tag(version, key, value)

    def tag(self, version: Version, key: str, value: str) -> None:
        with self._explaining_errors():
            self._client.set_model_version_tag(self.name, version.number, key, value)

    def load(self, version: Version) -> "Model":
        """Load a version's model. Only weights are fetched, so no code from MLflow is run."""
        from models import catalog

        with tempfile.TemporaryDirectory() as folder, self._explaining_errors():
            repository = get_artifact_repository(self._home_of(version), self.uri)
            return catalog.load(Path(repository.download_artifacts(_WEIGHTS, folder)))

    def put_beside_weights(self, version: Version, name: str, content: str) -> None:
        """Write a file that is loaded with the version's weights, unless it is there already."""
        key = file_tag(name)
        stamp = digest(content)
        if version.tags.get(key) != stamp:
            before_change()
            with tempfile.TemporaryDirectory() as folder, self._explaining_errors():
                Path(folder, name).write_text(content, "utf-8")
                repository = get_artifact_repository(self._home_of(version), self.uri)
                repository.log_artifacts(folder, _WEIGHTS.rpartition("/")[0])
            self.tag(version, key, stamp)

    def _home_of(self, version: Version) -> str:
        """The URI under which the version's model is."""
        homes = self._homes(version.run_id)
        if len(homes) == 1:
            return homes[0]
        for home in homes:
            if (locate(unquote(home)) / _WEIGHTS).stat():
                return home
        raise UserError(
            f"The weights of version {version.number} are in {homes[1]}, on the worker that "
            f"trained it. Copy that folder to {homes[0]}, or train anew with "
            "train.full_every_days=0."
        )

    def _homes(self, run_id: str) -> list[str]:
        """The URIs where a run's model may be. New models go to the first.

        An experiment's location cannot be changed. If it is MLflow's default, `./mlruns` of
        whichever worker made it, then the store comes first.
        """
        given = self._client.get_run(run_id).info.artifact_uri
        if self._artifacts and re.match(r"(file:)?/(.*/)?mlruns/\d+/", given):
            return [_uri(self._artifacts / f"{run_id}/artifacts"), given]
        return [given]

    def _experiment(self, store: Store) -> Any:
        artifacts = self._artifacts and _uri(self._artifacts)
        if not self._client.get_experiment_by_name(self.name):
            with _unless("RESOURCE_ALREADY_EXISTS"):
                self._client.create_experiment(self.name, artifacts, {"store": store.id})
        return self._client.get_experiment_by_name(self.name)

    @contextmanager
    def _explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except ModuleNotFoundError as error:
            raise UserError(
                f"MLflow at {redact(self.uri)} needs the module {error.name}. Install it into "
                "nextpoi's environment."
            ) from None
        except (MlflowException, SQLAlchemyError) as error:
            raise ServiceError(
                f"MLflow at {redact(self.uri)} failed: {redact(str(error))[:300]}. "
                "Check the server and tracking.uri, then run again."
            ) from None


def _requirements() -> list[str]:
    """What a registered model needs: this release or a later one, and the libraries it ran on."""
    pinned = [f"{name}=={installed(name).partition('+')[0]}" for name in _SERVING_NEEDS.split()]
    return [f"nextpoi>={installed('nextpoi')}", *pinned]


def _uri(location: Location) -> str:
    return location.path.as_uri() if isinstance(location, DiskLocation) else location.url


def _version(found: Any) -> Version:
    return Version(str(found.version), found.run_id, dict(found.tags))


@contextmanager
def _unless(*codes: str) -> Iterator[None]:
    """Suppress the MLflow errors that have one of these codes."""
    try:
        yield
    except MlflowException as error:
        if error.error_code not in codes:
            raise
