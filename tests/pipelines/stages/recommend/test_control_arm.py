"""The control arm, and the lift that is measured beside it."""

import numpy as np
import pandas as pd
import pytest

from pipelines.policy.scorecard import answer, over_control
from pipelines.reader import latest
from pipelines.runner import run_all, run_stage
from pipelines.scoring.personal import in_control
from pipelines.stages.report.lift import deeds, lift
from pipelines.stages.train.measuring import filters_of
from pipelines.store.scorecard import read_scorecard, series
from tests.made import (
    FIRST_NIGHT,
    SECOND_NIGHT,
    copy_of,
    prepared_of,
    read_frame,
    settings_for,
)

BY_USER = ["next", "discover", "by_time", "after"]
HALF = {"recommend.control_share": 0.5}


def test_the_arm_has_its_share_and_a_larger_one_keeps_its_members():
    ids = np.arange(20_000).astype(str)
    tenth, fifth = in_control(ids, 0.1), in_control(ids, 0.2)
    assert tenth.mean() == pytest.approx(0.1, abs=0.01) and fifth[tenth].all()
    assert (in_control(ids[::-7], 0.1) == tenth[::-7]).all()


def verdicts(effect, users, trials=200):
    """Of experiments on people whose activity differs widely."""
    random = np.random.default_rng(0)
    found = []
    for _ in range(trials):
        is_control = random.random(users) < 0.2
        rate = random.lognormal(0, 1.5, users) * np.where(is_control, 1, effect)
        found.append(answer(lift(random.poisson(rate), is_control)).verdict)
    return pd.Series(found).value_counts(normalize=True).to_dict()


def test_a_planted_effect_is_found_and_none_where_there_is_none():
    assert verdicts(1.25, 20_000)["better"] > 0.95
    assert verdicts(0.8, 20_000)["worse"] > 0.95
    assert 0.91 < verdicts(1, 20_000)["unclear"] < 0.99
    assert verdicts(1, 500)["unclear"] > 0.9
    assert verdicts(2, 100) == {"too few": 1}


def test_everyone_who_was_known_counts_and_only_within_the_window():
    back = [("back", place, time) for place, time in [(0, 1), (0, 10), (1, 11), (2, 20)]]
    histories = prepared_of([*back, ("gone", 0, 2), ("new", 0, 12)], 3).histories
    assert deeds(histories, 10, 10, 20).to_numpy().tolist() == [[2, 1, 1], [0, 0, 0]]


def test_each_arm_gets_its_own_lists_and_only_the_models_is_held_against_it(night, tmp_path):
    def published(name, changes, counted=()):
        run, settings = copy_of(night, name), settings_for(tmp_path, changes)
        summary = run.summary
        summary["promote"]["baseline_tables"] = list(counted)
        run.save(summary)
        for stage in ("recommend", "publish"):
            run_stage(stage, settings, run)
        return latest(night.store.published.url)

    alone = {"model": latest(night.store.published.url), "control": published("c", {}, BY_USER)}
    both = published("both", HALF)
    for name in BY_USER:
        rows = both.read(name).to_pandas()
        assert rows["user_id"].is_monotonic_increasing
        assert ((rows["arm"] == "control") == in_control(rows["user_id"], 0.5)).all()
        for arm, theirs in rows.groupby("arm"):
            right = alone[arm].read(name).to_pandas().query("user_id in @theirs.user_id")
            for column in ("user_id", "poi_id", "source"):
                assert theirs[column].tolist() == right[column].tolist()
    user = rows.query("arm == 'control'")["user_id"].iloc[0]
    shared = set(both.read("after_place")["from_poi_id"].to_pylist())
    place = min(shared - set(rows.query("user_id == @user")["from_poi_id"]))
    assert set(both.after(user, place)["arm"].to_pylist()) == {"control"}
    assert filters_of(settings_for(tmp_path, HALF)) == {}

    # The model's arm makes every later check-in twice.
    city = pd.read_csv(tmp_path / "landing/city.csv")
    time = pd.to_datetime(city["timestamp"])
    more = city.assign(timestamp=time + pd.Timedelta(minutes=7))
    more = more[(time >= FIRST_NIGHT) & ~in_control(city["user_id"], 0.5)]
    more.to_csv(tmp_path / "landing/more.csv", index=False)
    run = run_all(settings_for(tmp_path, {"as_of": SECOND_NIGHT, "model.name": "counting"}))
    scorecard = read_scorecard(run.store)
    answers = over_control(scorecard)
    assert [answers[name].verdict for name in ("visits", "new places")] == ["better", "unclear"]
    assert "Do people with the model" in (run.folder.path / "recommendations.html").read_text()

    history = read_frame(run.prepared / "history")
    days = (history["timestamp"] - pd.Timestamp(FIRST_NIGHT)) / pd.Timedelta(days=1)
    cases = {*history["user_id"][days < 0]} & {*history["user_id"][days.between(0, 7)]}
    of_model = (~in_control(np.array(list(cases)), 0.5)).sum()
    assert series(scorecard, "published", "next")[-1].cases == of_model < len(cases)
