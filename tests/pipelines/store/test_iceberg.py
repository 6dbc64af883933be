"""The catalog beside `latest.json`, as Polars reads it."""

from dataclasses import replace

import boto3
import pandas as pd
import polars as pl
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.exceptions import ForbiddenError
from pyiceberg.io.pyarrow import PyArrowFileIO
from pyiceberg.utils.config import Config

from infra.components import free_ports
from infra.storage import catalogues_off, s3_server, s3_variables, weed
from pipelines.errors import ServiceError, UserError
from pipelines.io import locate
from pipelines.operations.forget.erase import forget
from pipelines.operations.rollback import rollback
from pipelines.reader import latest
from pipelines.runner import run_stage
from pipelines.store.iceberg.catalog import open_catalog
from tests.made import (
    FIRST_NIGHT,
    after_the_grace_period,
    another_night,
    needs_s3_server,
    read_frame,
    settings_for,
)
from tests.traces import files_with


class Published:
    def __init__(self, night, folder, **changes):
        given = {"iceberg.uri": f"sqlite:///{folder}/new/catalog.db", **changes}
        self.settings = settings_for(folder, {"retention.forget_wait_seconds": 0, **given})
        self.root = locate(changes.get("publish", night.store.published.url))
        self.night = replace(night, store=replace(night.store, published=self.root))

    def publish(self, day, tables=("next", "similar")):
        run_stage("publish", self.settings, another_night(self.night, day, tables))
        return self.rows()

    def rows(self, name="next"):
        return latest(self.root.url).read(name).to_pandas()

    def table(self, name="next"):
        return open_catalog(self.settings.iceberg, self.root).load_table(f"nextpoi.{name}")

    def select(self, name="next", tag=None):
        table = self.table(name)
        snapshot = tag and table.snapshot_by_name(tag).snapshot_id
        return pl.scan_iceberg(table, snapshot_id=snapshot).collect().to_pandas()


def check_nights_rollback_forget_and_retention(night, tmp_path, monkeypatch, **changes):
    site = Published(night, tmp_path, **{"retention.nights": 2, **changes})
    run_stage("publish", site.settings, site.night)
    first, second = site.publish(1), site.publish(2)
    assert not first.equals(second)
    pd.testing.assert_frame_equal(site.select(), second)
    pd.testing.assert_frame_equal(site.select("similar"), site.rows("similar"))
    pd.testing.assert_frame_equal(site.select(tag="night-2024-06-01"), first)
    registered = [task.file.file_path for task in site.table().scan().plan_files()]
    assert [url.removeprefix("file://") for url in registered] == latest(site.root.url).urls()
    *_, before, tonight = site.table().snapshots()
    assert tonight.parent_snapshot_id == before.snapshot_id
    assert tonight.summary.operation.value == "overwrite"
    totals = [tonight.summary[f"{kind}-records"] for kind in ("deleted", "added", "total")]
    assert totals == [str(len(first)), str(len(second)), str(len(second))]
    paths = [site.table().metadata_location, tonight.manifest_list, *registered]
    assert all(path.startswith(("file:///", "s3://")) for path in paths)

    with pytest.raises(UserError, match=r"iceberg\.uri"):
        rollback(settings_for(tmp_path, {"publish": site.root.url}))
    rollback(site.settings)
    pd.testing.assert_frame_equal(site.select(), first)
    assert set(site.table().refs()) == {"main", "night-2024-05-20", "night-2024-06-01"}

    gone = first["user_id"].min()
    forget(site.settings, [gone])
    table = site.table()
    assert len(table.snapshots()) == 3
    for snapshot in table.snapshots():
        assert (
            gone
            not in pl.scan_iceberg(table, snapshot_id=snapshot.snapshot_id).collect()["user_id"]
        )
    pd.testing.assert_frame_equal(site.select(), site.rows())
    assert files_with([gone], tmp_path / "store") == []

    after_the_grace_period(monkeypatch)
    for day in (3, 4, 5):
        site.publish(day, ["next"])
    assert [each.summary["nextpoi.run_id"] for each in site.table().snapshots()] == [
        f"day-{day}" for day in (3, 4, 5)
    ]
    assert len(site.select(tag="night-2024-06-03")) and site.select("similar").empty
    # One lists the files that came, and one those that went.
    assert len(site.table().current_snapshot().manifests(site.table().io)) == 2


