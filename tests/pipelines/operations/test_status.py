"""`nextpoi status`, and what else a terminal shows of a night."""

import io
import json
import os
import re
import time

import pytest

from pipelines import terminal
from pipelines.cli import main
from pipelines.cli.printing import closing_words
from pipelines.reader import latest
from pipelines.store.formats import now
from pipelines.store.layout import Run
from tests.made import FIRST_NIGHT

ANY_AGE = "--max-age=1e6"


@pytest.fixture
def command(tmp_path, capsys):
    def run(*words):
        code = main([*words, f"--store={tmp_path}/store"])
        output = capsys.readouterr()
        return code, output.out + output.err * ("--json" not in words)

    return run


def test_without_a_store_it_fails_and_makes_none(tmp_path, command):
    code, text = command("status", "--prometheus")
    assert (code, list(tmp_path.iterdir())) == (1, [])
    assert "nextpoi_stale 1.0" in text and "Nothing is published" in text


def test_it_shows_the_night_and_fails_once_that_is_stale(night, command):
    code, text = command("status", ANY_AGE)
    assert code == 0 and f"As of {FIRST_NIGHT}" in text
    assert re.search(r"next +1,\d+ +model +\w.* held-out cases", text)
    assert re.search(rf"{night.id} .* succeeded", text)
    code, text = command("status")
    assert code == 1 and re.search(r"stale: they are for \d+ years ago", text)

    found = json.loads(command("status", "--json")[1])
    lines = command("status", "--prometheus", ANY_AGE)[1].splitlines()
    gauges = dict(line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
    assert all(re.fullmatch(r'nextpoi_\w+(\{\w+="[\w ]+"\})?', name) for name in gauges)
    ratio = found["over_counting"]["next"]["ratio"]
    assert float(gauges['nextpoi_over_counting_ratio{table="next"}']) == ratio
    rows = len(latest(night.store.published.url).read("after"))
    assert float(gauges['nextpoi_table_rows{table="after"}']) == rows


def test_a_failed_or_killed_last_night_fails_it_and_a_running_one_does_not(night, command):
    def status_after(name, stages, hours_ago=0, **more):
        run, done = Run(night.store, name), night.summary
        run.save(run.summary | {key: done[key] for key in stages} | {"started": now(), **more})
        os.utime(run.folder.path / "summary.json", (time.time() - 3600 * hours_ago,) * 2)
        return command("status", ANY_AGE)

    assert status_after("by-hand", ["ingest"], 9, status="running")[0] == 0
    assert status_after("a", ["ingest", "prepare"], status="running")[0] == 0
    code, text = status_after("a", ["ingest", "prepare"], 9, status="running")
    assert code == 1 and "failed at validate: It did not finish" in text
    code, text = status_after("b", [], status="failed", ingest={"error": "No dump."})
    assert code == 1 and "failed at ingest: No dump." in text


def test_the_closing_words_repeat_every_stages_warnings(night):
    summary = night.summary
    summary["ingest"]["warnings"], summary["train"]["warnings"] = ["One."], ["Two."]
    night.save(summary)
    assert re.search(r"warnings:\n- One\.\n(.*\n)*- Two\.", closing_words(night, False))


def test_show_has_popular_and_gives_slots_in_local_time(night, command):
    popular = latest(night.store.published.url).read("popular").to_pandas()
    place = popular.query("area != 'all'").iloc[0]
    where = f"{place['latitude']},{place['longitude']}"
    assert "--table popular" in command("show", "newcomer")[1]
    for words, area in [
        (["newcomer"], "all"),
        ([place["area"]], place["area"]),
        (["--where", where], place["area"]),
    ]:
        rows = json.loads(command("show", *words, "--table=popular", "--json")[1])
        assert {row["area"] for row in rows} == {area}
    text = command("show", "user-00007", "--table=by_time")[1]
    slots = set(re.findall(r"2024-05-2\d (\d\d:\d\d) (\w+)", text))
    assert slots == {(f"{hour:02}:00", "JST") for hour in (0, 6, 12, 18)}


@pytest.mark.parametrize("is_terminal", [True, False])
def test_only_a_terminal_gets_the_progress_of_sparks_tasks(spark, monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr(terminal, "SECONDS", 0.05)
    with terminal.showing_progress("prepare"):
        spark.sparkContext.parallelize([0.5] * 3, 3).map(time.sleep).collect()
    lines = re.findall(r"prepare: \d\d:\d\d, Spark's step \d+, \d/3 tasks", screen.getvalue())
    assert bool(lines) == bool(screen.getvalue()) == is_terminal
