"""Dormant places, what is popular now, and check-ins that have no time of day."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from models.data.histories import DAY, HOUR
from models.data.queries import Task
from models.data.shards import Shards
from models.fitting import fit
from models.settings import ModelSettings, TrainSettings
from pipelines.evaluation.nights import score_by_place
from pipelines.evaluation.outcomes import Outcomes
from pipelines.scoring.activity import Activity
from pipelines.scoring.audience import audience_table, candidates
from pipelines.scoring.for_anyone import SimilarPlaces, popular
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.personal import Scorer
from pipelines.scoring.times_of_day import Clock
from pipelines.scoring.visibility import breaches
from pipelines.stages.recommend.page_data import dormant_places
from tests.made import batch_of, prepared_of

FIRST_DAY, PLACES, DEAD = 19_000, 12, "p0000"


def visits(place, days, people=5, who="u"):
    """One check-in on each of the days, by `people` in turn, at times that all differ."""
    return [
        (f"{who}{n % people}", place, (FIRST_DAY + day) * DAY + 9 * HOUR + 600 * place + n % 599)
        for n, day in enumerate(days)
    ]


def others(days):
    return [row for place in range(1, 9) for row in visits(place, days, 3 + place, who="o")]


def users_of(checkins, **rules):
    prepared = prepared_of(checkins, PLACES)
    return batch_of(prepared.histories, prepared.user_ids, is_published=True, **rules)


def tables_of(model, batch):
    as_of = datetime.fromtimestamp(batch.histories.time.max() + 1, UTC)
    scorer = Scorer(model, batch.catalogue, np.full(PLACES, "UTC"), as_of)
    users, moves, similar = (
        np.arange(len(batch.user_ids)),
        scorer.move_lists(),
        SimilarPlaces(batch.catalogue),
    )
    return scorer.tables(batch, users) | {
        "popular": popular(batch.catalogue),
        "similar": similar.table(similar.places),
        "after": moves.after(batch, users),
        "after_place": moves.after_place(moves.places),
        "audience": audience_table(candidates(model, batch, as_of), batch.histories.places),
    }


SILENCES = {
    "daily, silent for 21 days": (visits(0, range(100)) + others(range(121)), True),
    "daily, silent for 20 days": (visits(0, range(100)) + others(range(120)), False),
    "weekly, silent for 96 days": (visits(0, range(0, 351, 7)) + others(range(447)), True),
    "weekly, silent for 95 days": (visits(0, range(0, 351, 7)) + others(range(446)), False),
    "crowds every 60 days": (visits(0, [0, 60, 120, 180] * 200) + others(range(250)), False),
    "once daily, now monthly": (
        visits(0, [*range(300), *range(300, 900, 30)]) + others(range(930)),
        False,
    ),
    "a pause in all data": (visits(0, range(100)) + others([*range(100), 300, 301]), False),
    "a trickle in all data": (
        visits(0, range(100)) + others(range(100)) + visits(1, range(100, 200)),
        False,
    ),
    "silent on after a pause": (
        visits(0, range(100)) + others([*range(100), *range(300, 330)]),
        True,
    ),
    "a boom elsewhere": (visits(0, range(100)) + others([*range(100), *[105] * 900]), False),
    "visited again": (visits(0, [*range(100), 399]) + others(range(400)), False),
}


@pytest.mark.parametrize("name", SILENCES)
def test_a_place_is_dormant_when_its_own_rate_cannot_explain_its_silence(name):
    checkins, is_dormant = SILENCES[name]
    assert users_of(checkins).catalogue.popularity.is_dormant[0] == is_dormant


def test_shards_add_up():
    histories = prepared_of(SILENCES["visited again"][0], PLACES).histories
    halves = Shards([lambda n=n: histories.select(histories.user % 2 == n) for n in range(2)])
    whole, parts = Activity.of(histories), Activity.of(halves)
    assert (whole.checkins != parts.checkins).nnz == 0
    assert parts.visitors_since(FIRST_DAY + 98)[:2].tolist() == [3, 4]


@pytest.mark.parametrize("name", ["st-clstm-head", "st-clstm", "favourites"])
def test_a_dormant_place_is_shown_only_to_its_visitors(name):
    once_a_regular = visits(0, range(100), 3, who="o")
    checkins = visits(0, range(100), 20) + once_a_regular + others(range(150))
    batch, settings = users_of(checkins), ModelSettings(name=name, units=8, embedding=8)
    model = fit(settings, TrainSettings(epochs=1), batch.histories, Task.nightly(0))[0]
    unaware = replace(batch, catalogue=replace(batch.catalogue, today=None))
    for table, rows in tables_of(model, unaware).items():
        assert breaches(batch.catalogue.visibility, rows, batch.facts).is_dormant.any(), table
    tables = tables_of(model, batch)
    for table, rows in tables.items():
        assert not breaches(batch.catalogue.visibility, rows, batch.facts).any.any(), table
    shown_to = set(tables["next"].to_pandas().query("poi_id == @DEAD")["user_id"])
    assert shown_to == {user for user, place, _ in checkins if place == 0}
    assert DEAD in tables["after_place"]["from_poi_id"].to_pylist()
    (listed,) = dormant_places(batch.catalogue, Activity.of(batch.histories))
    assert (listed["poi_id"], listed["visitors"], listed["last_visit"]) == (DEAD, 23, "2022-04-17")


def test_popular_means_lately_and_a_pause_does_not_empty_the_window():
    faded = visits(0, range(200), 100) + visits(0, range(200, 400, 20), 2)
    for later_days in ([], [600]):
        batch = users_of(faded + others([*range(400), *later_days]))
        rows = popular(batch.catalogue).to_pandas().query("area == 'all'")
        assert batch.catalogue.popularity.window_days == 90
        assert rows["score"].tolist() == [*range(11, 3, -1), 2]
        assert rows["reason"].iloc[[0, -1]].tolist() == [
            "visited by 11 people lately",
            "visited by 100 people",
        ]


@pytest.mark.parametrize(("newcomers_a_day", "window"), [(0, 90), (2, 14)])
def test_the_window_is_the_one_that_has_predicted_new_users(newcomers_a_day, window):
    """A crowd fills place 0 until day 325, and from then on new users begin at place 9."""
    crowd = visits(0, [*range(300, 325)] * 20, 500, who="c")
    newcomers = visits(9, [*range(330, 400)] * newcomers_a_day, 999, who="n")
    assert (
        users_of(crowd + newcomers + others(range(400))).catalogue.popularity.window_days == window
    )


def test_popular_is_scored_on_new_users_beside_the_visitors_of_all_time():
    past = visits(0, range(100), 100) + others(range(300))
    later = visits(8, [301, 329, 331], who="new") + visits(1, [302], who="new") + others([305])
    night = datetime.fromtimestamp((FIRST_DAY + 300) * DAY, UTC)
    outcomes = Outcomes.after(night, prepared_of(past + later, PLACES))
    known = batch_of(outcomes.past.histories, outcomes.past.user_ids)
    scores = score_by_place("popular", [popular(users_of(past).catalogue)], outcomes, known)
    assert (scores.model.tolist(), scores.baseline.tolist()) == ([1, 1], [0.5, 0.5])


def at_times(seconds_of_day, utc_offset=0):
    """The town's check-ins at these times of the UTC day, in turn."""
    checkins = [
        (user, place, time // DAY * DAY + seconds_of_day[time // DAY % len(seconds_of_day)])
        for user, place, time in others(range(200))
    ]
    prepared = prepared_of(checkins, PLACES)
    histories = replace(prepared.histories, utc_offset=prepared.histories.utc_offset + utc_offset)
    return batch_of(histories, prepared.user_ids)


@pytest.mark.parametrize(
    ("seconds_of_day", "utc_offset"),
    [([0], -5 * HOUR), ([5 * HOUR], -5 * HOUR), ([12 * HOUR], 0), ([22 * HOUR, 23 * HOUR], 0)],
)
def test_dates_alone_give_no_reason_about_the_time_or_the_order(seconds_of_day, utc_offset):
    batch = at_times(seconds_of_day, utc_offset)
    tables = {name: rows.to_pandas() for name, rows in tables_of(FALLBACK, batch).items()}
    reasons = {reason for rows in tables.values() for reason in rows["reason"]}
    assert batch.catalogue.clock.is_missing
    assert not [reason for reason in reasons if "usually" in reason or "next" in reason]
    assert "you often visit both within a day" in reasons
    for _, slot in tables["by_time"].groupby("slot_start"):
        assert slot["poi_id"].tolist() == tables["next"]["poi_id"].tolist()


def test_times_that_are_only_rounded_are_a_clock():
    batch = at_times([7 * HOUR, 8 * HOUR, 9 * HOUR])
    reasons = tables_of(FALLBACK, batch)["next"]["reason"].to_pylist()
    assert batch.catalogue.clock == Clock()
    assert any(reason.endswith("usually on weekday mornings") for reason in reasons)


def test_old_dates_do_not_outvote_the_times_of_a_newer_export():
    dated = [(user, place, time // DAY * DAY) for user, place, time in others(range(200))]
    batch = users_of(dated + others(range(200, 260)))
    assert (batch.catalogue.clock.is_missing, batch.catalogue.clock.orders_a_day) == (False, False)
    reasons = tables_of(FALLBACK, batch)["next"]["reason"].to_pylist()
    assert not [reason for reason in reasons if "nights" in reason]


def test_a_silence_that_a_whole_area_shares_is_no_closure():
    def dormant(silent):
        days = (range(100 if place in silent else 160) for place in range(PLACES))
        rows = prepared_of(
            [r for at, d in enumerate(days) for r in visits(at, d)], PLACES
        ).histories
        north = np.where(np.arange(PLACES) < 6, 48.0, 40.0)
        places = replace(rows.places, latitude=north, longitude=np.full(PLACES, 11.0))
        return np.flatnonzero(Activity.of(rows).is_dormant(21, places)).tolist()

    assert (dormant([0, 7]), dormant([0, 1, 2, 3, 4, 5, 7])) == ([0, 7], [7])


@pytest.mark.parametrize(
    ("people", "hour", "guests", "is_home"),
    [(4, 22, 5, True), (1, 2, 5, True), (9, 22, 0, False), (4, 13, 0, False), (4, 22, 60, False)],
)
def test_a_place_that_lives_on_a_few_regulars_at_night_is_a_home(people, hour, guests, is_home):
    nights = [(u, p, t + (hour - 9) * HOUR) for u, p, t in visits(0, range(100), people, "home")]
    batch = users_of(nights + visits(0, range(guests), guests, "guest") + others(range(100)))
    assert batch.catalogue.is_public[:2].tolist() == [not is_home, True]
    assert (DEAD in popular(batch.catalogue)["poi_id"].to_pylist()) != is_home


def test_a_sensitive_category_beside_the_commonest_keeps_a_place_private():
    prepared = prepared_of(visits(0, range(100)) + others(range(100)), PLACES)
    labels = np.array(["Bar; Hospital", *["Bar"] * (PLACES - 1)], object)
    places = replace(prepared.histories.places, all_categories=labels)
    histories = replace(prepared.histories, places=places)
    batch = batch_of(histories, prepared.user_ids)
    assert batch.catalogue.visibility.private_places == (DEAD,)
    assert DEAD not in popular(batch.catalogue)["poi_id"].to_pylist()
