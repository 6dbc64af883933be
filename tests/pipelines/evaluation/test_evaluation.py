"""The evaluation of tables, on cases that are worked out by hand."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from models.data.histories import DAY, HOUR
from models.features.place_statistics import PlaceStatistics
from pipelines.config.settings import RecommendSettings
from pipelines.evaluation.nights import Evaluation, figures
from pipelines.evaluation.outcomes import Outcomes, known_until
from pipelines.scoring.lists import FALLBACK
from pipelines.store.comparison import Comparison, compare
from tests.made import excluding, prepared_of

NIGHT = datetime(2024, 5, 20, 3, tzinfo=UTC)
NOW, MORNING = int(NIGHT.timestamp()), NIGHT.replace(hour=6)
# Each check-in is a user, a place, and the seconds after the night.
CHECKINS = [
    *(("ann", place, -DAY + n) for n, place in enumerate([0, 0, 0, 1, 1])),
    ("ann", 1, 4 * HOUR),
    ("ann", 2, 5 * HOUR),
    ("ann", 3, 29 * DAY),
    ("ann", 4, 30 * DAY),
    ("bob", 2, -DAY),
    ("bob", 3, -HOUR),
    ("bob", 0, 7 * DAY),
    ("new", 0, 0),
]


@pytest.fixture
def outcomes():
    return Outcomes.after(NIGHT, prepared_of([(u, p, NOW + t) for u, p, t in CHECKINS], 5))


class Published:
    """Stands in for a published night, with these lists of places."""

    def __init__(self, **lists):
        self.lists, self.manifest = lists, {"tables": lists}

    def parts(self, name, columns):
        rows = [
            {"user_id": user, "slot_start": MORNING, "rank": rank, "poi_id": f"p{place:04}"}
            for user, places in self.lists[name].items()
            for rank, place in enumerate(places, 1)
        ]
        return [pa.Table.from_pylist(rows).select(columns)]


def test_the_targets_are_those_of_known_users_within_each_window(outcomes):
    found = {
        name: rows[["user_id", "poi_id"]].values.tolist() for name, rows in outcomes.targets.items()
    }
    assert found == {
        "next": [["ann", "p0001"]],
        "discover": [["ann", "p0002"], ["ann", "p0003"], ["bob", "p0000"]],
        "by_time": [["ann", "p0001"]],
        "after": [["ann", "p0002"]],
    }
    assert outcomes.targets["by_time"]["slot_start"].tolist() == [MORNING]
    assert outcomes.past.histories.time.max() < NOW


def test_each_table_gets_its_metric_and_a_missing_list_scores_nothing(outcomes):
    night = Published(next={"ann": [0, 4, 1]}, discover={"ann": [4, 3]}, by_time={"ann": [1]})
    tables = figures([Evaluation(outcomes, RecommendSettings(min_visitors=1)).of_published(night)])
    second = 1 / np.log2(3)
    assert {name: row.model for name, row in tables.items()} == pytest.approx(
        {"next": 1 / 3, "discover": second / (1 + second) / 2, "by_time": 1, "after": None},
        abs=1e-6,
    )
    assert (tables["next"].baseline, tables["discover"].baseline) == (0.5, 1)
    cases = {name: row.cases for name, row in tables["discover"].segments.items()}
    assert cases == {"new": 1, "light": 1, "heavy": 0}
    assert (tables["discover"].coverage, tables["discover"].concentration) == (0.5, 1)


def test_the_baseline_is_level_with_itself(outcomes):
    tables = figures([Evaluation(outcomes, RecommendSettings(min_visitors=1)).of_model(FALLBACK)])
    assert [(row.ratio, row.margin) for row in tables.values()] == [(1, 0)] * 4


def test_a_baseline_does_not_see_rows_that_arrived_after_the_night():
    late = [("ann", 4, -HOUR + n) for n in range(9)] + [("late", 0, -HOUR), ("late", 0, HOUR)]
    prepared = prepared_of([(u, p, NOW + t) for u, p, t in CHECKINS + late], 5)
    newest = datetime.fromtimestamp(NOW - DAY + 4, UTC)
    outcomes = Outcomes.after(NIGHT, prepared, newest)
    assert (outcomes.past.histories.time.max(), len(outcomes.past.histories)) == (NOW - DAY + 4, 6)
    assert outcomes.targets["next"]["user_id"].tolist() == ["ann"]
    tables = figures([Evaluation(outcomes, RecommendSettings(min_visitors=1)).of_model(FALLBACK)])
    assert tables["next"].baseline == 1 / 2  # With the late rows it would be 1 / 3.
    assert known_until(NIGHT, NIGHT) == known_until(NIGHT, None) == NOW


def test_the_margin_is_that_of_the_paired_cases():
    model, baseline = np.array([1, 0.5, 0.5, 0]), np.array([0.5, 0.5, 0, 0])
    assert compare(model, baseline).margin == 0.98
    assert compare(np.tile(model, 4), np.tile(baseline, 4)).margin == 0.49
    nothing = Comparison(cases=4, model=0.5, baseline=0)
    assert compare(model, baseline * 0) == nothing


def test_a_window_has_its_first_second_and_not_the_one_after_its_last():
    first_slot, last_slot = 3 * HOUR, 21 * HOUR
    later = {
        "at once": 0,
        "opening": first_slot,
        "last": last_slot + 6 * HOUR - 1,
        "over": DAY + first_slot,
    }
    rows = [(user, 0, NOW - DAY) for user in later] + [(u, 1, NOW + t) for u, t in later.items()]
    targets = Outcomes.after(NIGHT, prepared_of(rows, 2)).targets
    assert set(targets["next"]["user_id"]) == set(later)
    assert sorted(targets["by_time"]["user_id"]) == ["last", "opening"]
    assert known_until(NIGHT, NIGHT.replace(hour=2)) == NOW - HOUR + 1


def crowd():
    """Each of 12 users has a place of their own, and goes back to it."""
    rows = [(f"u{n:02}", n, NOW + t) for n in range(12) for t in (-DAY, 4 * HOUR)]
    return Outcomes.after(NIGHT, prepared_of(rows, 12))


def test_all_tables_are_scored_for_a_fixed_sample_of_users_in_any_number_of_groups():
    rules = RecommendSettings(tables=["popular"], users_per_file=2)
    evaluation = Evaluation(crowd(), rules, most_users=5)
    tables = figures([evaluation.of_model(FALLBACK)])
    assert [(tables[name].cases, tables[name].model) for name in ("next", "by_time")] == [
        (5, 1)
    ] * 2
    assert (tables["next"].metric, tables["discover"].model) == ("mrr@10", None)
    assert crowd().sample(5).users.tolist() == crowd().sample(5).users.tolist()


def test_concentration_is_the_share_of_the_ten_most_listed_places():
    lists = {f"u{n:02}": [n, 0][: 1 + (n > 0)] for n in range(12)}
    night = Evaluation(crowd(), RecommendSettings()).of_published(Published(next=lists))
    assert (night["next"].concentration, night["next"].coverage) == (21 / 23, 1)
    in_groups = Evaluation(crowd(), RecommendSettings(users_per_file=5)).of_model(FALLBACK)
    assert in_groups["next"].concentration == 10 / 12


def test_the_baseline_has_the_filters_and_the_statistics_of_the_tables():
    dismissed = pd.DataFrame({"user_id": ["u00"], "poi_id": ["p0000"]})
    scores = Evaluation(crowd(), RecommendSettings(), excluded=excluding(dismissed)).of_model(
        FALLBACK
    )
    assert scores["next"].baseline.tolist() == [0] + [1] * 11

    # Only a sample of the users is in memory, but the visitors are those of all.
    everyone = prepared_of([(user, 3, NOW - DAY) for user in "xyz"], 4)
    sample = prepared_of([("ann", 0, NOW - DAY), ("ann", 3, NOW + HOUR)], 4)
    sample = replace(sample, place_stats=PlaceStatistics.of(everyone.histories))
    scores = Evaluation(Outcomes.after(NIGHT, sample), RecommendSettings()).of_model(FALLBACK)
    assert scores["discover"].baseline.tolist() == [1]
