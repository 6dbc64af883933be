"""Readers see whole nights, whatever happens to a publishing run."""

import errno
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import mlflow
import pandas as pd
import pytest
import requests

from models.data.geography import geohash
from pipelines.config.settings import RetentionSettings
from pipelines.errors import ServiceError, UserError
from pipelines.io import locate
from pipelines.operations.rollback import rollback
from pipelines.reader import latest
from pipelines.runner import run_stage
from pipelines.stages.publish import stage as publishing
from pipelines.stages.publish.retention import sweep
from pipelines.store.ledger import withdraw
from pipelines.store.registry import Registry
from tests.made import (
    after_the_grace_period,
    another_night,
    copy_of,
    promote_and_publish,
    read_frame,
    settings_for,
    with_own_model,
)
from tests.readers import polling
from tests.servers import http_server


@pytest.fixture(params=["folder", "s3"])
def night_in(request, night, tmp_path):
    """The first night, published to a folder or to S3."""
    where = request.getfixturevalue("bucket") if request.param == "s3" else tmp_path / "out"
    run = replace(night, store=replace(night.store, published=locate(where)))
    publish(run)
    return run


def publish(run, **changes):
    return run_stage("publish", settings_for(run.store.root.path.parent, changes), run)


def on_day(night, day):
    return copy_of(night, f"day-{day}", as_of=f"2024-06-{day:02}T00:00:00Z")


def current(run):
    return latest(run.store.published.url).manifest


def test_racing_runs_leave_the_latest_night_whole_and_lose_no_history(night_in):
    runs = [on_day(night_in, day) for day in (1, 4, 2, 3)]
    with polling(night_in.store.published.url), ThreadPoolExecutor(4) as pool:
        results = list(pool.map(publish, runs))
    won = {run.id for run, result in zip(runs, results, strict=True) if result["published"]}
    assert current(night_in)["run_id"] == "day-4"
    assert {night["run_id"] for night in current(night_in)["history"]} == won - {"day-4"} | {
        night_in.id
    }


def test_a_write_that_lost_the_race_changes_nothing(night_in):
    location = night_in.store.published / "latest.json"
    _, version = location.read_version()
    publish(on_day(night_in, 2))
    assert not location.replace(b"stale", version)
    assert not location.replace(b"stale", None)
    assert current(night_in)["run_id"] == "day-2"


def test_a_late_run_and_a_repeated_one_change_nothing(night_in):
    newer = on_day(night_in, 2)
    publish(newer)
    before = current(night_in)
    assert "later night" in publish(on_day(night_in, 1))["warnings"][0]
    assert publish(newer)["published"]
    assert current(night_in) == before


@pytest.mark.parametrize("fault", ["error", "lost connection", "garbled"])
def test_a_fault_after_the_first_upload_leaves_the_previous_night(
    night, bucket, s3_endpoint, monkeypatch, fault
):
    night, puts = replace(night, store=replace(night.store, published=locate(bucket))), []
    publish(night)

    def relay(request):
        is_upload = request.command == "PUT" and request.path.endswith(".parquet")
        if is_upload:
            puts.append(request.path)
        is_hit = is_upload and len(puts) > 1
        if is_hit and fault == "lost connection":
            request.rfile.read(100)
            return None
        body = request.body()
        if is_hit and fault == "error":
            return 503, {}, b"<Error><Code>SlowDown</Code></Error>"
        headers = {
            k: v
            for k, v in request.headers.items()
            if not k.lower().startswith(("x-amz-checksum", "expect"))
        }
        reply = requests.request(
            request.command,
            s3_endpoint + request.path,
            data=body[::-1] if is_hit else body,
            headers=headers,
        )
        return reply.status_code, {"ETag": reply.headers.get("ETag", "")}, reply.content

    run = on_day(night, 1)
    with http_server(relay) as url, monkeypatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", url)
        with pytest.raises(ServiceError):
            publish(run)
    assert len(puts) > 1
    assert current(night)["run_id"] == night.id
    with polling(bucket):
        publish(run)
    assert current(night)["run_id"] == run.id


