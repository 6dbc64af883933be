"""Each revisit feature against its value, worked out from one tiny history."""

from math import exp

import numpy as np
import pytest

from models.data.histories import DAY, HOUR, Places
from models.data.lookups import Ids
from models.data.queries import Kind, Queries
from models.features import revisit
from tests.made import make_histories

MONDAY = 1_704_067_200
KM = 1 / 111.195  # degrees of latitude
A, B, C = range(3)
# B lies 0.1 km north of A, and C 10 km north. A and C have the same category.
PLACES = Places(
    Ids("ABC"),
    np.array([0.2, 0.3, 10.2]) * KM,
    np.full(3, 0.001),
    np.array(["Bar", "Park", "Bar"], object),
    np.ones(3, bool),
)
# Place, day from a Monday, hour. The comments count the check-ins that follow each row.
ROWS = [
    (C, 0, 7),  # 8
    (A, 0, 8),  # 7
    (B, 0, 10),  # 6
    (C, 1, 9),  # 5, a Tuesday
    (B, 5, 12),  # 4, a Saturday
    (A, 5, 13),  # 3
    (B, 7, 6),  # 2, the next Monday
    (C, 7, 7),  # 1
    (A, 7, 9),  # 0
]
NOON = MONDAY + 7 * DAY + 12 * HOUR  # the query's time: three hours after the last row
F, M, S = 0.7, 0.93, 0.985


def wide(minutes):
    return exp(-minutes / 100)


def within(days):
    """B's visits were 167, 45 and 3 hours before the last row."""
    return sum(1 / (1 + hours / 24 / days) ** 2 for hours in (167, 45, 3))


# The feature, the candidate, and its value. B's visits are 120, 0 and 360 minutes from noon.
EXPECTED = {
    "visits": (B, 3),
    "visits_fast": (B, F**6 + F**4 + F**2),
    "visits_medium": (B, M**6 + M**4 + M**2),
    "visits_slow": (B, S**6 + S**4 + S**2),
    "within_1_day": (B, within(1)),
    "within_10_days": (B, within(10)),
    "within_60_days": (B, within(60)),
    "days_visited": (B, 3),
    "visits_today": (B, 1),
    "same_minute_same_day_type": (B, exp(-120 / 25) * S**6 + exp(-360 / 25) * S**2),
    "same_hour": (B, wide(120) + 1 + wide(360)),
    "same_hour_same_day_type": (B, wide(120) * S**6 + wide(360) * S**2),
    "same_hour_medium": (B, wide(120) * M**6 + M**4 + wide(360) * M**2),
    "same_hour_same_weekday": (C, 2 * wide(300)),
    "same_day_type": (B, S**6 + S**2),
    "same_weekday": (C, 2),
    "before_here": (B, 1),
    "after_here": (B, 2),
    "after_here_slow": (B, S**6 + S**2),
    "after_here_like_gap": (B, 2 / 3 * S**6 + S**2),  # a gap of 2 hours, against a wait of 3
    "after_here_same_hour": (B, wide(60) * S**6 + wide(240) * S**2),
    "after_same_two": (B, 1),
    "two_after_here": (C, S**5 + S),
    "after_same_category": (A, S**7 + 1),
    "after_same_area": (A, S**3),
    "like_gap": (B, 2 / 3 * S**6 + S**4 + S**2),
    "after_same_hour": (B, wide(60) * S**6 + S**4),
    "first_of_day": (B, 2),  # the first after Friday's noon, and after Sunday's
    "first_of_day_medium": (B, M**4 + M**2),
    "first_of_day_same_day_type": (B, S**4),
    "first_of_day_same_weekday": (C, S**5),
    "in_slot": (B, 2),  # The slot runs from 9 to 15 o'clock.
    "in_slot_favourite": (B, 0.97**6 + 0.97**4),
    "in_slot_same_day_type": (B, S**6),
    "first_in_slot": (A, 1),  # On Saturday, B came first.
    "first_in_slot_same_day_type": (C, S**5),
    "first_in_slot_same_weekday": (B, S**6),
    "recent_days_visited": (B, 1 + M + M**3),
    "after_break": (C, S**8 + S**5),
    "active_days_since": (B, 0),
    "lifetime_visits": (B, 3),
    "checkins_since": (B, 2),
    "hours_since": (B, 6),
    "days_since_first": (B, 7 + 2 / 24),
    "days_per_visit": (B, (7 - 4 / 24) / 3),
    "km_from_here": (C, 10),
    "km_from_home": (B, 0.1),
    "gap_hours": (B, 41),
    "same_category": (C, 1),
    "hours_off_daily_cycle": (C, 5),
    "days_off_weekly_cycle": (C, 5 / 24),
}


def candidates(rows=ROWS, time=NOON, kind=Kind.AFTER):
    place, day, hour = np.transpose(rows)
    histories = make_histories(place[None], MONDAY + day[None] * DAY + hour * HOUR, PLACES)
    return revisit.revisit_candidates(histories, Queries.of(kind, np.array([len(rows) - 1]), time))


def value(name, place, **query):
    found = candidates(**query)
    return found.features[found.place == place, revisit.NAMES.index(name)].item()


@pytest.mark.parametrize("name", revisit.NAMES)
def test_a_feature_has_its_value(name):
    place, expected = EXPECTED[name]
    assert value(name, place) == pytest.approx(expected, rel=1e-4)


def test_the_users_features_total_their_places():
    user = dict(zip(revisit.USER_NAMES, candidates().user_features[0], strict=True))
    assert (user["visits"], user["visits_today"], user["places"]) == (9, 3, 3)
    assert user["first_visits_medium"] == pytest.approx(M**8 + M**7 + M**6)
    assert user["first_visits_slow"] == pytest.approx(S**8 + S**7 + S**6)


def test_days_with_no_check_in_are_not_active_days():
    assert value("active_days_since", A, rows=ROWS[:5]) == 2


def test_home_is_the_most_visited_place_and_not_the_latest():
    rows = ROWS[:-1]  # The user is at C, and has been at B more lately on the whole.
    assert value("km_from_home", A, rows=rows) == pytest.approx(0.1, rel=1e-4)
    assert value("km_from_here", A, rows=rows) == pytest.approx(10, rel=1e-4)
    assert value("same_category", B, rows=rows) == 0


def test_visits_are_told_from_days_and_from_those_beyond_the_look_back():
    rows = [(A, 7, 1)] * (revisit.LOOK_BACK + 5)
    found = [value(name, A, rows=rows) for name in ("visits", "days_visited", "lifetime_visits")]
    assert found == [revisit.LOOK_BACK, 1, revisit.LOOK_BACK + 5]


def test_cycles_are_measured_to_the_nearest_whole_one():
    later = NOON + 6 * DAY + 17 * HOUR  # 166 hours after the visit to C
    assert value("hours_off_daily_cycle", C, time=later) == pytest.approx(2)
    assert value("days_off_weekly_cycle", C, time=later) == pytest.approx(2 / 24)


def test_with_the_time_known_a_longer_gap_fits_less_too():
    expected = (2.02 / 3.02) ** 2 * S**6 + (3.02 / 41.02) ** 2 * S**2
    assert value("after_here_like_gap", B, kind=Kind.AT) == pytest.approx(expected, rel=1e-4)
