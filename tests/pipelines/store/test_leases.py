"""Taking turns on a store."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from pipelines.io.locations import locate
from pipelines.runner import run_stage
from pipelines.store.layout import Run
from pipelines.store.leases import STALE_SECONDS, lease
from tests.made import SMALL_CITY, settings_for


@pytest.mark.parametrize("on_s3", [False, True])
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
    program = "import os, sys; from pipelines.io.locations import locate; "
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
    assert sorted(summary["new_dumps"] for summary in summaries) == [0, 1]
