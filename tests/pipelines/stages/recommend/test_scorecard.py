"""The scorecard over time."""

import json
from datetime import UTC, datetime

import pytest

from pipelines.errors import UserError
from pipelines.runner import run_all
from pipelines.scoring.evaluation import METRICS
from pipelines.store.layout import Store
from pipelines.store.scorecard import read_scorecard, series, update_scorecard
from tests.made import SECOND_NIGHT, settings_for
from tests.servers import http_server


def nights(*ratios, table="next"):
    return [
        {
            "as_of": datetime(2024, 5, day, tzinfo=UTC), "run_id": f"r{day}", "kind": "published",
            "table": table, "segment": "all", "cases": 500, "ratio": ratio, "margin": 0.05,
        }
        for day, ratio in enumerate(ratios, 1)
    ]  # fmt: skip


def test_a_night_is_scored_again_in_place_and_damage_is_named(tmp_path):
    store = Store.open(settings_for(tmp_path))
    update_scorecard(store, nights(1.0, 1.1))
    update_scorecard(store, nights(1.2))
    assert [row["ratio"] for row in read_scorecard(store)] == [1.2, 1.1]
    store.scorecard.write_bytes(b"half")
    with pytest.raises(UserError, match="damaged"):
        read_scorecard(store)


def test_earlier_nights_are_scored_kept_and_a_fall_is_told_once(night, tmp_path, monkeypatch):
    from pipelines.stages.recommend import scorecard

    figures, told = scorecard.figures, []

    def fallen(scores):
        return {name: row | {"ratio": 0.5} for name, row in figures(scores).items()}

    monkeypatch.setattr(scorecard, "figures", fallen)
    update_scorecard(night.store, nights(0.5, 0.5))
    with http_server(lambda request: told.append(request.body()) or (200, {}, b"")) as url:
        changes = {"as_of": SECOND_NIGHT, "model.name": "counting"}
        settings = settings_for(tmp_path, changes | {"notify.urls": url.replace("http", "json")})
        run = run_all(settings)
        warnings = scorecard.keep_scorecard(settings, run, scorecard.Prepared.load(run.prepared))
    assert len(told) == len(warnings) == 1
    assert "`next` has been below its baseline for 3 nights" in json.loads(told[0])["message"]
    rows = read_scorecard(run.store)
    scored = [series(rows, "published", name)[-1] for name in METRICS]
    assert {(r["run_id"], r["version"], r["served_by"]) for r in scored} == {
        (night.id, "1", "model")
    }
    assert [int(row["days_observed"]) for row in scored] == [7, 10, 2, 7]
    # The nights r1 and r2 have neither a run nor tables any more.
    assert [row["run_id"] for row in series(rows, "published", "next")] == ["r1", "r2", night.id]
    assert [row["run_id"] for row in series(rows, "gate", "next")] == [night.id, run.id]
