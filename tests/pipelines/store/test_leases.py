"""Taking turns on a store."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from types import SimpleNamespace

import pytest

from pipelines.errors import LeaseLost
from pipelines.io import locate
from pipelines.runner import run_stage
from pipelines.stages.ingest import stage as ingest_stage
from pipelines.store import leases
from pipelines.store.layout import Run
from pipelines.store.leases import STALE_SECONDS, lease
from pipelines.store.ledger import list_dumps
from pipelines.store.registry import Registry
from tests.made import SMALL_CITY, settings_for


@pytest.mark.parametrize("on_s3", [False, True])
@pytest.mark.lengthy
def test_two_holders_never_overlap(request, tmp_path, on_s3):
    store, events = locate(request.getfixturevalue("bucket") if on_s3 else tmp_path), []

    def hold(kind):
        with lease(store, kind):
            events.append("in")
            time.sleep(0.1)
            events.append("out")

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(hold, ["champion", "forget", "champion"]))
    assert (events, store.files()) == (["in", "out"] * 3, [])


def test_the_leases_of_killed_and_silent_holders_are_removed(tmp_path):
    program = "import os, sys; from pipelines.io import locate; "
    program += "from pipelines.store.leases import lease; "
    program += "(held := lease(locate(sys.argv[1]), 'forget')).__enter__(); os._exit(0)"
    subprocess.run([sys.executable, "-c", program, tmp_path], check=True)
    (silent := tmp_path / "leases/stage-elsewhere-1-x").touch()
    os.utime(silent, (time.time() - STALE_SECONDS - 5,) * 2)
    assert len(list(silent.parent.iterdir())) == 2
    with lease(locate(tmp_path), "forget"):
        assert len(list(silent.parent.iterdir())) == 1


def test_two_runs_that_start_together_take_a_dump_in_once(tmp_path):
    SMALL_CITY.write(tmp_path / "landing/city.csv")
    settings = settings_for(tmp_path)
    runs = [Run.open(settings) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        summaries = pool.map(lambda run: run_stage("ingest", settings, run), runs)
    assert sorted(len(summary["dumps"]) for summary in summaries) == [0, 1]


@pytest.fixture(params=["disk", "s3"])
def store(request, tmp_path):
    return locate(request.getfixturevalue("bucket") if request.param == "s3" else tmp_path)


@pytest.fixture
def stall(monkeypatch):
    """Lets time pass on the wall clock, as a machine finds that has been asleep."""

    def for_seconds(seconds):
        later = time.time() + seconds
        monkeypatch.setattr(leases, "time", SimpleNamespace(**vars(time) | {"time": lambda: later}))

    return for_seconds


def take_for_stale(store):
    for entry in (store / "leases").files():
        (store / "leases" / entry.path).delete()


def test_a_holder_that_was_taken_for_dead_changes_nothing_more(store, stall):
    (store / "kept").write_bytes(b"before")
    version = (store / "kept").read_version()[1]
    with lease(store, "stage"):
        take_for_stale(store)
        stall(STALE_SECONDS + 1)
        for change in (
            lambda: (store / "kept").write_bytes(b"after"),
            lambda: (store / "kept").replace(b"after", version),
            (store / "kept").delete,
        ):
            with pytest.raises(LeaseLost, match="stalled"):
                change()
        assert (store / "leases").files() == []
    assert (store / "kept").read_version()[0] == b"before"


def test_a_refresh_never_makes_a_lost_lease_again(store, monkeypatch):
    monkeypatch.setattr(leases, "REFRESH_SECONDS", 0.01)
    with lease(store, "stage"), pytest.raises(LeaseLost):
        take_for_stale(store)
        for _ in range(1000):
            (store / "file").write_bytes(b"")
            assert (store / "leases").files() == []
            time.sleep(0.01)


@pytest.mark.parametrize(
    ("kind", "other", "seconds", "goes_on"),
    [
        ("stage", "forget", leases.TRUSTED_SECONDS - 10, True),
        ("stage", "forget", leases.TRUSTED_SECONDS + 1, False),
        ("stage", "champion", 3600, True),
        ("champion", "champion", 3600, False),
        ("forget", "stage", 3600, False),
    ],
)
def test_after_a_stall_a_holder_goes_on_only_if_no_rival_has_come(
    tmp_path, stall, kind, other, seconds, goes_on
):
    with lease(locate(tmp_path), kind):
        (tmp_path / f"leases/{other}-elsewhere-1-x").touch()
        stall(seconds)
        with suppress(LeaseLost):
            locate(tmp_path / "file").write_bytes(b"")
    assert (tmp_path / "file").exists() == goes_on


def test_a_lost_lease_keeps_the_champion_as_it_is(night, tmp_path, stall):
    registry = Registry(settings_for(tmp_path), night.store)
    with lease(night.store.root, "champion"), pytest.raises(LeaseLost):
        take_for_stale(night.store.root)
        stall(3600)
        registry.set_champion(None)
    assert registry.champion()


@pytest.mark.parametrize("stalls", [1, 2])
def test_a_stage_that_loses_its_lease_starts_again_once(tmp_path, monkeypatch, stall, stalls):
    SMALL_CITY.write(tmp_path / "landing/city.csv")
    settings, ingest, tries = settings_for(tmp_path), ingest_stage.ingest, []

    def stalling(settings, run):
        tries.append(run)
        if len(tries) <= stalls:
            take_for_stale(run.store.root)
            stall(3600 * len(tries))
        return ingest(settings, run)

    monkeypatch.setattr(ingest_stage, "ingest", stalling)
    run = Run.open(settings)
    with suppress(LeaseLost):
        run_stage("ingest", settings, run)
    assert len(tries) == 2
    assert [dump.status for dump in list_dumps(run.store)] == (["accepted"] if stalls == 1 else [])
    assert ("error" in run.summary["ingest"]) == (stalls == 2)
