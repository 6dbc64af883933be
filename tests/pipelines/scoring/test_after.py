"""The tables for moves, from the move ranker and from the counting rule."""

from dataclasses import astuple, replace
from datetime import UTC, datetime
from itertools import product

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from models.catalog import build
from models.data.geography import geohash
from models.data.histories import DAY, HOUR
from models.data.queries import Task
from models.data.shards import Shards
from models.features.corpus import Vocabulary
from models.features.tally import FirstMoves
from models.fitting import NightlyData
from models.moves.queries import PARTS
from models.recommenders.heuristics import Heuristic
from models.settings import ModelSettings, TrainSettings
from pipelines.config.settings import RecommendSettings
from pipelines.config.tables import SPECS, Table
from pipelines.evaluation.nights import Evaluation
from pipelines.evaluation.outcomes import Outcomes
from pipelines.operations.rollback import people_by_move
from pipelines.scoring import after as origins
from pipelines.scoring.after import MoveLists
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.personal import maker_of
from pipelines.scoring.visibility import breaches
from pipelines.store.manifests import MOVE_TABLES
from pipelines.store.move_lookup import CheckIn, Keyed, look_up
from tests.made import START, batch_of, excluding, habitual, prepared_of

USUAL = habitual(users=30, steps=70)
END = int(USUAL.time.max())
# Beyond the usual 60 places: one that few visit, one that is sensitive, and two public ones.
RARE, CLINIC, HERE, THERE, PLACES = 60, 61, 62, 63, 64


def name(place):
    return f"p{place:04}"


def city(*more):
    """The usual users, with further check-ins."""
    users = [f"u{n:02}" for n in USUAL.user]
    data = prepared_of([*zip(users, USUAL.place, USUAL.time, strict=True), *more], PLACES)
    data.histories.places.category[CLINIC] = "Clinic"
    return data


def moves(user, origin, destination, times=1, hours=1):
    return [
        (user, place, END - (day + 1) * 2 * DAY + later)
        for day in range(times)
        for place, later in ((origin, 0), (destination, hours * HOUR))
    ]


def network():
    return build(ModelSettings(units=8), Vocabulary.of(USUAL), Task.nightly(0)).eval()


@pytest.fixture(scope="module")
def trained():
    model, settings = network(), TrainSettings()
    NightlyData.of(Shards.of(USUAL), model.task, settings).add_moves(model, settings)
    return model


@pytest.fixture(params=["ranker", "counting"])
def model(request, trained):
    return trained if request.param == "ranker" else FALLBACK


def users_of(data, pairs=None, closed=(), **rules):
    return batch_of(data.histories, data.user_ids, excluding(pairs, closed), **rules)


def lists_of(model, catalogue, zone="UTC", as_of=None):
    zones = np.full(len(catalogue.places), zone)
    return MoveLists(model, catalogue, zones, as_of or datetime.fromtimestamp(END + 1, UTC))


def tables(model, data, pairs=None, **rules):
    """Both tables, which must pass the visibility policy."""
    batch = users_of(data, pairs, **rules)
    lists = lists_of(model, batch.catalogue)
    made = lists.after(batch, np.arange(len(data.user_ids))), lists.after_place(lists.places)
    assert not any(
        breaches(batch.catalogue.visibility, rows, batch.facts).any.any() for rows in made
    )
    return [rows.to_pandas() for rows in made]