def test_a_full_disk_is_named_and_leaves_nothing_half_written(night, monkeypatch):
    def fill(source, draft):
        draft.write_bytes(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    run = on_day(night, 1)
    with polling(night.store.published.url):
        with monkeypatch.context() as patch, pytest.raises(OSError):
            patch.setattr(publishing.shutil, "copyfile", fill)
            publish(run)
        assert "The disk is full" in run.summary["publish"]["error"]
        assert not list(night.store.published.path.glob("2024-06-01/**/*.*"))
        assert publish(run)["published"]


def test_retention_keeps_what_is_current_just_replaced_or_not_ours(night_in, monkeypatch):
    root, limits = night_in.store.published, RetentionSettings(nights=1, runs=1)
    abandoned, foreign = (
        root / "2024-01-01/x/next/part-0-0123456789ab.parquet",
        root / "2024-01-01/x/notes.txt",
    )
    for location in (abandoned, foreign):
        location.write_bytes(b"x")
    for day in (1, 2):
        before = {entry.path for entry in night_in.store.root.files() + root.files()}
        publish(on_day(night_in, day), **{"retention.nights": 1, "retention.runs": 1})
        assert before <= {entry.path for entry in night_in.store.root.files() + root.files()}
    assert len(current(night_in)["history"]) == 2

    after_the_grace_period(monkeypatch)
    publish(on_day(night_in, 3), **{"retention.nights": 1, "retention.runs": 1})
    assert {entry.path.split("/")[1] for entry in root.files() if "/" in entry.path} == {
        "day-2",
        "day-3",
        "x",
    }
    assert (abandoned.stat(), foreign.stat().size) == (None, 1)
    assert os.listdir(night_in.store.runs.path) == ["day-3"]
    left = root.files(), night_in.store.root.files()
    sweep(night_in.store, limits)
    assert (root.files(), night_in.store.root.files()) == left


def test_rolling_back_twice_goes_two_nights_back_and_checks_the_files(night, tmp_path):
    settings = settings_for(tmp_path)
    for day in (1, 2):
        publish(on_day(night, day))
    assert [rollback(settings)["run_id"] for _ in range(2)] == ["day-1", night.id]
    with pytest.raises(UserError, match="no such earlier night"):
        rollback(settings)
    assert rollback(settings, "2024-06-02")["run_id"] == "day-2"
    next(night.store.published.path.glob("2024-06-01/*/next/*")).write_bytes(b"damaged")
    with pytest.raises(UserError, match="missing or changed"):
        rollback(settings, "day-1")


def test_the_reader_loads_no_heavy_library(night):
    program = "import sys, json; from pipelines.reader import latest; "
    program += "latest(sys.argv[1]).read(); print(json.dumps([*sys.modules]))"
    loaded = json.loads(
        subprocess.check_output([sys.executable, "-c", program, night.store.published.url])
    )
    assert not {"torch", "pyspark", "airflow", "mlflow"} & set(loaded)


def test_a_conditional_write_whose_answer_was_lost_counts_as_written(
    bucket, s3_endpoint, monkeypatch
):
    statuses = []

    def relay(request):
        headers = {k: v for k, v in request.headers.items() if k.lower() != "expect"}
        url = s3_endpoint + request.path
        reply = requests.request(request.command, url, data=request.body(), headers=headers)
        statuses.append(reply.status_code)
        answer = reply.status_code, {"ETag": reply.headers.get("ETag", "")}, reply.content
        return answer if len(statuses) > 1 else None

    with http_server(relay) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        monkeypatch.setenv("AWS_MAX_ATTEMPTS", "2")
        assert (locate(bucket) / "latest.json").replace(b"ours", None)
        assert not (locate(bucket) / "latest.json").replace(b"theirs", None)
    assert statuses[:2] == [200, 412]


def test_nights_that_race_leave_the_latest_with_its_own_model_as_champion(night, tmp_path):
    settings = settings_for(tmp_path)
    registry = Registry(settings, night.store)
    runs = [with_own_model(another_night(night, day, ["next"]), registry) for day in (3, 1, 4, 2)]

    finish = partial(promote_and_publish, settings)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(finish, runs))
    assert current(night)["run_id"] == "day-4"
    assert registry.champion().number == current(night)["model"]["version"] == "4"

    # A night that is served by an older model is not overtaken by a backfill's newer one.
    publish(another_night(night, 9, ["next"]))
    backfill = with_own_model(another_night(night, 8, ["next"]), registry)
    assert finish(backfill)["promote"]["decision"] == "late"
    assert registry.champion().number == current(night)["model"]["version"] == "1"


def test_a_rollback_that_was_cut_short_is_completed_and_not_repeated(night, tmp_path, monkeypatch):
    settings = settings_for(tmp_path)
    registry = Registry(settings, night.store)
    for day in (1, 2):
        promote_and_publish(settings, with_own_model(another_night(night, day, ["next"]), registry))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Registry, "set_champion", lambda *_: 1 / 0)
        rollback(settings)
    assert (current(night)["run_id"], registry.champion().number) == ("day-1", "3")
    for to in (None, "day-1"):
        assert rollback(settings, to) == current(night)
        assert (current(night)["run_id"], registry.champion().number) == ("day-1", "2")


