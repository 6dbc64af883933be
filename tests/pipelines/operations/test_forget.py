"""Erasing a person, and the other promises of docs/privacy.md."""

import json
import logging
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pandas as pd
import pytest
from filelock import FileLock

from pipelines.cli import main
from pipelines.errors import UserError
from pipelines.io import locate
from pipelines.io.locations import DiskLocation
from pipelines.operations.forget.erase import forget
from pipelines.operations.rollback import rollback
from pipelines.reader import latest
from pipelines.runner import run_all, run_stage
from pipelines.store.erasures import Erasures
from pipelines.store.layout import Run
from pipelines.store.leases import lease
from pipelines.store.registry import Registry
from tests import records
from tests.made import FIRST_NIGHT, HEADER, SECOND_NIGHT, copy_of, read_frame, settings_for
from tests.readers import polling
from tests.traces import files_with

PLANTED, TRACES = "zz-planted<&>", ["zz-planted", "35.912345", "139.987654"]
AT_ONCE = {"retention.forget_wait_seconds": 0}


def plant(landing):
    times = pd.date_range("2024-05-01T10:00Z", periods=300, freq="2h")
    rows = [f"{PLANTED},their-home,{each.isoformat()},35.912345,139.987654\n" for each in times]
    rows += [f"{PLANTED},their-home,never,35.912345,139.987654\n", f"{PLANTED},35.912345\n"]
    (landing / "late.csv").write_text(HEADER + "".join(rows) + "someone,p,never,1,1\n")


def others(store, table="next"):
    return latest(store.published.url).read(table).to_pandas().query("user_id != @PLANTED")


def test_a_forgotten_user_is_in_no_file_and_does_not_come_back(night, tmp_path, capsys):
    plant(tmp_path / "landing")
    settings, store = settings_for(tmp_path, AT_ONCE), night.store
    second = run_all(settings_for(tmp_path, {"as_of": SECOND_NIGHT}))
    run_stage("publish", settings, copy_of(second, "third", as_of="2024-06-01T18:00:00Z"))
    rollback(settings)
    before, raw = others(store), read_frame(store.checkins)
    assert len(files_with(TRACES, store.root.path)) > 15

    command = ["forget", PLANTED, "nobody", f"--store={store.root}", "--json"]
    assert main([*command, "--dry-run"]) == 0
    planned = json.loads(capsys.readouterr().out)
    assert len(read_frame(store.checkins)) == len(raw)
    receipt = forget(settings, [PLANTED, "nobody"])
    assert receipt["removed"] == planned["removed"]
    assert (
        receipt["found"],
        receipt["removed"]["raw rows"],
        receipt["removed"]["rejected rows"],
    ) == (1, 300, 2)
    assert files_with(TRACES, store.root.path) == []
    pd.testing.assert_frame_equal(others(store), before)
    assert read_frame(store.checkins).equals(
        raw.query("user_id != @PLANTED").reset_index(drop=True)
    )
    assert read_frame(store.rejected)["text"].tolist() == ["someone,p,never,1,1"]
    assert rollback(settings, "third")["run_id"] == "third"
    assert Registry(settings, store).champion() is None

    # The same rows come again, under their id as a folder, and in a file that is refused.
    again = tmp_path / f"landing/user_id={PLANTED}"
    again.mkdir()
    (again / "again.csv").write_text(
        (tmp_path / "landing/late.csv").read_text().partition("someone")[0]
    )
    last = run_all(settings_for(tmp_path, {"as_of": "2024-06-02T18:00:00Z"}))
    (tmp_path / "landing/odd.csv").write_text(f"who,where,when\n{PLANTED},35.912345,x\n")
    with pytest.raises(UserError, match="was refused"):
        run_all(settings)
    assert files_with([*TRACES, "their-home"], store.root.path) == []
    assert last.summary["train"]["continued_from"] is None
    assert [v.number for v in Registry(settings, store).versions()] == [
        last.summary["train"]["version"]
    ]


class Killed(BaseException):
    pass


