"""Each point-in-time statistic against its value, worked out from one tiny history."""

from math import exp

import numpy as np
import pytest

from models.data.histories import DAY, HOUR, Places
from models.features.place_statistics import NAMES, PlaceStatistics
from tests.made import make_histories

CAFE, NEXT_DOOR, FAR_AWAY = range(3)
PLACES = Places(
    np.array(["cafe", "next door", "far away"], object),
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
