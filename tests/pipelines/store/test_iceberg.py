"""The catalog beside `latest.json`, as Polars reads it."""

import time
from dataclasses import replace

import boto3
import pandas as pd
import polars as pl
import pytest
from pyiceberg.utils.config import Config

from infra.processes import free_ports
from infra.seaweedfs import catalogues_off, weed
from infra.storage import s3_server, s3_variables
from pipelines.errors import ServiceError, UserError
from pipelines.io.locations import locate
from pipelines.operations.forget.erase import forget
from pipelines.operations.rollback import rollback
from pipelines.reader import latest
from pipelines.runner import run_stage
from pipelines.store.iceberg.catalog import open_catalog
from tests.made import another_night, needs_s3_server, settings_for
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
    if "publish" in changes:  # `forget` does not reach a place that was published to before.
        night.store.published.delete()
    first, second = site.publish(1), site.publish(2)
    assert not first.equals(second)
    pd.testing.assert_frame_equal(site.select(), second)
    pd.testing.assert_frame_equal(site.select("similar"), site.rows("similar"))
    pd.testing.assert_frame_equal(site.select(tag="night-2024-06-01"), first)
    registered = [task.file.file_path for task in site.table().scan().plan_files()]
    assert registered == latest(site.root.url).urls()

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

    monkeypatch.setattr("pipelines.stages.publish.retention._cutoff", lambda _: time.time() + 5)
    for day in (3, 4, 5):
        site.publish(day, ["next"])
    assert [each.summary["nextpoi.run_id"] for each in site.table().snapshots()] == [
        f"day-{day}" for day in (3, 4, 5)
    ]
    assert len(site.select(tag="night-2024-06-03")) and site.select("similar").empty
    assert len(site.table().current_snapshot().manifests(site.table().io)) == 1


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
