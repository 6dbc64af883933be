"""The evaluation of tables, on cases that are worked out by hand."""

from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pytest

from models.data.histories import DAY, HOUR
from pipelines.config.settings import RecommendSettings
from pipelines.scoring.evaluation import Evaluation, compare, figures
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.outcomes import Outcomes, known_until
from tests.made import prepared_of

NIGHT = datetime(2024, 5, 20, 3, tzinfo=UTC)
NOW, MORNING = int(NIGHT.timestamp()), NIGHT.replace(hour=6)
# Each check-in is a user, a place, and the seconds after the night.
CHECKINS = [
    *(("ann", place, -DAY + n) for n, place in enumerate([0, 0, 0, 1, 1])),
    ("ann", 1, 4 * HOUR), ("ann", 2, 5 * HOUR), ("ann", 3, 29 * DAY), ("ann", 4, 30 * DAY),
    ("bob", 2, -DAY), ("bob", 3, -HOUR), ("bob", 0, 7 * DAY),
    ("new", 0, 0),
]  # fmt: skip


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
    }
    assert outcomes.targets["by_time"]["slot_start"].tolist() == [MORNING]
    assert outcomes.past.histories.time.max() < NOW


def test_each_table_gets_its_metric_and_a_missing_list_scores_nothing(outcomes):
    night = Published(next={"ann": [0, 4, 1]}, discover={"ann": [4, 3]}, by_time={"ann": [1]})
    tables = figures([Evaluation(outcomes, RecommendSettings(min_visitors=1)).of_published(night)])
    second = 1 / np.log2(3)
    assert {name: row["model"] for name, row in tables.items()} == pytest.approx(
        {"next": 1 / 3, "discover": second / (1 + second) / 2, "by_time": 1}, abs=1e-6
    )
    assert (tables["next"]["baseline"], tables["discover"]["baseline"]) == (0.5, 1)
    cases = {name: row["cases"] for name, row in tables["discover"]["segments"].items()}
    assert cases == {"new": 1, "light": 1, "heavy": 0}
    assert (tables["discover"]["coverage"], tables["discover"]["concentration"]) == (0.5, 1)


def test_the_baseline_is_level_with_itself(outcomes):
    tables = figures([Evaluation(outcomes, RecommendSettings(min_visitors=1)).of_model(FALLBACK)])
    assert [(row["ratio"], row["margin"]) for row in tables.values()] == [(1, 0)] * 3


def test_a_baseline_does_not_see_rows_that_arrived_after_the_night():
    late = [("ann", 4, -HOUR + n) for n in range(9)] + [("late", 0, -HOUR), ("late", 0, HOUR)]
    prepared = prepared_of([(u, p, NOW + t) for u, p, t in CHECKINS + late], 5)
    newest = datetime.fromtimestamp(NOW - DAY + 4, UTC)
    outcomes = Outcomes.after(NIGHT, prepared, newest)
    assert (outcomes.past.histories.time.max(), len(outcomes.past.histories)) == (NOW - DAY + 4, 6)
    assert outcomes.targets["next"]["user_id"].tolist() == ["ann"]
    tables = figures([Evaluation(outcomes, RecommendSettings(min_visitors=1)).of_model(FALLBACK)])
    assert tables["next"]["baseline"] == 1 / 2  # With the late rows it would be 1 / 3.
    assert known_until(NIGHT, NIGHT) == known_until(NIGHT, None) == NOW


def test_the_margin_is_that_of_the_paired_cases():
    model, baseline = np.array([1, 0.5, 0.5, 0]), np.array([0.5, 0.5, 0, 0])
    assert compare(model, baseline)["margin"] == 0.98
    assert compare(np.tile(model, 4), np.tile(baseline, 4))["margin"] == 0.49
    nothing = {"cases": 4, "model": 0.5, "baseline": 0, "ratio": None, "margin": None}
    assert compare(model, baseline * 0) == nothing
