"""The scorecard over time."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from pipelines.config.settings import RetentionSettings
from pipelines.config.tables import GATED
from pipelines.errors import UserError
from pipelines.runner import run_all
from pipelines.stages.report import scorecard
from pipelines.store.layout import Store
from pipelines.store.scorecard import Row, read_scorecard, series, update_scorecard
from tests.made import SECOND_NIGHT, settings_for
from tests.servers import http_server


def nights(*ratios, table="next"):
    usual = {"kind": "published", "table": table, "cases": 500, "margin": 0.05}
    return [
        Row(as_of=datetime(2024, 5, day, tzinfo=UTC), run_id=f"r{day}", ratio=ratio, **usual)
        for day, ratio in enumerate(ratios, 1)
    ]


def test_a_night_is_scored_again_in_place_and_damage_is_named(tmp_path):
    store = Store.open(settings_for(tmp_path))
    update_scorecard(store, nights(1.0, 1.1))
    update_scorecard(store, nights(1.2))
    assert [row.ratio for row in read_scorecard(store)] == [1.2, 1.1]
    store.scorecard.write_bytes(b"half")
    with pytest.raises(UserError, match="damaged"):
        read_scorecard(store)


@pytest.mark.parametrize("late_hours", [1, 25])
def test_the_default_retention_keeps_a_night_until_its_last_scoring(late_hours):
    from pipelines.stages.publish.retention import kept_history

    first = datetime(2024, 5, 1, 3, tzinfo=UTC)
    limits = RetentionSettings()
    history, latest, stored, scored = [], None, [], []
    for day in range(40):
        as_of = first + timedelta(days=day)
        history = kept_history([latest, *history], limits) if latest else []
        served = [entry["night"] for entry in history]
        newest = as_of - timedelta(hours=late_hours)
        for night, days, windows in scorecard.nights_due(served, stored, newest):
            row = {"as_of": night.as_of, "run_id": "r", "kind": "published", "table": "discover"}
            stored.append(Row(**row, days_observed=min(days, 30)))
            if night.as_of == first:
                scored.append((int(days), len(windows)))
        night = SimpleNamespace(as_of=as_of, manifest={"run_id": "r"})
        latest = {"night": night, "replaced": "2024-01-01T00:00:00Z"}
    assert scored == [(0, 4), (2, 4), (7, 4), (14, 3), (30, 1)]


def test_earlier_nights_are_scored_kept_and_a_fall_is_told_once(night, tmp_path, monkeypatch):

    figures, told = scorecard.figures, []

    def fallen(*arguments):
        return {name: replace(row, ratio=0.5) for name, row in figures(*arguments).items()}

    monkeypatch.setattr(scorecard, "figures", fallen)
    update_scorecard(night.store, nights(0.5, 0.5))
    with http_server(lambda request: told.append(request.body()) or (200, {}, b"")) as url:
        changes = {"as_of": SECOND_NIGHT, "model.name": "counting"}
        settings = settings_for(tmp_path, changes | {"notify.urls": url.replace("http", "json")})
        run = run_all(settings)
        warnings = scorecard.keep_scorecard(settings, run)
    assert len(told) == len(warnings) == 1
    assert "`next` has been below its baseline for 3 nights" in json.loads(told[0])["message"]
    rows = read_scorecard(run.store)
    scored = [series(rows, "published", name)[-1] for name in GATED]
    assert {(r.run_id, r.version, r.served_by) for r in scored} == {(night.id, "1", "model")}
    assert [int(row.days_observed) for row in scored] == [7, 10, 2, 7]
    # The nights r1 and r2 have neither a run nor tables any more.
    assert [row.run_id for row in series(rows, "published", "next")] == ["r1", "r2", night.id]
    assert [row.run_id for row in series(rows, "gate", "next")] == [night.id, run.id]


def test_a_scorecard_that_cannot_be_kept_alerts_and_the_night_is_published(night, tmp_path):
    night.store.scorecard.write_bytes(b"half")
    told = []
    with http_server(lambda request: told.append(request.body()) or (200, {}, b"")) as url:
        changes = {"as_of": SECOND_NIGHT, "model.name": "counting"}
        run = run_all(
            settings_for(tmp_path, changes | {"notify.urls": url.replace("http", "json")})
        )
    assert (run.summary["status"], run.summary["publish"]["published"]) == ("succeeded", True)
    assert "The scorecard was not updated" in json.loads(told[0])["message"]
    for page in ("quality.html", "recommendations.html"):
        assert "The scorecard was not updated" in (run.folder.path / page).read_text()
