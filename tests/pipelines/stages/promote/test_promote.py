"""The gate on real nights. Its rules alone are in `test_gate.py` and `test_decision.py`."""

from datetime import datetime

import numpy as np
import pytest

from models.data.queries import Kind
from models.fitting import NightlyData
from models.recommenders.ranked import RankedNetwork
from pipelines.reader import latest
from pipelines.runner import run_all, run_stage
from pipelines.store.layout import Run
from pipelines.store.ledger import withdraw
from pipelines.store.registry import Registry
from pipelines.store.scorecard import Row, read_scorecard, series, update_scorecard
from tests.made import FIRST_NIGHT, HEADER, SMALL_CITY, START, copy_of, read_frame, settings_for
from tests.records import day

NEXT_DAY, THIRD_DAY = "2024-05-21T18:00:00Z", "2024-05-23T18:00:00Z"


def until(last, settings, run=None):
    """Run the stages up to this one, without the slow checks of the data."""
    run = run or Run.open(settings)
    for stage in ("ingest", "prepare", "validate", "train", "promote"):
        if stage == "validate":
            run.save({**run.summary, "validate": {"figures": {}}})
        else:
            run_stage(stage, settings, run)
        if stage == last:
            return run


def figure(run, against, name="next"):
    found = run.summary["promote"]["figures"]
    return next(each for each in found if (each["table"], each["against"]) == (name, against))


def test_a_model_that_is_broken_on_discover_does_not_reach_that_table(night, tmp_path, monkeypatch):
    scores = RankedNetwork.score_shortlist

    def worst_first(self, histories, place_stats, queries, catalogue, k):
        for block in scores(self, histories, place_stats, queries, catalogue, k):
            values = block.values.numpy()
            is_new = (queries.kind[block.queries] == Kind.NEW)[:, None] & np.isfinite(values)
            values[is_new] = -50 - values[is_new]
            yield block

    monkeypatch.setattr(RankedNetwork, "score_shortlist", worst_first)
    run, settings = copy_of(night, "broken"), settings_for(tmp_path, {"train.seed": 1})
    for stage in ("train", "promote", "recommend", "publish"):
        run_stage(stage, settings, run)
    promoted, published = run.summary["promote"], latest(run.store.published.url)
    assert (promoted["decision"], promoted["baseline_tables"]) == ("promoted", ["discover"])
    assert "`discover`, so the baseline serves there" in promoted["warnings"][0]
    assert set(published.read("discover")["source"].to_pylist()) == {"fallback"}
    assert set(published.read("next")["source"].to_pylist()) == {"model"}
    assert published.manifest["tables"]["discover"]["served_by"] == "baseline"


def test_the_measured_model_has_seen_none_of_the_held_out_days(night):
    cutoff, history = (
        night.summary["train"]["holdout"],
        read_frame(night.holdout_tables / "history"),
    )
    assert cutoff == "2024-05-13T18:00:00Z"
    assert ((history["part"] == "test") == (history["timestamp"] >= cutoff)).all()
    earlier = history[history["kept"] & (history["timestamp"] < cutoff)]
    assert earlier["poi_id"].value_counts().min() >= 10
    assert history["timestamp"].max().isoformat() < FIRST_NIGHT


def test_one_day_of_data_is_said_to_be_too_little(spark, tmp_path):
    rows = [f"u{u},p{(u + n) % 3},{START + n * 60},40.7,-74\n" for u in range(5) for n in range(30)]
    (tmp_path / "landing").mkdir()
    (tmp_path / "landing/day.csv").write_text(HEADER + "".join(rows))
    summary = run_all(settings_for(tmp_path, {"model.name": "counting"})).summary
    assert "too little to judge" in summary["promote"]["gate_note"]
    assert "last busy day alone" in summary["promote"]["gate_note"]
    assert "On 45 single check-ins" in summary["promote"]["gate_note"]
    assert (summary["promote"]["gate"]["next"]["cases"], summary["status"]) == (0, "succeeded")


def test_a_warm_start_is_measured_on_days_that_neither_it_nor_its_parent_has_seen(
    night, tmp_path, monkeypatch
):
    fine_tune, newest = NightlyData.fine_tune, []

    def watched(data, *arguments):
        newest.append(max(shard.time.max() for shard in data.shards))
        newest.append(data.scope.place_stats.end - 1)
        return fine_tune(data, *arguments)

    monkeypatch.setattr(NightlyData, "fine_tune", watched)
    run = until("promote", settings_for(tmp_path, {"as_of": THIRD_DAY}))
    trained, history = run.summary["train"], read_frame(run.prepared / "history")
    holdout = datetime.fromisoformat(trained["holdout"])
    assert night.as_of.timestamp() < min(newest) <= max(newest) < holdout.timestamp()
    times = history.groupby("user_id")["timestamp"]
    came_back = ((times.min() < holdout) & (times.max() >= holdout)).sum()
    assert trained["tables"]["next"]["cases"] == figure(run, "version 1")["cases"] == came_back
    assert figure(run, "the baseline")["describes"] == "version 2"
    assert (trained["continued_from"], run.summary["promote"]["decision"]) == ("1", "promoted")