def test_it_can_be_killed_before_any_write_and_run_again(night, tmp_path, monkeypatch):
    user = json.loads((night.folder.path / "samples.json").read_text())[0]["user_id"]
    settings, writing, allowed = settings_for(tmp_path, AT_ONCE), DiskLocation.writing, []

    def dying(location):
        if "/leases/" not in location.url and not allowed.pop():
            raise Killed
        return writing(location)

    # Each try gets one write further, so it is killed at every write in turn.
    for tries in range(100):
        allowed[:] = [False] + [True] * (1 + tries // 12)
        with monkeypatch.context() as patch:
            patch.setattr(DiskLocation, "writing", dying)
            try:
                forget(settings, [user])
                break
            except Killed:
                night_now = latest(night.store.published.url)
                assert len(night_now.read()) == night_now.manifest["tables"]["next"]["rows"]
    assert 10 < tries < 99
    assert files_with([user], night.store.root.path) == []


def test_readers_on_s3_keep_a_whole_night(night, tmp_path, bucket):
    run = replace(night, store=replace(night.store, published=locate(bucket)))
    settings = settings_for(tmp_path, {"publish": bucket, "retention.forget_wait_seconds": 2})
    run_stage("publish", settings, run)
    held, rows = latest(bucket), latest(bucket).read().to_pandas()
    with polling(bucket):
        forget(settings, ["user-00007"])
    assert (
        held.read().to_pandas().equals(rows.query("user_id != 'user-00007'").reset_index(drop=True))
    )
    assert len(locate(bucket).files()) == 2 + len(held.manifest["tables"])


@pytest.mark.slow
def test_it_waits_for_a_running_stage_and_the_night_then_starts_again(night, tmp_path, spark):
    settings = settings_for(tmp_path, {**AT_ONCE, "as_of": FIRST_NIGHT, "model.name": "counting"})
    forgetting = threading.Thread(target=forget, args=(settings, ["user-00007"]))
    with lease(night.store.root, "stage"):
        forgetting.start()
        time.sleep(1)
        assert not Erasures.read(night.store.root).hashes
    forgetting.join()
    assert run_stage("publish", settings, night)["published"]
    assert night.summary["prepare"]["erasures"] == 1
    assert files_with(["user-00007"], night.store.root.path) == []


def test_derived_stores_go_and_new_ones_keep_the_user_out(night, tmp_path):
    from pipelines.experiments.workspace import Workspace

    settings = settings_for(tmp_path, AT_ONCE)
    for folder in (tmp_path / "store/study/city", Workspace.of(settings).folder.path / "night"):
        shutil.copytree(night.store.root.path / "raw", folder / "raw")
    forget(settings, ["user-00007"])
    replay = Workspace.of(settings).settings_at("night", None)
    assert run_stage("ingest", replay, Run.open(replay))["accepted"] > 4000
    assert files_with(["user-00007"], tmp_path / "store", tmp_path / "store-backtest") == []
    assert not any(
        at.path.stat().st_mode & 0o007 for at in (night.store.root, Workspace.of(settings).folder)
    )


def backtest_of(settings, night):
    """The folder of a backtest that has read the store's check-ins."""
    from pipelines.experiments.workspace import Workspace

    workspace = Workspace.of(settings)
    store = workspace.settings_at("night", None).store
    shutil.copytree(night.store.root.path / "raw", f"{store}/raw")
    return workspace.folder.path


def test_a_backtest_on_another_workers_disk_is_a_failure_until_it_is_erased_there(
    night, tmp_path, monkeypatch
):
    settings, folder = settings_for(tmp_path, AT_ONCE), tmp_path / "store-backtest"
    with monkeypatch.context() as there:
        there.setattr("socket.gethostname", lambda: "worker-2")
        theirs = backtest_of(settings, night)
    folder.rename(tmp_path / "their-disk")
    backtest_of(settings, night)  # This worker has a folder of the same path.
    for _ in range(2):
        with pytest.raises(
            UserError, match=f"(?s)NOT FINISHED.*worker-2 has backtests in {folder}"
        ):
            forget(settings, ["user-00007"])
        assert files_with(["user-00007"], tmp_path / "store", folder) == []

    shutil.rmtree(folder)
    (tmp_path / "their-disk").rename(folder)
    receipt = forget(settings, ["user-00007"])
    assert (receipt["removed"]["backtests"], theirs.exists()) == (1, False)
    assert not Erasures.read(night.store.root).is_unfinished
    assert (night.store.root / "backtests").files() == []


def test_it_reaches_every_place_that_the_store_has_published_to(night, tmp_path, monkeypatch):
    def publish(folder):
        settings = settings_for(tmp_path, {"publish": str(tmp_path / folder)})
        run_stage("publish", settings, Run.open(settings, night.id))

    publish("first")
    with monkeypatch.context() as there:
        there.setattr("socket.gethostname", lambda: "worker-2")
        publish("second")
    (tmp_path / "second").rename(tmp_path / "their-disk")
    settings = settings_for(tmp_path, AT_ONCE)
    with pytest.raises(UserError, match=r"(?s)NOT FINISHED.*second: .*worker-2"):
        forget(settings, ["user-00007"])
    assert files_with(["user-00007"], tmp_path / "store", tmp_path / "first") == []
    (tmp_path / "their-disk").rename(tmp_path / "second")
    forget(settings, ["user-00007"])
    assert files_with(["user-00007"], tmp_path / "second") == []


def test_a_running_backtest_is_waited_for_without_stopping_the_night(
    night, tmp_path, monkeypatch, caplog
):
    settings = settings_for(tmp_path, AT_ONCE)
    elsewhere = settings_for(tmp_path, {"backtest.folder": str(tmp_path / "another-folder")})
    running = backtest_of(elsewhere, night)
    caplog.set_level("INFO", "pipelines")
    monkeypatch.setattr(logging.getLogger("pipelines"), "propagate", True)
    with ThreadPoolExecutor(1) as thread, FileLock(f"{running}.lock"):
        forgetting = thread.submit(forget, settings, ["user-00007"])
        while not (forgetting.done() or "Waiting for a backtest" in caplog.text):
            time.sleep(0.05)
        assert (night.store.root / "leases").files() == []
        assert files_with(["user-00007"], night.store.root.path) == []
        assert running.exists()
    assert (forgetting.result()["removed"]["backtests"], running.exists()) == (1, False)


def test_a_short_id_is_not_found_in_a_time_or_a_longer_id():
    erasures = Erasures().adding(["12"])
    lines = ["12,p,never", '{"user": 12.0}', "12 p x", "112,p,2012-12-12 12:12:12", "u,p12,1.12"]
    assert list(map(erasures.in_line, lines)) == [True, True, True, False, False]


def test_a_rollback_honours_todays_opt_outs_and_closed_places(night, tmp_path):
    rows = latest(night.store.published.url).read().to_pandas()
    closed = rows["poi_id"].iloc[0]
    (tmp_path / "out").write_text("user-00007\n")
    (tmp_path / "closed").write_text(f"{closed}\n")
    files = {"prepare.opted_out": "out", "recommend.closed_places": "closed"}
    settings = settings_for(tmp_path, {key: str(tmp_path / name) for key, name in files.items()})
    run_stage("publish", settings, copy_of(night, "later", as_of=SECOND_NIGHT))
    rollback(settings)
    wanted = rows.query("user_id != 'user-00007' and poi_id != @closed").reset_index(drop=True)
    wanted["rank"] = (wanted.groupby("user_id").cumcount() + 1).astype("int32")
    pd.testing.assert_frame_equal(latest(night.store.published.url).read().to_pandas(), wanted)
    assert closed not in latest(night.store.published.url).read("popular")["poi_id"].to_pylist()


def test_retention_of_raw_rows_and_models_is_off_until_set_and_spares_what_is_used(night, tmp_path):
    settings = settings_for(tmp_path)
    registry, raw = Registry(settings, night.store), read_frame(night.store.checkins)
    champion = registry.champion()
    for name in "ab":
        registry.register(registry.open_run(name, {}), registry.load(champion), records.version())
    run_stage("publish", settings, night)
    assert (len(registry.versions()), len(read_frame(night.store.checkins))) == (3, len(raw))
    run_stage(
        "publish", settings_for(tmp_path, {"retention.models": 1, "retention.raw_days": 10}), night
    )
    assert [version.number for version in registry.versions()] == ["1", "3"]
    assert len(list(tmp_path.rglob("model.pt"))) == 2
    assert len(read_frame(night.store.checkins)) == (raw["timestamp"] >= "2024-05-10T18:00Z").sum()
