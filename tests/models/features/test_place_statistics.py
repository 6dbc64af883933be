"""Each point-in-time statistic against its value, worked out from one tiny history."""

from math import exp

import numpy as np
import pytest

from models.data.histories import DAY, HOUR, Places
from models.data.lookups import Ids
from models.data.shards import Shards
from models.features.place_statistics import NAMES, PlaceStatistics
from tests.made import habitual, make_histories

CAFE, NEXT_DOOR, FAR_AWAY = range(3)
PLACES = Places(
    Ids(["cafe", "next door", "far away"]),
    np.array([0.002, 0.003, 1]),
    np.full(3, 0.001),
    np.full(3, None),
    np.ones(3, bool),
)
# Three users' places and days. Before day 10, the cafe has check-ins on the days 1, 4 and 7.
PLACE = [[CAFE, NEXT_DOOR, CAFE], [FAR_AWAY, CAFE, CAFE], [NEXT_DOOR, CAFE, FAR_AWAY]]
DAYS = [[1, 2, 7], [3, 4, 12], [5, 10, 11]]
STATISTICS = PlaceStatistics.of(make_histories(np.array(PLACE), np.array(DAYS) * DAY, PLACES))
CAFE_ON_DAY_10 = {
    "visits": 3,  # The check-in at the very cutoff does not count.
    "visitors": 2,
    "trend_2_days": exp(-9 / 2) + exp(-6 / 2),
    "trend_10_days": exp(-9 / 10) + exp(-6 / 10),
    "trend_60_days": exp(-9 / 60) + exp(-6 / 60),
    "visits_1_days": exp(-9) + exp(-6) + exp(-3),
    "visits_7_days": exp(-9 / 7) + exp(-6 / 7) + exp(-3 / 7),
    "returners": 1,
    "visits_after_break": 3,
    "weekend_visits": 0,  # The days 1, 4 and 7 are a Friday, a Monday and a Thursday.
    "night_visits": 3,
    "morning_visits": 0,
    "afternoon_visits": 0,
    "evening_visits": 0,
    "age_days": 9,
    "idle_days": 3,
    "area_visitors": 4,  # two here, and two next door
}


def statistics(place, day):
    (found,) = STATISTICS.statistics(np.array([place]), np.array([day * DAY]))
    return dict(zip(NAMES, found, strict=True))


@pytest.mark.parametrize("name", NAMES)
def test_a_statistic_has_its_value(name):
    assert statistics(CAFE, 10)[name] == pytest.approx(CAFE_ON_DAY_10[name], rel=1e-5)


def test_a_place_with_no_check_in_yet_has_only_its_areas_visitors():
    assert statistics(NEXT_DOOR, 2) == dict.fromkeys(NAMES, 0) | {"area_visitors": 1}


def test_the_quick_counts_have_their_values():
    place, cutoff = np.array([CAFE, CAFE, FAR_AWAY]), np.array([10, 13, 10]) * DAY
    assert STATISTICS.visits_before(place, cutoff).tolist() == [3, 5, 1]
    assert STATISTICS.visitors_before(place, cutoff).tolist() == [2, 3, 1]
    assert STATISTICS.visitors.tolist() == [3, 2, 2]


def test_the_cutoff_is_the_latest_night_and_never_after_the_data():
    times = np.array([5 * DAY + 2 * HOUR, 5 * DAY + 3 * HOUR, 99 * DAY])
    cutoffs = STATISTICS.nightly_cutoff(times, night=3 * HOUR)
    assert cutoffs.tolist() == [4 * DAY + 3 * HOUR, 5 * DAY + 3 * HOUR, 12 * DAY + 1]


def test_the_parts_of_the_week_are_told_apart():
    hours = np.array([[2 * 24 + 7, 2 * 24 + 13, 3 * 24 + 14, 4 * 24 + 23]])  # from a Saturday on
    index = PlaceStatistics.of(make_histories(np.zeros((1, 4), int), hours * HOUR, PLACES))
    found = dict(
        zip(NAMES, index.statistics(np.array([CAFE]), np.array([9 * DAY]))[0], strict=True)
    )
    parts = "weekend", "night", "morning", "afternoon", "evening"
    assert [found[f"{part}_visits"] for part in parts] == [3, 0, 1, 2, 1]


def test_an_index_for_some_cutoffs_is_exact_there_and_does_not_grow_with_the_check_ins():
    histories = habitual(users=400)
    cutoffs = np.quantile(histories.time, [0.5, 0.8]).astype(int)
    shards = Shards([lambda n=n: histories.select(histories.user % 7 == n) for n in range(7)])
    small, whole = PlaceStatistics.of(shards, cutoffs), PlaceStatistics.of(histories)
    asked = np.arange(60).repeat(3), np.tile([*cutoffs, whole.end], 60)
    np.testing.assert_allclose(
        small.statistics(*asked), whole.statistics(*asked), rtol=1e-4, atol=1e-6
    )
    tenth = [np.sort(histories.time[histories.place == place])[9] for place in range(60)]
    assert small.established.tolist() == tenth
    assert len(small.time) == 3 * 60


def test_a_weekday_is_weighed_against_the_mean_day_before_the_cutoff():
    lifts = STATISTICS.weekday_lifts(np.array([CAFE, FAR_AWAY]), np.array([10, 3]) * DAY)
    assert lifts[0] == pytest.approx(np.array([2, 1, 1, 2, 2, 1, 1]) / (3 / 7 + 1))
    assert lifts[1].tolist() == [1] * 7