def test_a_rollback_leaves_out_what_may_not_be_listed_today(night, tmp_path):
    rows = latest(night.store.published.url).read().to_pandas()
    (bot, *_, user), closed = rows["user_id"].unique(), rows["poi_id"].mode()[0]
    dismissed = rows.query("user_id == @user and poi_id != @closed")["poi_id"].iloc[0]
    files = {
        "prepare.bots": bot,
        "recommend.closed_places": closed,
        "recommend.dismissed": f"user_id,poi_id\n{user},{dismissed}",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    publish(another_night(night, 1, ["next"]))
    rollback(settings_for(tmp_path, {name: str(tmp_path / name) for name in files}))
    restored = latest(night.store.published.url)
    wanted = rows.query("user_id != @bot and poi_id != @closed")
    wanted = wanted.query("user_id != @user or poi_id != @dismissed")
    assert restored.read()["poi_id"].to_pylist() == wanted["poi_id"].tolist()
    similar = restored.read("similar").to_pandas()
    assert len(similar) and closed not in {*similar["poi_id"], *similar["similar_poi_id"]}


def test_a_rollback_and_the_champions_predict_hide_what_has_become_sensitive(night, tmp_path):
    raw, before = read_frame(night.store.checkins), latest(night.store.published.url)
    raw = raw[raw["timestamp"] < night.as_of]
    visited = set(zip(raw["user_id"], raw["poi_id"], strict=True))
    visitors = raw.groupby("poi_id")["user_id"].nunique()
    private = {*raw.query("category == 'Park'")["poi_id"], *visitors.index[visitors < 6]}
    history, move = read_frame(night.prepared / "history"), ["from_poi_id", "poi_id"]
    history["from_poi_id"] = history.sort_values("position").groupby("user_id")["poi_id"].shift()
    people = history.query("gap_hours <= 6").groupby(move)["user_id"].nunique()
    public = read_frame(night.prepared / "pois").set_index("poi_id").drop(list(private))
    public = public[public["category"] != "Home"]
    cells = geohash(public["latitude"].to_numpy(), public["longitude"].to_numpy(), 7)

    def is_exposed(rows):
        exposed = rows.filter(like="poi_id").isin(private)
        for column in exposed if "user_id" in rows else []:
            exposed[column] &= ~pd.MultiIndex.from_frame(rows[["user_id", column]]).isin(visited)
        if "from_poi_id" in rows:
            is_common = pd.MultiIndex.from_frame(rows[move]).isin(people.index[people >= 6])
            exposed["move"] = (rows["reason"] == "people often go there next") & ~is_common
        if "area" in rows and "by_hour" in rows:
            exposed["area"] = ~rows["area"].isin([c[:n] for c in cells for n in range(8)])
        return exposed.any(axis=1)

    tables = {name: before.read(name).to_pandas() for name in before.manifest["tables"]}
    publish(another_night(night, 1, ["next"]))
    stricter = {"recommend.sensitive_categories": "Home,Park", "recommend.min_visitors": 6}
    rollback(settings := settings_for(tmp_path, stricter))
    for name, rows in tables.items():
        restored = latest(night.store.published.url).read(name).to_pandas()
        wanted = rows[~is_exposed(rows)].reset_index(drop=True)
        assert len(wanted) < len(rows)
        pd.testing.assert_frame_equal(restored.drop(columns="rank"), wanted.drop(columns="rank"))

    mlflow.set_tracking_uri(Registry(settings, night.store).uri)
    champion = mlflow.pyfunc.load_model("models:/nextpoi@champion")
    lists = champion.predict(read_frame(night.prepared / "history"))
    assert not is_exposed(lists).any() and lists["poi_id"].isin(private).any()


def test_a_rollback_does_not_restore_a_model_that_knew_someone_who_has_opted_out(night, tmp_path):
    (tmp_path / "out").write_text("user-00007\n")
    publish(another_night(night, 1, ["next"]))
    settings = settings_for(tmp_path, {"prepare.opted_out": str(tmp_path / "out")})
    assert rollback(settings)["run_id"] == night.id
    assert Registry(settings, night.store).champion() is None


def test_a_rollback_does_not_publish_empty_tables_for_lack_of_check_ins(night, tmp_path):
    publish(another_night(night, 1, ["next"]))
    withdraw(night.store, "city.csv")
    with pytest.raises(UserError, match="The store has no check-ins"):
        rollback(settings_for(tmp_path))
    assert current(night)["run_id"] == "day-1"
