"""MLflow as teams have it: a shared database, and experiments that someone has deleted."""

import shutil
import sqlite3
import sys
from contextlib import closing

import mlflow
import pytest

from pipelines.errors import ServiceError, UserError
from pipelines.io import locate
from pipelines.runner import run_all, run_stage
from pipelines.store.layout import Store
from pipelines.store.registry import Registry
from tests import records
from tests.made import FIRST_NIGHT, SECOND_NIGHT, SMALL_CITY, copy_of, settings_for


@pytest.fixture
def shared(night, tmp_path):
    """Settings with a database outside the store, and the model of the first night."""
    own = Registry(settings_for(tmp_path), night.store)
    shutil.copy(tmp_path / "store/mlflow/mlflow.db", tmp_path / "shared.db")
    uri = f"sqlite:///{tmp_path}/shared.db"
    return settings_for(tmp_path, {"tracking.uri": uri}), own.load(own.champion())


def test_the_weights_of_a_store_on_s3_go_into_it(shared, bucket, tmp_path, monkeypatch):
    settings, model = shared
    monkeypatch.chdir(tmp_path)
    registry = Registry(settings, Store(locate(bucket), "other", locate(bucket)))
    version = registry.register(registry.open_run("night", {}), model, records.version())
    assert type(registry.load(version)) is type(model)
    assert [entry for entry in locate(bucket).files() if entry.path.endswith("model.pt")]
    registry.delete(version)
    assert (locate(bucket).files(), list(tmp_path.glob("mlruns/**/*.pt"))) == ([], [])


def test_an_experiment_in_a_workers_mlruns_moves_on_to_the_store(shared, night, tmp_path):
    (settings, model), kept = shared, tmp_path / "store/mlflow/artifacts"
    with closing(sqlite3.connect(tmp_path / "shared.db")) as database, database:
        for table, column in {"experiments": "artifact_location", "runs": "artifact_uri"}.items():
            change = f"UPDATE {table} SET {column} = replace({column}, ?, ?)"
            database.execute(change, (kept.as_uri(), f"{tmp_path}/worker/mlruns/1"))
    shutil.move(kept, tmp_path / "elsewhere")
    registry = Registry(settings, night.store)
    with pytest.raises(UserError, match="on the worker that trained it"):
        registry.load(registry.champion())
    shutil.move(tmp_path / "elsewhere", kept)
    assert type(registry.load(registry.champion())) is type(model)

    version = registry.register(registry.open_run("night", {}), model, records.version())
    mlflow.set_tracking_uri(registry.uri)
    assert mlflow.pyfunc.load_model(f"models:/nextpoi/{version.number}")
    assert (len(list(kept.rglob("model.pt"))), list(tmp_path.glob("worker/**/*.pt"))) == (2, [])


def test_a_deleted_experiment_is_restored_and_the_run_says_so(night, tmp_path):
    registry = Registry(settings_for(tmp_path), night.store)
    mlflow.MlflowClient(registry.uri).delete_experiment(registry.experiment_id)
    trained = run_stage("train", settings_for(tmp_path), copy_of(night, "again"))
    assert trained["version"] == "1"
    assert "was deleted, and has been restored" in trained["warnings"][0]


def test_a_missing_database_driver_is_named(night, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "MySQLdb", None)
    with pytest.raises(UserError, match="needs the module MySQLdb"):
        Registry(settings_for(tmp_path, {"tracking.uri": "mysql:///mlflow"}), night.store)


@pytest.mark.slow
def test_nights_run_on_postgresql_with_no_server(spark, tmp_path, postgresql, monkeypatch):
    SMALL_CITY.write(tmp_path / "landing/city.csv")
    for as_of in (FIRST_NIGHT, SECOND_NIGHT):
        settings = settings_for(tmp_path, {"tracking.uri": postgresql, "as_of": as_of})
        run = run_all(settings)
    assert [version.number for version in Registry(settings, run.store).versions()] == ["1", "2"]

    monkeypatch.setattr("mlflow.store.db.utils.MAX_RETRY_COUNT", 1)
    wrong = settings_for(tmp_path, {"tracking.uri": postgresql.replace("a-password", "mistyped")})
    with pytest.raises(ServiceError, match="authentication failed") as refused:
        Registry(wrong, run.store)
    assert "mistyped" not in str(refused.value)


@pytest.mark.parametrize("uri", ["databricks", "databricks://team", "databricks-uc"])
def test_databricks_is_refused_and_not_blamed_on_a_server(tmp_path, monkeypatch, uri):
    monkeypatch.setattr("pipelines.store.registry.MlflowClient", lambda *_: pytest.fail("opened"))
    settings = settings_for(tmp_path, {"tracking.uri": uri})
    with pytest.raises(UserError, match="Databricks, which nextpoi cannot use"):
        Registry(settings, Store.open(settings))