def test_an_sqlite_catalog_follows_the_nights(night, tmp_path, monkeypatch):
    check_nights_rollback_forget_and_retention(night, tmp_path, monkeypatch)
    assert len(list(tmp_path.glob("store/recommendations/iceberg/*/next/metadata/snap-*"))) == 3


def test_a_failure_between_the_two_commits_is_mended_by_the_retry(
    night, tmp_path, bucket, monkeypatch
):
    site = Published(night, tmp_path, publish=bucket)
    first = site.publish(1, ["next"])
    run = another_night(site.night, 2, ["next"])
    with monkeypatch.context() as patch, pytest.raises(ServiceError, match="has not followed"):
        patch.setattr("pyiceberg.catalog.sql.SqlCatalog.commit_table", lambda *_: 1 / 0)
        run_stage("publish", site.settings, run)
    pd.testing.assert_frame_equal(site.select(), first)
    for _ in range(2):
        run_stage("publish", site.settings, run)
    pd.testing.assert_frame_equal(site.select(), site.rows())
    assert (len(site.table().snapshots()), site.rows().equals(first)) == (2, False)


def test_another_stores_tables_are_left_alone(night, tmp_path):
    site = Published(night, tmp_path)
    first = site.publish(1, ["next"])
    other = replace(night.store, id="other", published=locate(tmp_path / "other"))
    with pytest.raises(UserError, match="another store"):
        run_stage("publish", site.settings, another_night(replace(night, store=other), 2, ["next"]))
    pd.testing.assert_frame_equal(site.select(), first)


def refuse(*_, **__):
    raise ForbiddenError("This role may not do that.")


def test_a_role_that_may_not_make_a_namespace_uses_the_admins(night, tmp_path, monkeypatch):
    site = Published(night, tmp_path)
    open_catalog(site.settings.iceberg, site.root).create_namespace("nextpoi")
    monkeypatch.setattr(SqlCatalog, "create_namespace", refuse)
    rows = site.publish(1)
    pd.testing.assert_frame_equal(site.select(), rows)


def test_keys_that_reach_only_the_tables_own_location_are_enough(night, tmp_path, monkeypatch):
    site, new_input = Published(night, tmp_path), PyArrowFileIO.new_input

    def vended(io, url):
        return new_input(io, url) if "/iceberg/" in url else refuse()

    with monkeypatch.context() as patch:
        patch.setattr(PyArrowFileIO, "new_input", vended)
        site.publish(1)
        rows = site.publish(2)
    pd.testing.assert_frame_equal(site.select(), rows)


@pytest.mark.parametrize("pattern", ["next/*.parquet", "manifest-*.json"])
def test_a_damaged_earlier_night_stops_neither_the_catalog_nor_an_erasure(night, tmp_path, pattern):
    site = Published(night, tmp_path, **{"retention.models": 5})
    (file,) = (site.root.path / f"2024-05-20/{night.id}").glob(pattern)
    run_stage("publish", settings_for(tmp_path), another_night(night, 1, ["next"]))
    file.write_bytes(file.read_bytes()[:-20])
    summary = run_stage("publish", site.settings, another_night(night, 2, ["next"]))
    assert [FIRST_NIGHT in warning for warning in summary["warnings"]] == [True]
    assert set(site.table().refs()) == {"main", "night-2024-06-01", "night-2024-06-02"}
    forget(site.settings, ["user-00007"])
    assert not file.exists()
    pd.testing.assert_frame_equal(site.select(), site.rows())


