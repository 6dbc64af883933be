"""The gate: which model serves, and which tables it may serve."""

import json
from dataclasses import replace

import numpy as np
import pytest

from models.data.queries import Kind
from models.recommenders.ranked import RankedNetwork
from pipelines.config.settings import PromoteSettings
from pipelines.reader import latest
from pipelines.runner import run_all, run_stage
from pipelines.stages.promote.gate import baseline_tables, gate
from pipelines.store.registry import Version
from pipelines.store.summaries import TrainSummary
from tests.made import FIRST_NIGHT, HEADER, START, copy_of, read_frame, settings_for

LIMITS = PromoteSettings()


def table(ratio, margin=0.04, cases=500):
    return {"cases": cases, "ratio": ratio, "margin": margin}


def trained(**changes):
    summary = TrainSummary(
        model="head", mlflow_run="", registered_as="", mlflow_page=None, version="2", trained=True,
        test={"mrr": 0.4}, rules={"counting": {"mrr": 0.3}}, best_epoch=1, update_seconds=1,
        continued_from=None, tables={"next": table(1.05)}, final_tables={"next": table(1.1)},
    )  # fmt: skip
    return replace(summary, **changes)


@pytest.mark.parametrize(
    ("changes", "tags", "fault"),
    [
        ({"tables": {"next": table(0.9)}}, None, "promote.rule_tolerance"),
        ({}, {"tables": json.dumps({"next": table(1.4)})}, "promote.champion_tolerance"),
        ({"tables": {}}, {"mrr": "0.9"}, "promote.champion_tolerance"),
        ({"tables": {}, "test": {"mrr": float("nan")}}, None, "promote.rule_tolerance"),
        ({"final_tables": {"next": table(0.7)}}, None, "after its final fit"),
        ({"is_finite": False}, None, "not finite"),
    ],
)
def test_each_rule_rejects_and_says_why(changes, tags, fault):
    assert gate(LIMITS, trained(), None) == []
    (found,) = gate(LIMITS, trained(**changes), tags and Version("1", "", tags))
    assert fault in found


def test_too_few_cases_decide_nothing():
    assert baseline_tables(LIMITS, {"by_time": table(0.2, cases=29)}, []) == []
    assert baseline_tables(LIMITS, {"by_time": table(0.2, cases=30)}, []) == ["by_time"]


@pytest.mark.parametrize("truth", [0.9, 0.94, 0.98, 1.02])
def test_noise_seldom_flips_a_table(truth):
    """Nights are drawn independently here. Real ones share most of their held-out days."""
    served, flips = [], 0
    for ratio in np.random.default_rng(0).normal(truth, 0.02, 1000):
        before, served = served, baseline_tables(LIMITS, {"next": table(ratio)}, served)
        flips += before != served
    assert flips < 60


def test_a_model_that_is_broken_on_discover_does_not_reach_that_table(night, tmp_path, monkeypatch):
    scores = RankedNetwork.top_scores

    def worst_first(self, histories, place_stats, queries, *others):
        for block in scores(self, histories, place_stats, queries, *others):
            values = block.values.numpy()
            is_new = (queries.kind[block.queries] == Kind.NEW)[:, None] & np.isfinite(values)
            values[is_new] = -50 - values[is_new]
            yield block

    monkeypatch.setattr(RankedNetwork, "top_scores", worst_first)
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
    cutoff, history = night.summary["prepare"]["holdout"], read_frame(night.holdout / "history")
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
    assert (summary["promote"]["gate"]["next"]["cases"], summary["status"]) == (0, "succeeded")