def test_everyone_has_a_list_for_anywhere_else_and_some_for_their_places(model):
    data = city()
    after, after_place = tables(model, data, k=5, after_places=3)
    assert after["user_id"].tolist() == data.user_ids.repeat(4 * 5).tolist()
    assert after["from_poi_id"].isna().tolist() == ([True] * 5 + [False] * 15) * 30
    assert after["distance_km"].isna().equals(after["from_poi_id"].isna())
    assert list(after)[1:] == list(after_place)
    for rows in (after, after_place):
        assert rows["rank"].tolist() == [1, 2, 3, 4, 5] * (len(rows) // 5)
        score = rows["score"].to_numpy().reshape(-1, 5)
        assert (np.diff(score) <= 0).all() and (score > 0).all() and (score.sum(1) < 1).all()
        assert (rows["poi_id"] != rows["from_poi_id"]).all()
        assert set(rows["source"]) == {"fallback" if model is FALLBACK else "model"}
    # Each user goes round four places.
    best = after.dropna(subset="from_poi_id").query("rank == 1")
    origin, place = (best[column].str[1:].astype(int) for column in ("from_poi_id", "poi_id"))
    assert np.mean(place == origin // 4 * 4 + (origin + 1) % 4) > 0.9
    assert tables(model, data, after_places=0)[0]["from_poi_id"].isna().all()


def test_a_silent_user_and_one_who_makes_no_moves_have_only_the_list_for_anywhere_else(model):
    gone = [(user, place, time - 60 * DAY) for user, place, time in moves("gone", 0, 1, 3)]
    after, _ = tables(model, city(*gone, *moves("still", 0, 1, 3), ("once", 0, END)))
    lists = after.groupby("user_id")["from_poi_id"].agg(set)
    assert lists["gone"] == lists["once"] == {None}
    assert lists["still"] >= {None, name(0)}


def test_a_likely_new_place_can_get_a_list_too(model, monkeypatch):
    monkeypatch.setattr(origins, "LEAST_WORTH", 0)
    after, _ = tables(model, city(*moves("new", 0, HERE, 3)))
    assert {None, name(0), name(HERE)} < set(after.query("user_id == 'new'")["from_poi_id"])


def test_a_rare_or_sensitive_place_is_only_for_its_visitors(model):
    rare = [row for user in "ab" for row in moves(user, 0, RARE, 5)]
    clinic = [row for user in "cdef" for row in moves(user, 0, CLINIC, 5)]
    after, after_place = tables(model, city(*rare, *clinic))
    for place, visitors in {RARE: "ab", CLINIC: "cdef"}.items():
        assert not after_place[["from_poi_id", "poi_id"]].isin([name(place)]).any(axis=None)
        for column in ("from_poi_id", "poi_id"):
            assert set(after["user_id"][after[column] == name(place)]) == set(visitors)


@pytest.mark.parametrize("least", [3, 4])
def test_a_move_changes_other_peoples_lists_from_exactly_min_visitors_on(model, least):
    def with_and_without(people):
        """A stranger's lists and the places' lists, and the same if nobody had made the move."""
        rows = moves("stranger", HERE, 0, 2) + [(user, THERE, START) for user in "wxyz"]
        rows += [(user, HERE, START + DAY) for user in "wxyz"]
        rows += [row for user in "abcd"[:people] for row in moves(user, HERE, THERE, 5)]
        data = city(*rows)
        batch = users_of(data, min_visitors=least, k=PLACES)
        made = batch.catalogue.place_stats.moves
        others = FirstMoves(*(column[made.origin != HERE] for column in astuple(made)))
        stats = replace(batch.catalogue.place_stats, moves=others)
        unaware = replace(batch, catalogue=replace(batch.catalogue, place_stats=stats))
        stranger = np.flatnonzero(data.user_ids == "stranger")
        return [
            pd.concat(
                [
                    lists.after(each, stranger).to_pandas(),
                    lists.after_place(lists.places).to_pandas(),
                    lists.after_area(lists.areas).to_pandas(),
                ]
            )
            for each in (batch, unaware)
            for lists in [lists_of(model, each.catalogue)]
        ]

    pd.testing.assert_frame_equal(*with_and_without(least - 1), check_exact=True)
    known, unknown = (
        rows[(rows["from_poi_id"] == name(HERE)) & (rows["poi_id"] == name(THERE))]
        for rows in with_and_without(least)
    )
    assert known["reason"].tolist() == ["people often go there next"] * 2
    assert (known["score"].to_numpy() > 2 * unknown["score"].to_numpy()).all()


def test_the_reasons_say_who_has_made_the_move(model):
    rows = [
        *moves("a", HERE, THERE, 3),
        *moves("b", HERE, THERE, 2),
        *moves("c", HERE, THERE, 1, 7),
        ("c", HERE, END - HOUR),
        ("c", 0, END),
    ]

    def reasons(**rules):
        after, after_place = tables(model, city(*rows), k=PLACES, **rules)
        both = pd.concat([after.query("user_id in ['a', 'b', 'c']"), after_place])
        is_it = (both["from_poi_id"] == name(HERE)) & (both["poi_id"] == name(THERE))
        assert not after[after["from_poi_id"].isna()]["reason"].str.contains("next|nearby").any()
        return both["reason"][is_it].tolist()

    own = ["you often go there next", "you have gone there next"]
    assert reasons()[:3] == [*own, "visited once"]
    assert reasons()[3] in ("nearby", "visited by 3 people")
    assert reasons(min_visitors=2) == [*own, *["others have gone there next"] * 2]


def test_a_stricter_policy_finds_the_rows_that_rest_on_too_few_people(model):
    data = city(
        *(row for user in "abc" for row in moves(user, HERE, THERE)),
        ("d", HERE, END),
        ("e", THERE, END),
    )
    lists = lists_of(model, users_of(data).catalogue)
    rows = lists.after_place(np.array([HERE]))
    stricter = users_of(data, min_visitors=4)
    found = breaches(stricter.catalogue.visibility, rows, stricter.facts)
    assert rows["poi_id"].filter(found.reveals_move).to_pylist() == [name(THERE)]
    strictest = users_of(data, min_visitors=5)
    assert breaches(strictest.catalogue.visibility, rows, strictest.facts).is_exposed.all()


def test_the_filters_and_controls_hold_and_lists_stay_full(model):
    data = city()
    for rows in tables(model, data, closed=[name(0)]):
        assert not rows[["from_poi_id", "poi_id"]].isin([name(0)]).any(axis=None)
    for rows in tables(model, data, categories=["Bar"], k=5):
        assert set(rows["category"]) == {"Bar"}
        assert name(0) in set(rows["from_poi_id"])  # It is a coffee shop.
        assert rows["rank"].tolist() == [1, 2, 3, 4, 5] * (len(rows) // 5)
    for rows in tables(model, data, max_per_category=2):
        assert rows["rank"].tolist() == [1, 2, 3, 4, 5, 6] * (len(rows) // 6)
        assert (
            np.sort(rows["category"].to_numpy().reshape(-1, 6))[:, ::2]
            == ["Bar", "Coffee Shop", "Park"]
        ).all()
    for rows in tables(model, data, radius_km=1.5):
        assert 1.4 < rows["distance_km"].max() <= 1.5

    everywhere = pd.DataFrame({"user_id": "u00", "poi_id": map(name, range(50))})
    theirs = tables(model, data, everywhere, k=5)[0].query("user_id == 'u00'")
    assert theirs["poi_id"].min() >= name(50)
    assert theirs["rank"].tolist() == [1, 2, 3, 4, 5] * (len(theirs) // 5)
    assert (theirs.groupby("from_poi_id", dropna=False)["score"].diff().dropna() <= 0).all()


def test_places_without_a_location_and_a_city_without_moves_get_lists(model):
    data = prepared_of([(u, p, START + p * DAY) for u in "abc" for p in range(3)], 3)
    data.histories.places.latitude[:] = np.nan
    after, after_place = tables(model, data)
    assert after_place["poi_id"].groupby(after_place["from_poi_id"]).size().tolist() == [2] * 3
    assert np.isfinite(after["score"]).all() and len(after) == 3 * 3
    after, after_place = tables(model, prepared_of([("a", 0, START)], 1))
    assert (after["from_poi_id"].tolist(), len(after_place)) == ([None], 0)


def areas(model, data, **rules):
    batch = users_of(data, **rules)
    lists = lists_of(model, batch.catalogue)
    rows = lists.after_area(lists.areas)
    assert not breaches(batch.catalogue.visibility, rows, batch.catalogue.facts).any.any()
    return rows


def test_an_area_has_a_list_only_if_it_holds_a_public_place(model):
    rare = [row for user in "ab" for row in moves(user, RARE, 0, 5)]
    clinic = [row for user in "cdef" for row in moves(user, CLINIC, 0, 5)]
    data = city(*rare, *clinic)
    places = data.histories.places
    places.latitude[[RARE, CLINIC]] += 0.5
    rows = areas(model, data).to_pandas()
    public = np.flatnonzero(users_of(data).catalogue.is_public)
    cells = geohash(places.latitude[public], places.longitude[public], 7)
    assert set(rows["area"]) == {cell[:letters] for cell in cells for letters in range(3, 8)}
    assert rows["area"].is_monotonic_increasing
    assert set(rows["poi_id"]) <= set(places.ids[public])
    smallest = rows[rows["area"].str.len() == 7].query("rank == 1")
    assert smallest["distance_km"].median() < 0.2

    elsewhere = city(*rare, *clinic)
    elsewhere.histories.places.latitude[[RARE, CLINIC]] -= 0.5
    pd.testing.assert_frame_equal(areas(model, elsewhere).to_pandas(), rows)


def test_an_area_whose_public_place_is_gone_breaks_the_policy(model):
    data = city(*(row for user in "abc" for row in moves(user, HERE, 0)))
    places = data.histories.places
    places.latitude[HERE] += 0.5
    rows = areas(model, data).filter(pc.field("poi_id") == name(0))
    (cell,) = geohash(places.latitude[[HERE]], places.longitude[[HERE]], 7)
    for rules in ({"min_visitors": 4}, {"closed": [name(HERE)]}):
        stricter = users_of(data, **rules).catalogue
        exposed = rows["area"].filter(breaches(stricter.visibility, rows, stricter.facts).any)
        assert {cell[:letters] for letters in range(3, 8)} <= set(exposed.to_pylist())
    assert len(exposed) == 5


def test_no_area_is_wider_than_the_radius(model):
    rows = areas(model, city(), radius_km=1.5).to_pandas()
    assert (set(rows["area"].str.len()), rows["distance_km"].max() <= 1.5) == ({6, 7}, True)


def office_workers():
    """From the office, each goes to their lunch at noon and to their home at six, local time."""
    rows = []
    for user, day in product(range(20), range(30)):
        hour, to = (12, 1 + user % 4) if (user + day) % 2 else (18, 5 + user % 4)
        at = START // DAY * DAY + day * DAY + hour * HOUR + 60 * (user + day)
        rows += [(f"u{user:02}", 0, at), (f"u{user:02}", to, at + 600)]
    return prepared_of(rows, 9)


@pytest.mark.lengthy
def test_the_factors_follow_the_hour_on_the_places_clock():
    data = office_workers()
    model, settings = network(), TrainSettings()
    NightlyData.of(Shards.of(data.histories), model.task, settings).add_moves(model, settings)
    batch = users_of(data, k=2)
    for zone, hours_behind in (("UTC", 0), ("Etc/GMT+6", 6)):
        lists = lists_of(model, batch.catalogue, zone)
        made = {"after": Keyed("after", [lists.after(batch, np.arange(20))])}
        for hour, first in ((12, 1), (18, 5)):
            asked = [CheckIn(user, name(0), (hour + hours_behind) * HOUR) for user in data.user_ids]
            best = look_up(asked, made, None).filter(pc.field("rank") == 1)
            assert best["poi_id"].to_pylist() == [name(first + user % 4) for user in range(20)]
            assert min(best["score"].to_pylist()) > 0.6


def test_dates_alone_give_no_factors_and_no_coordinates_no_areas(trained):
    assert tables(trained, city())[0]["by_hour"].dropna().map(len).unique().tolist() == [PARTS]
    rows = zip(map(str, USUAL.user), USUAL.place, USUAL.time // DAY * DAY, strict=True)
    data = prepared_of(list(rows), PLACES)
    data.histories.places.latitude[:] = np.nan
    assert all(len(each) and each["by_hour"].isna().all() for each in tables(trained, data))
    assert len(areas(trained, data)) == 0
    assert lists_of(trained, users_of(data).catalogue).near is None


def test_the_cases_are_ten_moves_that_start_after_the_night_at_a_known_place():
    night = datetime.fromtimestamp(START, UTC)
    rows = [(user, 0, START - 1) for user in ("across", "busy", "late", "unknown")]
    rows += [("across", 1, START), ("stranger", 0, START), ("stranger", 1, START + 1)]
    rows += [("unknown", 2, START), ("unknown", 0, START + 1), ("unknown", 2, START + 2)]
    rows += [("late", n % 2, START + 7 * DAY - 2 + n) for n in range(4)]
    rows += [("busy", n % 2, START + n) for n in range(30)]
    outcomes = Outcomes.after(night, prepared_of(rows, 3))
    found = outcomes.targets["after"][["user_id", "from_poi_id", "poi_id"]].values.tolist()
    assert found == [
        *[["busy", name(0), name(1)]] * 10,
        ["late", name(0), name(1)],
        ["unknown", name(0), name(2)],
    ]
    assert len(Evaluation(outcomes, RecommendSettings()).of_model(FALLBACK)["after"].model) == 12


def test_the_gate_scores_the_lookup_in_the_whole_tables(model):
    night = datetime.fromtimestamp(START + 12 * DAY, UTC)
    outcomes = Outcomes.after(night, city())
    cases = outcomes.targets["after"].sort_values(["user", "from_poi_id", "move"])
    batch = users_of(outcomes.past, after_places=2)
    lists = lists_of(model, batch.catalogue, as_of=night)
    made = [
        lists.after(batch, np.arange(len(batch.user_ids))),
        lists.after_place(lists.places),
        lists.after_area(lists.areas),
    ]
    whole = {name: Keyed(name, [rows]) for name, rows in zip(MOVE_TABLES, made, strict=True)}
    places = batch.catalogue.places
    origin = places.ids.get_indexer(cases["from_poi_id"])
    known = (cases[column] for column in ("user_id", "from_poi_id", "from_time"))
    asked = list(map(CheckIn, *known, places.latitude[origin], places.longitude[origin]))
    found = look_up(asked, whole, lists.near).to_pandas().query("rank <= 10")
    ranks = cases[["poi_id"]].assign(case=range(len(cases))).merge(found, "left")["rank"]
    evaluation = Evaluation(outcomes, RecommendSettings(after_places=2))
    found = evaluation.of_model(model)["after"].model
    assert found.tolist() == pytest.approx((1 / ranks).fillna(0).tolist())
    assert found.mean() > 0.5


def test_a_table_is_the_models_only_if_the_model_can_make_it(trained):
    def made_by(model, *behind):
        return [name for name, table in SPECS.items() if maker_of(table, model, behind) is model]

    personal = ["next", "discover", "by_time"]
    assert made_by(trained) == [*personal, "audience", *MOVE_TABLES]
    assert made_by(trained, "after", "discover") == ["next", "by_time"]
    assert made_by(network()) == [*personal, "audience"]
    assert made_by(Heuristic("counting")) == personal
    assert maker_of(Table(name="next", keys=("user_id",)), trained) is FALLBACK
    assert not replace(SPECS["after"], measure=None).is_gated


def test_raw_checkins_give_the_same_people_for_each_move():
    data = city()
    histories, places = data.histories, data.histories.places
    rows = pd.DataFrame(
        {
            "user_id": data.user_ids[histories.user],
            "poi_id": places.ids[histories.place],
            "timestamp": pd.to_datetime(histories.time, unit="s", utc=True),
        }
    )
    twice = pa.Table.from_pandas(pd.concat([rows, rows]).sample(frac=1, random_state=0))
    found = people_by_move(twice, places.ids)
    assert found.sum() > 100 and (found != users_of(data).facts.moves).nnz == 0
    at_once = pa.Table.from_pandas(rows[:2].assign(timestamp=rows["timestamp"][0]))
    assert people_by_move(at_once, places.ids).sum() == 2
