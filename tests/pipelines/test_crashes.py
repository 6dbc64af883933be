"""kill -9 in the middle of a stage, and two runs on one store."""

import json
import os
import signal
import subprocess
import sys
import textwrap

import pytest

from infra.components import stop
from pipelines.reader import latest
from pipelines.runner import run_all
from pipelines.store.summaries import STAGES
from tests.made import NEXTPOI, QUICK_FLAGS, SMALL_CITY, read_frame, settings_for
from tests.readers import polling

# The process dies just before its nth commit of a file whose path holds the given words.
DYING = textwrap.dedent("""
    import os, pathlib, signal, sys
    from pipelines.cli import main
    words, left, commit = sys.argv[1], [int(sys.argv[2])], pathlib.Path.replace
    def replace(draft, target):
        left[0] -= words in str(target)
        if not left[0]:
            os.killpg(0, signal.SIGKILL)
        return commit(draft, target)
    pathlib.Path.replace = replace
    main(sys.argv[3:])
""")
# A run saves its summary as each stage begins and ends, so the 2nth save is the nth stage's end.
DEATHS = {
    "ingest": ("raw/dumps", 1),
    "prepare": ("summary.json", 4),
    "validate": ("data_docs", 2),
    "train": ("checkpoints", 2),
    "promote": ("summary.json", 10),
    "recommend": ("tables", 2),
    "publish": ("recommendations/", 2),
    "report": ("quality.html", 1),
}
assert list(DEATHS) == list(STAGES)


def second_dump(folder):
    city = type(SMALL_CITY)(users=80, pois=240, checkins=500, days=5)
    city.write(folder / "landing/second.csv")
    return {
        tuple(row.values())[:3] for each in (SMALL_CITY, city) for row in each.table().to_pylist()
    }


def arguments(folder):
    return ["run", f"--input={folder}/landing", f"--store={folder}/store", *QUICK_FLAGS]


@pytest.mark.slow
@pytest.mark.parametrize("stage", DEATHS)
def test_after_a_kill_a_plain_run_succeeds(night, tmp_path, capfd, stage):
    distinct = second_dump(tmp_path)
    with polling(night.store.published.url):
        command = [sys.executable, "-c", DYING, *map(str, DEATHS[stage]), *arguments(tmp_path)]
        assert subprocess.run(command, start_new_session=True).returncode == -signal.SIGKILL
        assert capfd.readouterr().err.rpartition(": started")[0].endswith(stage)
        assert (latest(night.store.published.url).manifest["run_id"] == night.id) == (
            stage != "report"
        )
        run = run_all(settings_for(tmp_path))
    assert latest(night.store.published.url).manifest["run_id"] == run.id
    assert len(read_frame(run.store.checkins)) == SMALL_CITY.checkins + 500
    assert run.summary["prepare"]["distinct_checkins"] == len(distinct)
    assert ("resumed after epoch 1" in capfd.readouterr().err) == (stage == "train")


@pytest.mark.slow
def test_two_runs_on_one_store(night, tmp_path):
    second_dump(tmp_path)
    command = [NEXTPOI, *arguments(tmp_path), "--json"]
    with polling(night.store.published.url):
        runs = [subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ) for _ in range(2)]
        try:
            summaries = [json.loads(run.communicate(timeout=900)[0]) for run in runs]
        finally:
            for run in runs:
                stop(run)
    assert [summary["status"] for summary in summaries] == ["succeeded"] * 2
    assert latest(night.store.published.url).manifest["run_id"] in [s["run_id"] for s in summaries]
    assert len(read_frame(night.store.checkins)) == SMALL_CITY.checkins + 500