def test_a_warm_start_that_diverged_does_not_serve(night, tmp_path):
    run = until("promote", settings_for(tmp_path, {"as_of": THIRD_DAY, "train.learning_rate": 40}))
    promoted = run.summary["promote"]
    assert (promoted["decision"], promoted["serving"]["version"]) == ("rejected", "1")
    assert "its training diverged" in promoted["reason"]


def test_a_warm_start_that_is_worse_than_its_parent_does_not_serve(night, tmp_path, monkeypatch):
    fine_tune = NightlyData.fine_tune

    def never_returning(*arguments):
        network, curve = fine_tune(*arguments)
        network.ranker.outcomes.bias.data += 50
        network.counting = None
        return network, curve

    monkeypatch.setattr(NightlyData, "fine_tune", never_returning)
    promoted = until("promote", settings_for(tmp_path, {"as_of": THIRD_DAY})).summary["promote"]
    assert (promoted["decision"], promoted["serving"]["version"]) == ("rejected", "1")
    assert "of version 1's on the same cases" in promoted["reason"]


@pytest.mark.parametrize("is_changed_in_time", [True, False])
def test_a_new_registry_means_a_full_training_with_held_out_days(
    night, tmp_path, is_changed_in_time
):
    usual = {"as_of": THIRD_DAY}
    changed = settings_for(tmp_path, usual | {"tracking.model": "other"})
    run = until("validate", changed if is_changed_in_time else settings_for(tmp_path, usual))
    assert (run.summary["prepare"]["plan"]["parent"] is None) == is_changed_in_time
    trained = run_stage("train", changed, run)
    assert (trained["full_because"], trained["continued_from"]) == ("There is no champion.", None)
    assert trained["tables"]["next"]["cases"] > 30


def test_a_dump_that_is_withdrawn_during_a_night_is_in_no_model_that_serves(night, tmp_path):
    (tmp_path / "landing/copy.csv").write_text(HEADER + f"someone,p,{START},40.7,-74\n")
    settings = settings_for(tmp_path, {"as_of": THIRD_DAY})
    run = until("train", settings)
    withdraw(run.store, "copy.csv")
    promoted = run_stage("promote", settings, run)
    assert "someone" not in set(read_frame(run.prepared / "users")["user_id"])
    # Version 1 never learnt from that dump, so it can be continued.
    assert (promoted["serving"]["version"], run.summary["train"]["continued_from"]) == ("3", "1")


def test_a_champion_whose_dump_is_withdrawn_loses_its_alias(night, tmp_path):
    SMALL_CITY.table().slice(1).to_pandas().to_csv(tmp_path / "landing/corrected.csv", index=False)
    withdraw(night.store, "city.csv")
    settings = settings_for(tmp_path, {"as_of": NEXT_DAY, "model.name": "popularity"})
    run = until("promote", settings)
    assert "A dump was withdrawn" in run.summary["train"]["full_because"]
    assert "A dump was withdrawn" in figure(run, "the champion")["missing_because"]
    assert run.summary["promote"]["serving"]["version"] == "rule"
    assert Registry(settings, run.store).champion() is None


def test_a_lasting_fall_brings_a_full_training_and_then_the_baseline(night, tmp_path):
    def fall(*days):
        row = {"kind": "published", "table": "by_time", "segment": "all", "run_id": "earlier"}
        figures = {"cases": 500, "ratio": 0.7, "margin": 0.05}
        update_scorecard(night.store, [Row(as_of=day(n), **row, **figures) for n in days])

    fall(18, 19, 20)  # The last is the 21st of May.
    first = until("promote", settings_for(tmp_path, {"as_of": THIRD_DAY}))
    assert "`by_time` is in a lasting fall" in first.summary["train"]["full_because"]
    assert "by_time" not in first.summary["promote"]["baseline_tables"]
    # The champion has learnt from four of the seven held-out days, so the other three decide.
    assert 30 < figure(first, "version 1")["cases"] < figure(first, "the baseline")["cases"]

    fall(21, 22, 23)
    second = run_all(settings_for(tmp_path, {"as_of": "2024-05-26T18:00:00Z"}))
    assert second.summary["train"]["continued_from"] == "2"
    served = latest(second.store.published.url).manifest["tables"]
    assert (served["by_time"]["served_by"], served["next"]["served_by"]) == ("baseline", "model")
    assert series(read_scorecard(second.store), "gate", "next")[-1].version == "3"
