"""With `retention.whole_runs`, older runs keep their reports and lose their copies of the data."""

import pytest

from pipelines.errors import UserError
from pipelines.lookup import RunIndex
from pipelines.operations.forget.erase import forget
from pipelines.operations.rollback import rollback
from pipelines.runner import run_stage
from pipelines.store.layout import REPORTS_ONLY
from tests.made import FIRST_NIGHT, after_the_grace_period, copy_of, settings_for
from tests.traces import files_with


@pytest.fixture
def no_grace(monkeypatch):
    after_the_grace_period(monkeypatch)


def publish_days(night, folder, days, whole_runs):
    runs = [copy_of(night, f"day-{day}", as_of=f"2024-06-{day:02}T00:00:00Z") for day in days]
    for day, run in zip(days, runs, strict=True):
        run.save({**run.summary, "started": f"2999-01-{day:02}T00:00:00Z"})
    for run in runs:
        run_stage("publish", settings_for(folder), run)
    run_stage("publish", settings_for(folder, {"retention.whole_runs": whole_runs}), runs[-1])
    return runs


def contents(run):
    return {entry.path.partition("/")[0] for entry in run.folder.files()}


def test_the_newest_runs_stay_whole_and_the_others_keep_their_reports(night, tmp_path, no_grace):
    before = contents(night)
    runs = publish_days(night, tmp_path, [1, 2, 3], whole_runs=2)
    reports = before - {"prepared", "holdout", "tables"} | {REPORTS_ONLY}
    assert {"quality.html", "recommendations.html", "data_docs"} < reports
    assert [contents(run) for run in (night, *runs)] == [reports, reports, before, before]
    with pytest.raises(UserError, match="Only this run's reports were kept"):
        RunIndex.of(night.store.root, night.folder)
    assert rollback(settings_for(tmp_path), "day-1")["run_id"] == "day-1"


def test_a_run_that_was_written_to_within_the_grace_period_stays_whole(night, tmp_path):
    before = contents(night)
    publish_days(night, tmp_path, [1], whole_runs=1)
    assert contents(night) == before


def test_the_run_of_the_current_night_stays_whole_however_old(night, tmp_path, no_grace):
    late = copy_of(night, "late", as_of="2024-05-01T00:00:00Z")
    late.save({**late.summary, "started": "2999-01-01T00:00:00Z"})
    run_stage("publish", settings_for(tmp_path, {"retention.whole_runs": 1}), late)
    assert "prepared" in contents(night)


def test_a_task_of_such_a_run_starts_it_again_from_prepare(night, tmp_path):
    fingerprint = night.summary["prepare"]["fingerprint"]
    night.keep_only_reports()
    run_stage("validate", settings_for(tmp_path, {"as_of": FIRST_NIGHT}), night)
    assert not night.has_only_reports
    assert night.summary["prepare"]["fingerprint"] == fingerprint


def test_forget_reaches_such_a_run_even_if_retention_was_killed(night, tmp_path):
    user = "user-00001"
    (night.folder / REPORTS_ONLY).write_bytes(b"")
    (night.prepared / "users").delete()
    assert files_with([user], night.folder.path)
    forget(settings_for(tmp_path, {"retention.forget_wait_seconds": 0}), [user])
    assert not files_with([user], night.folder.path)
    assert (night.folder / "profile.json").read_json()["map"] == []
    assert "quality.html" in contents(night)