def test_with_the_catalog_down_all_else_expires_and_is_erased(night, tmp_path, monkeypatch):
    site = Published(night, tmp_path, **{"retention.raw_days": 30, "retention.nights": 1})
    first, raw_rows = site.publish(1), len(read_frame(night.store.checkins))
    with monkeypatch.context() as patch:
        patch.setattr(SqlCatalog, "load_table", refuse)
        after_the_grace_period(patch)
        for day in (2, 3):
            with pytest.raises(ServiceError, match="has not followed"):
                site.publish(day)
        assert len(read_frame(night.store.checkins)) < raw_rows
        with pytest.raises(ServiceError, match=r"NOT FINISHED.*\n- the tables in "):
            forget(site.settings, ["user-00007"])
    pd.testing.assert_frame_equal(site.select(), first)
    assert files_with(["user-00007"], tmp_path / "store/raw", tmp_path / "store/runs") == []
    summary = run_stage("publish", site.settings, another_night(night, 4, ["next"]))
    assert "An erasure has not finished" in summary["warnings"][0]
    forget(site.settings, ["user-00007"])
    assert files_with(["user-00007"], tmp_path / "store") == []


@pytest.mark.parametrize("name", ["a b%20é", "what?#1"])
def test_a_folder_may_have_any_name(night, tmp_path, name):
    site = Published(night, tmp_path, publish=str(tmp_path / name))
    site.publish(1)
    rows = site.publish(2)
    pd.testing.assert_frame_equal(site.table().scan().to_pandas(), rows)


@pytest.mark.slow
def test_glue_follows_the_nights(night, tmp_path, monkeypatch, bucket):
    changes = {"publish": bucket, "iceberg.uri": "glue"}
    check_nights_rollback_forget_and_retention(night, tmp_path, monkeypatch, **changes)


@pytest.mark.slow
def test_a_postgresql_catalog_follows_the_nights(night, tmp_path, monkeypatch, postgresql):
    changes = {"iceberg.uri": postgresql}
    check_nights_rollback_forget_and_retention(night, tmp_path, monkeypatch, **changes)


@pytest.mark.slow
@needs_s3_server
def test_a_rest_catalog_follows_the_nights(night, tmp_path, monkeypatch):
    port, rest = free_ports(2)
    flags = [*catalogues_off(weed()), f"-s3.port.iceberg={rest}"]
    monkeypatch.setattr("infra.storage.catalogues_off", lambda _: flags)
    signed = {"SIGV4_ENABLED": "true", "SIGNING_NAME": "s3", "SIGNING_REGION": "us-east-1"}
    own = {"PREFIX": "lake", **{f"REST__{name}": value for name, value in signed.items()}}
    variables = {f"PYICEBERG_CATALOG__NEXTPOI__{name}": value for name, value in own.items()}
    for name, value in (variables | s3_variables(port, "a-key", "a-secret")).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr("pyiceberg.catalog._ENV_CONFIG", Config())  # It is read on import.
    changes = {"iceberg.uri": f"http://127.0.0.1:{rest}", "iceberg.warehouse": "s3://lake/"}
    with s3_server(tmp_path / "server", port, "a-key", "a-secret"):
        boto3.Session().client("s3tables").create_table_bucket(name="lake")
        check_nights_rollback_forget_and_retention(
            night, tmp_path, monkeypatch, publish="s3://nextpoi/tables", **changes
        )


def test_forget_finds_the_catalogs_tables_and_removes_one_snapshot_at_a_time(
    night, tmp_path, monkeypatch
):
    """REST servers up to Iceberg 1.8 take no more."""
    commit = SqlCatalog.commit_table

    def strict(catalog, table, requirements, updates):
        assert all(len(getattr(each, "snapshot_ids", [0])) == 1 for each in updates)
        return commit(catalog, table, requirements, updates)

    monkeypatch.setattr(SqlCatalog, "commit_table", strict)
    site = Published(night, tmp_path, publish=str(tmp_path / "public"))
    for day in (1, 2, 3):
        site.publish(day)
    with pytest.raises(UserError, match=r"Set iceberg\.uri"):
        forget(settings_for(tmp_path), ["user-00007"])
    forget(site.settings.model_copy(update={"publish": None}), ["user-00007"])
    assert len(site.table().snapshots()) == 3
    pd.testing.assert_frame_equal(site.select(), site.rows())
    assert files_with(["user-00007"], tmp_path / "public", tmp_path / "store") == []
