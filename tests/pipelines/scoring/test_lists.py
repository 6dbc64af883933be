"""The business's rules, for the default model, a plain one and the fallback."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from models.data.queries import Task
from models.fitting import fit
from models.settings import ModelSettings, TrainSettings
from pipelines.config.settings import RecommendSettings
from pipelines.errors import UserError
from pipelines.scoring.audience import audience_table, best_of, candidates
from pipelines.scoring.for_anyone import SimilarPlaces, popular
from pipelines.scoring.personal import Scorer, slots
from pipelines.scoring.users import exposure_of
from pipelines.scoring.visibility import Visibility
from pipelines.stages.recommend.evidence import about_no_sensitive_place, about_unmatched_lists
from tests.made import START, batch_of, excluding, habitual, make_histories, make_places

HOME, RARE = "p0060", "p0061"


def city():
    """User 0 has a home, user 1 a place outside the filter, and user 2 has been everywhere."""
    usual, places = habitual(users=30, steps=70), make_places(62)
    place = usual.place.reshape(30, 70)
    place[0, ::2], place[1, 66:], place[2, :60] = 60, 61, np.arange(60)
    places.kept[61] = False
    return make_histories(place, usual.time, places)


CITY = city()
IDS = np.array([f"u{n:02}" for n in range(30)], object)


@pytest.fixture(scope="module", params=["st-clstm-head", "st-clstm", "favourites"])
def model(request):
    settings = ModelSettings(name=request.param, units=8, embedding=8)
    return fit(settings, TrainSettings(epochs=1, batch=4), CITY, Task.nightly(0))[0]


def tables(model, histories=CITY, pairs=None, offers=(), closed=(), **rules):
    batch = batch_of(histories, IDS, excluding(pairs, closed), **rules)
    batch = replace(batch, exposure=exposure_of(list(offers)))
    as_of = datetime.fromtimestamp(histories.time.max() + 1, UTC)
    scorer = Scorer(model, batch.catalogue, np.array(["UTC"] * 62), as_of)
    made = {**scorer.tables(batch, range(len(batch.last_row))), "popular": popular(batch.catalogue)}
    return {name: table.to_pandas() for name, table in made.items()}


def test_everyone_gets_full_lists_in_falling_order(model):
    made = tables(model, k=5)
    assert made["next"]["user_id"].tolist() == IDS.repeat(5).tolist()
    assert made["by_time"]["rank"].tolist() == [1, 2, 3, 4, 5] * 4 * 30
    assert made["next"].groupby("user_id")["score"].is_monotonic_decreasing.all()
    assert made["next"].equals(tables(model, k=5)["next"])


def test_a_private_place_is_shown_to_its_visitor_alone(model):
    for name, rows in tables(model, k=1000).items():
        private = rows[rows["poi_id"].isin([HOME, RARE])]
        shown = set(zip(private.get("user_id", private["poi_id"]), private["poi_id"], strict=True))
        assert shown == ({("u00", HOME), ("u01", RARE)} if name in ("next", "by_time") else set())


def test_discover_lists_exactly_the_unvisited_public_places(model):
    rows = tables(model, k=1000)["discover"]
    assert "u02" not in set(rows["user_id"])
    unvisited = set(range(60)) - set(CITY.place[CITY.user == 5])
    assert sorted(rows.query("user_id == 'u05'")["poi_id"]) == [
        f"p{n:04}" for n in sorted(unvisited)
    ]


def test_radius_categories_and_closed_places(model):
    rules = {
        "radius_km": 2,
        "exclude_categories": ["bar"],
        "closed": [HOME, "p0003"],
    }
    everything = tables(model, k=1000)["next"]
    wanted = everything.query(
        "distance_km <= 2 and category != 'Bar' and poi_id not in [@HOME, 'p0003']"
    )
    made = tables(model, k=1000, **rules)
    assert sorted(made["next"]["user_id"] + made["next"]["poi_id"]) == sorted(
        wanted["user_id"] + wanted["poi_id"]
    )
    assert all("Bar" not in set(rows["category"]) for rows in made.values())
    assert set(tables(model, categories=["PARK"])["discover"]["category"]) == {"Park"}


def test_with_no_public_place_users_keep_their_own(model):
    made = tables(model, min_visitors=1000)
    assert (len(made["discover"]), len(made["popular"]), made["next"]["user_id"].nunique()) == (
        0,
        0,
        30,
    )


def test_places_with_no_location_are_listed_with_no_distance(model):
    nowhere = replace(CITY.places, latitude=np.full(62, np.nan), longitude=np.full(62, np.nan))
    rows = tables(model, replace(CITY, places=nowhere), k=3)["next"]
    assert (len(rows), rows["distance_km"].count(), np.isfinite(rows["score"]).all()) == (
        90,
        0,
        True,
    )


def test_source_and_reason_say_where_a_row_came_from(model):
    tuesday_9am = START // 86400 * 86400 + 9 * 3600
    one = make_histories(
        np.array([[61, 61, 61, 3]]), tuesday_9am + np.arange(4) * 86400, CITY.places
    )
    rows = tables(model, one)["next"].set_index("poi_id")
    assert rows["reason"].to_dict() == {
        RARE: "visited 3 times, usually on weekday mornings",
        "p0003": "visited once",
    }
    assert rows.loc[RARE, "source"] == (
        "model" if type(model).__name__ == "RankedNetwork" else "fallback"
    )


def test_rules_that_leave_nothing_are_refused():
    with pytest.raises(UserError, match=r"recommend\.categories"):
        batch_of(CITY, IDS, categories=["Zoo"])


def test_slots_follow_the_local_clock_across_a_change_of_season():
    found = slots(datetime(2024, 3, 10, 3, tzinfo=UTC), "America/New_York")
    assert [datetime.fromtimestamp(start, UTC).hour for start, _ in found] == [5, 10, 16, 22]


@pytest.mark.stack
def test_every_check_of_a_table_can_fail():
    from expectations.suites import load_suites, run_suite
    from pipelines.stages.recommend.evidence import with_evidence

    rows = [
        {"user_id": user, "rank": 5, "poi_id": poi, "similar_poi_id": poi, "score": np.nan}
        for user in IDS
        for poi in (HOME, HOME, "unknown", "p0001")
    ]
    dismissed = excluding(pd.DataFrame(rows[:1]))
    batch = batch_of(CITY, IDS, dismissed, max_per_category=1, exclude_categories=["Bar"])
    is_dormant = CITY.places.ids.isin([HOME])
    today = replace(batch.catalogue.popularity, is_dormant=is_dormant)
    batch = replace(batch, catalogue=replace(batch.catalogue, today=today))
    values = {"k": 2, "min_user_checkins": 1, "min_poi_checkins": 1}

    def unbroken(name, **columns):
        table = pa.Table.from_pylist([row | columns for row in rows])
        frame = with_evidence(name, table, batch.catalogue, batch.facts)
        results = run_suite("recommendations", load_suites({}, values)["recommendations"], frame)[0]
        return [result.name for result in results if result.status != "failed"]

    of_similar, of_next = "No place is similar to itself", "Not everybody has the same next places"
    of_moves = [
        "No list sends people to the place that they are at",
        "A move of few people is shown only to them",
    ]
    assert unbroken("next") == [of_similar, *of_moves]
    assert unbroken("similar") == [of_next, *of_moves]
    moved = {"from_poi_id": HOME, "reason": "people often go there next"}
    assert unbroken("after", **moved) == [of_next, of_similar]


def test_a_sensitive_place_is_shown_to_its_visitors_alone(model):
    category = np.where(np.arange(62) < 6, " doctor\u2019s  OFFICE", CITY.places.category)
    city = replace(CITY, places=replace(CITY.places, category=category))
    visited = {
        (IDS[user], f"p{place:04}") for user, place in zip(CITY.user, CITY.place, strict=True)
    }

    def shown_to_strangers(**rules):
        rows = pd.concat(tables(model, city, k=1000, **rules).values()).query("poi_id < 'p0006'")
        return set(zip(rows["user_id"], rows["poi_id"], strict=True)) - visited

    assert not shown_to_strangers()
    assert shown_to_strangers(sensitive_categories=["Park"])
    assert batch_of(city, IDS).catalogue.held_back() == {category[0]: 6}


def test_a_list_that_matches_nothing_is_warned_of():
    def warnings(city=CITY, closed=(), **rules):
        policy = Visibility.of(RecommendSettings(**rules), closed)
        unmatched = about_unmatched_lists(policy, city.places, pd.DataFrame())
        return unmatched + about_no_sensitive_place(policy, city.places)

    assert warnings(also_sensitive="Bar") == warnings(sensitive_categories="[]") == []
    assert "protect nobody. No place has one of them." in warnings()[0]
    bare = replace(CITY, places=replace(CITY.places, category=np.full(62, None)))
    assert "protect nobody. No place has a category." in warnings(bare)[0]
    (typo,) = warnings(sensitive_categories="Bar,Prak")
    assert "sensitive category 'Prak'" in typo
    for listed, count in {"p0001\nother": 0, "other": 1}.items():
        found = warnings(sensitive_categories="Bar", closed=listed.split())
        assert len(found) == count


def lists_of(rows, *keys, listed="poi_id"):
    return rows.groupby(list(keys))[listed].agg(list).to_dict()


def test_a_dismissed_place_gives_way_to_the_next_best(model):
    before = tables(model, k=8)
    pairs = pd.concat([before[name].query("rank <= 2") for name in ("next", "discover")])
    pairs = pairs.query("user_id != 'u07'")[["user_id", "poi_id"]]
    after = tables(model, k=4, pairs=pairs)
    for name in ("next", "discover", "by_time"):
        assert after[name].merge(pairs).empty
        assert len(after[name]) == len(before[name].query("rank <= 4"))
    for user, listed in lists_of(before["next"], "user_id").items():
        barred = set(pairs["poi_id"][pairs["user_id"] == user])
        wanted = [place for place in listed if place not in barred][:4]
        assert lists_of(after["next"], "user_id")[user] == wanted


def test_a_cap_keeps_the_best_of_each_category_and_still_fills_the_list(model):
    free, capped = tables(model, k=1000), tables(model, k=5, max_per_category=2)
    for name, key in {"next": "user_id", "discover": "user_id", "popular": "area"}.items():
        wanted = free[name].groupby([key, "category"]).head(2).groupby(key).head(5)
        assert lists_of(capped[name], key) == lists_of(wanted, key)
    assert len(capped["next"]) == 5 * len(IDS)


def test_rotation_sinks_what_discover_has_offered_and_leaves_next(model):
    before = tables(model, k=3)
    offers = [before["discover"].query("user_id != 'u07'")[["user_id", "poi_id", "rank"]]] * 7
    after = tables(model, k=3, offers=offers, rotation=0.9)
    assert set(
        after["discover"].merge(before["discover"], on=["user_id", "poi_id"])["user_id"]
    ) == {"u07"}
    assert len(after["discover"]) == len(before["discover"])
    assert after["next"].equals(before["next"])


def similar(histories=CITY, **rules):
    made = SimilarPlaces(batch_of(histories, IDS, **rules).catalogue)
    return made.table(made.places).to_pandas()


def test_similar_finds_the_places_that_share_their_visitors():
    together = np.arange(30)[:, None] % 6 * 2 + [0, 1]
    one_spot = replace(CITY.places, latitude=np.zeros(62), longitude=np.zeros(62))
    rows = similar(make_histories(together, START + np.arange(60), one_spot), k=3)
    best = rows.query("rank == 1")
    assert best["similar_poi_id"].tolist() == [f"p{n ^ 1:04}" for n in range(12)]
    assert set(best["reason"]) == {"has the same visitors"}
    assert "has the same visitors" not in set(rows.query("rank > 1")["reason"])


def test_similar_obeys_the_filters_and_keeps_private_places_out():
    rows = similar(k=1000)
    assert len(rows) == 60 * 59
    assert not {HOME, RARE} & {*rows["poi_id"], *rows["similar_poi_id"]}
    wanted = rows.query("distance_km <= 2 and category != 'Bar' and similar_category != 'Bar'")
    wanted = wanted.groupby(["poi_id", "similar_category"]).head(2)
    found = similar(radius_km=2, exclude_categories=["Bar"], max_per_category=2)
    assert lists_of(found, "poi_id", listed="similar_poi_id") == lists_of(
        wanted, "poi_id", listed="similar_poi_id"
    )


def audience(model, groups=1, pairs=None, **rules):
    whole = batch_of(CITY, IDS, excluding(pairs), **rules)
    as_of, found = datetime.fromtimestamp(CITY.time.max() + 1, UTC), []
    for users in np.array_split(np.arange(30), groups):
        histories, _ = CITY.select(np.isin(CITY.user, users)).renumbered()
        found.append(
            candidates(model, replace(whole, histories=histories, user_ids=IDS[users]), as_of)
        )
    return audience_table(best_of(found, whole.catalogue.rules.k), CITY.places).to_pandas()


def test_an_audience_holds_all_who_have_not_been_there_and_may_be_asked(model):
    rows = audience(model, k=1000)
    everyone = {(user, f"p{place:04}") for user in IDS for place in range(60)}
    visited = set(zip(IDS[CITY.user], CITY.places.ids[CITY.place], strict=True))
    assert set(zip(rows["user_id"], rows["poi_id"], strict=True)) == everyone - visited
    assert rows.groupby("poi_id")["score"].is_monotonic_decreasing.all()
    pairs = rows.query("rank == 1")[["user_id", "poi_id"]]
    wanted = rows.query("rank > 1 and distance_km <= 2")  # It is rounded to 10 m.
    found = audience(model, pairs=pairs, radius_km=2.005, k=1000)
    assert sorted(found["user_id"] + found["poi_id"]) == sorted(
        wanted["user_id"] + wanted["poi_id"]
    )


def test_an_audience_is_the_same_however_users_are_grouped(model):
    pd.testing.assert_frame_equal(audience(model, 3, k=4), audience(model, k=4), rtol=1e-4)
