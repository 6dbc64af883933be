"""`nextpoi backtest` and `nextpoi tune`."""

import json
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from models.data.histories import DAY
from pipelines.cli import main
from pipelines.config.loading import load_settings
from pipelines.errors import UserError
from pipelines.experiments import backtest as replay
from pipelines.experiments import tune
from pipelines.experiments.backtest import check_nights, choose_nights
from pipelines.reader import latest
from tests.made import FIRST_NIGHT, QUICK_FLAGS, SMALL_CITY, settings_for


def test_chosen_nights_avoid_gaps_and_leave_days_to_score_on():
    days = np.array([day for day in range(100) if not 80 <= day < 95]).repeat(20)
    nights = choose_nights(days * DAY + 5 * 3600, 3, "30 1 * * *")
    assert [night.timestamp() for night in nights] == [day * DAY + 5400 for day in (61, 69, 77)]
    with pytest.raises(UserError, match="too few days"):
        choose_nights(np.arange(50), 3, "0 3 * * *")
    with pytest.raises(UserError, match="Correct --nights"):
        check_nights([datetime(2030, 1, 1, tzinfo=UTC)], days * DAY)


def mrr_of_moves(night, rows):
    """The lookup of the reader on the moves of the week after the night, one by one."""
    past = rows[rows["timestamp"] < FIRST_NIGHT]
    later = rows[rows["timestamp"].between(FIRST_NIGHT, "2024-05-27T18:00Z", "left")]
    later = later[later["user_id"].isin(past["user_id"])].sort_values("timestamp")
    before = later.groupby("user_id")[["poi_id", "timestamp"]].shift()
    is_move = later["timestamp"] - before["timestamp"] <= pd.Timedelta(hours=6)
    is_move &= (later["poi_id"] != before["poi_id"]) & before["poi_id"].isin(past["poi_id"])
    moves = later.assign(origin=before["poi_id"], when=before["timestamp"])[is_move]
    where = rows.groupby("poi_id")[["latitude", "longitude"]].median()
    published, gains = latest(night.store.published.url), []
    for move in moves.groupby("user_id").head(10).itertuples():
        known = {"when": move.when, "where": tuple(where.loc[move.origin])}
        listed = published.after(move.user_id, move.origin, **known)["poi_id"].to_pylist()[:10]
        gains.append(1 / (listed.index(move.poi_id) + 1) if move.poi_id in listed else 0)
    return np.mean(gains)


@pytest.mark.draws
def test_a_backtest_scores_what_was_published_resumes_and_leaves_the_store(
    night, tmp_path, capsys, monkeypatch
):
    def files():
        found = [path for path in (tmp_path / "store").rglob("*") if "backtests" not in path.parts]
        return {path: path.stat().st_mtime_ns for path in found}

    before, dump = files(), tmp_path / "landing/city.csv"
    command = ["backtest", f"--input={dump}", f"--store={tmp_path}/store", "--json", *QUICK_FLAGS]
    assert main([*command, "--nights", FIRST_NIGHT]) == 0
    result = json.loads(capsys.readouterr().out)
    assert files() == before
    assert len(list(tmp_path.glob("store/backtests/*.json"))) == 1

    rows = pd.read_csv(dump, parse_dates=["timestamp"])
    later = rows[rows["timestamp"].between(FIRST_NIGHT, "2024-05-27T18:00Z", "left")]
    truth = later[later["user_id"].isin(rows["user_id"][rows["timestamp"] < FIRST_NIGHT])]
    lists = latest(night.store.published.url).read("next").to_pandas().query("rank <= 10")
    ranks = truth.drop_duplicates("user_id").merge(lists, "left", ["user_id", "poi_id"])["rank"]
    found = result["tables"]["next"]
    assert (found["metric"], found["cases"]) == ("mrr@10", len(ranks))
    assert found["model"] == pytest.approx((1 / ranks).fillna(0).mean(), abs=1e-6)
    assert list(result["place_tables"]) == ["popular", "similar"]
    assert result["tables"]["after"]["model"] == pytest.approx(mrr_of_moves(night, rows), abs=1e-6)
    assert result["nights"][0]["gate"] == night.summary["promote"]["gate"]
    with open(result["report"]) as page:
        assert f"{found['ratio']:.2f}" in page.read()

    monkeypatch.setattr(replay, "run_all", lambda _: pytest.fail("a finished night ran again"))
    assert main([*command, "--nights", FIRST_NIGHT]) == 0
    assert json.loads(capsys.readouterr().out) == result


@pytest.mark.slow
def test_tuning_resumes_confirms_on_later_nights_and_writes_a_config(spark, tmp_path, monkeypatch):
    SMALL_CITY.write(tmp_path / "landing/city.csv")
    output, trained, fit = str(tmp_path / "tuned.toml"), [], tune.Period.score

    def score(period, settings, changes):
        trained.append(int(period.training.time.max()))
        return fit(period, settings, changes)

    monkeypatch.setattr(tune.Period, "score", score)
    first = tune.tune(settings_for(tmp_path, {"tune.trials": 2, "tune.minutes": 1e-9}), output)
    assert (first.trials, first.improved) == (1, False)
    assert "There is no gain" in first.verdict
    assert load_settings(output).model == settings_for(tmp_path).model

    second = tune.tune(settings_for(tmp_path, {"tune.trials": 2}), output)
    assert (second.trials, trained.count(trained[0])) == (2, 2)
    assert trained[0] < datetime.fromisoformat(second.tuned_on[0]).timestamp()
    assert max(second.tuned_on) < min(second.confirmed_on)
    assert not (tmp_path / "store").exists()
