"""What the file of places says about lists: closures, venues, new places and opening hours."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from models.data.histories import DAY, HOUR
from models.data.queries import Task
from models.fitting import fit
from models.settings import ModelSettings, TrainSettings
from pipelines.evaluation.outcomes import popular_nearby
from pipelines.scoring import new_places
from pipelines.scoring.for_anyone import SimilarPlaces, popular
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.personal import Scorer
from pipelines.scoring.visibility import breaches
from pipelines.store.exclusions import Exclusions
from tests.made import batch_of, excluding, prepared_of

SUNDAY = datetime(2024, 12, 22, tzinfo=UTC)
NOW = int(SUNDAY.timestamp())
PLACES, VISITED = 50, 40  # The categories are Coffee Shop, Bar and Park in turn.


def town(more=(), **facts):
    """Each of 30 users goes to 12 places at noon, and never on a Sunday. All are near by."""
    rows = [
        (
            f"u{user:02}",
            (user * 4 // 3 + day % 12) % VISITED,
            NOW - day * DAY + 13 * HOUR + (user + 1) * day,
        )
        for user in range(30)
        for day in range(1, 60)
        if day % 7
    ]
    data = prepared_of([*rows, *more], PLACES)
    near = 40.7 + np.arange(PLACES) / 10_000, np.full(PLACES, -74.0)
    facts = {"latitude": near[0], "longitude": near[1], **facts}
    places = replace(data.histories.places, is_catalogued=np.ones(PLACES, bool), **facts)
    return replace(data, histories=replace(data.histories, places=places))


def only(value, *places, otherwise=None):
    return np.array([value if n in places else otherwise for n in range(PLACES)])


@pytest.fixture(scope="module", params=["st-clstm-head", "favourites"])
def model(request):
    settings = ModelSettings(name=request.param, units=8, embedding=8)
    return fit(settings, TrainSettings(epochs=1), town().histories, Task.nightly(0))[0]


def tables(model, data, excluded=None, as_of=SUNDAY, **rules):
    """They must all pass the visibility policy."""
    batch = batch_of(data.histories, data.user_ids, excluded, is_published=True, **rules)
    scorer = Scorer(model, batch.catalogue, data.zones, as_of)
    users, moves = np.arange(len(data.user_ids)), scorer.move_lists()
    similar = SimilarPlaces(batch.catalogue.for_table("similar"))
    made = scorer.tables(batch, users) | {
        "popular": popular(batch.catalogue.for_table("popular")),
        "similar": similar.table(similar.places),
        "after": moves.after(batch, users),
        "after_place": moves.after_place(moves.places),
        "after_area": moves.after_area(moves.areas),
    }
    for name, rows in made.items():
        own = batch.for_table(name)
        assert not breaches(own.catalogue.visibility, rows, own.facts).any.any(), name
    return {name: rows.to_pandas() for name, rows in made.items()}


def test_a_place_that_has_gone_is_listed_only_for_its_visitors(model):
    data = town(is_gone=only(True, 5, otherwise=False))
    made = tables(model, data, k=PLACES)
    assert {name for name, rows in made.items() if "p0005" in set(rows["poi_id"])} == {
        "next",
        "by_time",
        "after",
    }
    visitors = data.user_ids[data.histories.user[data.histories.place == 5]]
    assert set(made["next"].query("poi_id == 'p0005'")["user_id"]) == set(visitors)


def test_a_public_venue_needs_no_visitors_and_tells_nothing_of_its_few(model):
    data = town([("u00", 41, NOW - HOUR)], all_categories=only("Clinic", 42))
    assert tables(model, data, k=PLACES)["similar"]["poi_id"].nunique() == VISITED
    made = tables(model, data, k=PLACES, public_places=True)
    for name in ("discover", "similar"):
        assert set(data.histories.places.ids[np.arange(len(data.histories.places))]) - set(
            made[name]["poi_id"]
        ) == {"p0042"}
    assert made["popular"]["score"].min() >= 3
    assert not any(rows["reason"].str.contains("by [012] people").any() for rows in made.values())
    unvisited = tables(model, town(all_categories=only("Clinic", 42)), public_places=True)
    ours, theirs = (
        each["similar"].query("poi_id == 'p0041' and rank <= 5")["similar_poi_id"].tolist()
        for each in (made, unvisited)
    )
    assert ours == theirs


def test_new_places_get_every_tenth_row_for_those_nearby_who_like_their_kind(model):
    category = town().histories.places.category.copy()
    category[[43, 44]] = "Zoo", "Clinic"
    latitude = town().histories.places.latitude + only(1, 45, otherwise=0)
    added = NOW // DAY - only(0, *range(40, 48), otherwise=30) + only(31, 48, otherwise=0)
    data = town(added_day=added.astype(float), category=category, latitude=latitude)
    dismissed = excluding(pd.DataFrame({"user_id": ["u29"], "poi_id": ["p0040"]}))
    rows = tables(model, data, dismissed, public_places=True)["discover"]
    new = rows[rows["reason"] == new_places.REASON]
    assert new.groupby("user_id")["rank"].agg(list).tolist() == [[10, 20]] * 30
    assert set(new["poi_id"]) == {"p0040", "p0041", "p0042"}
    assert rows.groupby("user_id")["score"].is_monotonic_decreasing.all()
    assert rows.groupby("user_id")["poi_id"].nunique().eq(20).all()
    assert new_places.REASON not in set(tables(model, data)["discover"]["reason"])


def slots_with(model, place, data, **options):
    rows = tables(model, data, k=PLACES, **options)["by_time"]
    return sorted(set(rows[rows["poi_id"] == f"p{place:04}"]["slot_start"].dt.hour))


@pytest.mark.parametrize(
    ("hours", "slots"),
    [
        ("Mo-Sa 08:00-20:00; Su off", []),
        ("Sa 20:00-02:00, Su 17:30-18:00", [0, 12]),
        ("24/7", [0, 6, 12, 18]),
        ("Su unknown", [0, 6, 12, 18]),
    ],
)
def test_a_place_is_left_out_of_the_slots_in_which_it_is_shut(model, hours, slots):
    assert slots_with(model, 5, town(opening_hours=only(hours, 5))) == slots


def test_a_slot_has_the_few_places_that_are_open_however_unpopular(model):
    hours = only("Su 06:00-24:00", 0, otherwise="Mo-Sa")
    rows = tables(model, town(opening_hours=hours), k=2)["by_time"]
    assert (set(rows["poi_id"]), len(rows)) == ({"p0000"}, 30 * 3)


@pytest.mark.parametrize(("weeks", "slots"), [((1, 2), [12]), ((1,), []), ((7, 8), [])])
def test_recent_visits_are_believed_over_the_hours(weeks, slots):
    sundays = [("u00", 5, NOW - 7 * week * DAY + 13 * HOUR) for week in weeks]
    assert slots_with(FALLBACK, 5, town(sundays, opening_hours=only("Mo-Sa", 5))) == slots


@pytest.mark.parametrize(("visited_at", "parts"), [(None, [9, 10, 11]), (15, [9, 10, 11, 15])])
def test_a_move_to_a_place_has_the_factor_0_while_it_is_shut(model, visited_at, parts):
    sundays = [("u00", 5, NOW - 7 * n * DAY + visited_at * HOUR) for n in (1, 2) if visited_at]
    made = tables(model, town(sundays, opening_hours=only("Su 09:30-12:00", 5)))
    for name in ("after", "after_place", "after_area"):
        is_it = made[name]["poi_id"] == "p0005"
        is_open = np.stack(made[name]["by_hour"][is_it]) > 0
        assert (is_open == np.isin(range(24), parts)).all()
        assert made[name]["by_hour"][~is_it].isna().all()


def test_a_holiday_holds_although_people_come_on_other_wednesdays():
    data = town(opening_hours=only("24/7; PH off", 5, 6))
    assert slots_with(FALLBACK, 5, data, as_of=SUNDAY.replace(day=25)) == []
    assert len(slots_with(FALLBACK, 5, data, as_of=SUNDAY.replace(day=23))) == 4


@pytest.mark.parametrize("zone", ["America/Santiago", "Europe/Berlin", "Etc/GMT+3"])
def test_hours_are_judged_at_any_time_around_a_change_of_the_clocks(zone):
    histories = town(opening_hours=only("00:00-24:00; 2025 off", 45)).histories
    timetable = batch_of(histories, town().user_ids).catalogue.timetable
    for day in ("2025-03-29", "2025-04-05", "2025-09-06", "2025-09-13", "2025-10-25"):
        for hour in range(14, 32):
            start = int(pd.Timestamp(day, tz="UTC").timestamp()) + hour * HOUR
            assert timetable.is_shut(start, 6 * HOUR, np.full(PLACES, zone)).sum() == 1


def test_a_table_s_own_filters_hold_for_it_alone(model):
    own = {"discover": {"exclude_categories": ["Bar"], "k": 5}, "after": {"categories": ["Bar"]}}
    closed = Exclusions(by_table={"similar": Exclusions(closed_places=["p0000"])})
    usual = tables(model, town(), exclude_categories=["Park"])
    made = tables(model, town(), closed, exclude_categories=["Park"], per_table=own)
    assert set(made["discover"]["category"]) == {"Coffee Shop"}
    assert made["discover"]["rank"].max() == 5
    assert all(set(made[name]["category"]) == {"Bar"} for name in made if "after" in name)
    assert set(usual["similar"]["poi_id"]) - set(made["similar"]["poi_id"]) == {"p0000"}
    for name in ("next", "by_time", "popular"):
        assert made[name]["poi_id"].equals(usual[name]["poi_id"])


def test_the_second_baseline_prefers_a_popular_place_near_by():
    latitude = town().histories.places.latitude + only(5, 20, otherwise=0)
    data = town(latitude=latitude)
    batch = batch_of(data.histories, data.user_ids)
    (rows,) = popular_nearby(batch, np.array([0]))
    listed = {int(each[1:]) for each in rows["poi_id"].to_pylist()}
    assert len(listed) == 10 and listed <= set(range(12, VISITED)) - {20}
