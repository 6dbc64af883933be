"""What the stage reads, how often, and what it finds."""

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from expectations.suites import load_suites, run_suite
from pipelines.errors import UserError
from pipelines.runner import conclude, run_stage
from pipelines.spark.frames import read_raw, read_table
from pipelines.stages.validate.profile import last_of_bursts, profile
from pipelines.stages.validate.stage import with_evidence
from pipelines.store.layout import Run
from pipelines.store.ledger import withdraw
from pipelines.store.summaries import STAGES
from tests.made import (
    FIRST_NIGHT,
    HEADER,
    SECOND_NIGHT,
    SMALL_CITY,
    START,
    copy_of,
    read_frame,
    settings_for,
)

LATITUDES = "Latitudes lie within 90°"


def observed(summary, name=LATITUDES):
    return next(check["observed"] for check in summary["checks"] if check["name"] == name)


def test_every_raw_row_is_checked_also_by_the_teams_own_checks(night, tmp_path):
    (tmp_path / "landing/more.csv").write_text(f"{HEADER}late,poi-00001,{START},35.6,139.7\n")
    settings = settings_for(tmp_path, {"as_of": FIRST_NIGHT, "train.holdout_days": 0})
    run = Run.open(settings)
    for stage in ("ingest", "prepare"):
        run_stage(stage, settings, run)
    assert observed(run_stage("validate", settings, night)).startswith("0 of 5,000 rows")
    assert observed(run_stage("validate", settings, run)).startswith("0 of 5,001 rows")

    (tmp_path / "own.toml").write_text(
        '[[raw]]\nname = "Own"\ntype = "expect_table_row_count_to_be_between"\nmin_value = 1'
    )
    own = settings_for(tmp_path, {"quality.expectations": str(tmp_path / "own.toml")})
    found = observed(run_stage("validate", own, run), "Own")
    assert found.startswith(f"found {SMALL_CITY.checkins + 1:,}")


def test_a_raw_file_that_was_changed_is_checked_until_it_passes(night, tmp_path):
    settings = settings_for(tmp_path)
    run_stage("validate", settings, night)
    (file,) = night.store.checkins.path.glob("*.parquet")
    rows = pq.read_table(file)
    at = rows.column_names.index("latitude")
    pq.write_table(rows.set_column(at, "latitude", pa.repeat(91.5, len(rows))), file)
    for _ in range(2):
        with pytest.raises(UserError, match="5,000 of 5,000 rows have a latitude outside"):
            run_stage("validate", settings, night)
    assert "91.5" in (night.folder.path / "data_docs/raw.html").read_text()


@pytest.mark.parametrize(("suite", "jobs"), [("raw", 2), ("prepared", 4)])
def test_a_suite_that_passes_takes_no_job_for_each_check(spark, night, suite, jobs):
    """One job counts the rows. For `prepared`, one more counts by place, and one more sorts."""
    frames = {
        "raw": read_raw(spark, night.store, night.summary["prepare"]["dumps"]),
        "prepared": with_evidence(read_table(spark, night, "checkins")),
    }
    checks = load_suites({}, {"min_user_checkins": 10, "min_poi_checkins": 10, "k": 2})[suite]
    spark.sparkContext.setJobGroup(suite, suite)
    results, _ = run_suite(suite, checks, frames[suite])
    spark.sparkContext.setJobGroup("", "")
    assert {result.status for result in results} == {"passed"}
    assert 0 < len(spark.sparkContext.statusTracker().getJobIdsForGroup(suite)) <= jobs


def test_a_burst_is_ten_check_ins_within_five_minutes(spark):
    seconds = {
        0: [*range(9), 300],
        1: [*range(9), 301],
        2: range(9),
        3: [0, *[300] * 10],
        4: [*range(5), *range(9000, 9009)],
    }
    rows = pd.DataFrame(
        [(user, at, second) for user, some in seconds.items() for at, second in enumerate(some)],
        columns=["user_index", "position", "second"],
    )
    rows["gap_hours"] = rows.groupby("user_index")["second"].diff().fillna(0) / 3600
    rows["timestamp"] = pd.to_datetime(START + rows["second"], unit="s", utc=True)
    found = last_of_bursts(spark.createDataFrame(rows)).toPandas()["user_index"]
    assert sorted(found) == [0, 3, 3]


def test_the_shares_of_new_users_and_places_are_among_those_with_new_checkins(spark, night):
    rows = read_frame(night.prepared / "history")
    since = rows["timestamp"].quantile(0.02).floor("s")
    copy_of(night, "earlier", as_of=f"{since:%FT%TZ}")
    raw = read_raw(spark, night.store, night.summary["prepare"]["dumps"])
    figures = profile(raw, night, night.as_of)["figures"]
    for kind in ("user", "poi"):
        times = rows.groupby(f"{kind}_id")["timestamp"].agg(["min", "max"])
        is_new = times[times["max"] >= since]["min"] >= since
        assert 0 < is_new.mean() < 1
        assert figures[f"new_{kind}_share"] == pytest.approx(is_new.mean())


def test_thin_or_stale_data_notifies_once_the_store_has_published(night, tmp_path, monkeypatch):
    sent = []
    monkeypatch.setattr("pipelines.runner.notify", lambda *message: sent.append(message[2]))
    assert night.summary["validate"]["alerts"] == []
    rows = pd.read_csv(tmp_path / "landing/city.csv")
    is_thinned = (pd.to_datetime(rows["timestamp"]) >= FIRST_NIGHT) & (rows.index % 10 > 0)
    withdraw(night.store, "city.csv")
    rows[~is_thinned].to_csv(tmp_path / "landing/thin.csv", index=False)
    for as_of in (SECOND_NIGHT, None):
        settings = settings_for(tmp_path, {"as_of": as_of, "train.holdout_days": 0})
        run = Run.open(settings)
        for stage in ("ingest", "prepare", "validate"):
            run_stage(stage, settings, run)
        made = run.summary
        run.save({name: {"warnings": []} for name in STAGES} | made)
        monkeypatch.setattr("pipelines.runner.run_stage", lambda *_: {"quality": "a page"})
        assert conclude(settings, run.id) is None
    thin, stale = sent
    assert "times the usual rate" in thin and "old (the limit" not in thin
    assert "years old (the limit is 48 hours)" in stale


def test_a_damaged_raw_file_or_database_is_named_with_the_way_back(night, tmp_path):
    settings = settings_for(tmp_path)
    (raw,) = night.store.checkins.path.glob("*.parquet")
    ways = {"train": (tmp_path / "store/mlflow/mlflow.db", "delete"), "prepare": (raw, "readmit")}
    for stage, (file, way) in ways.items():
        file.write_bytes(file.read_bytes()[:20_000])
        with pytest.raises(UserError, match=f"{file.name} is .*damaged.*backup.*{way}"):
            run_stage(stage, settings, night)
