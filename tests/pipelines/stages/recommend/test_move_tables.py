"""The tables for moves in a published night."""

import json

import pandas as pd
import pytest

from models.data.geography import geohash
from pipelines.cli import main
from pipelines.errors import UserError
from pipelines.operations.forget.erase import forget
from pipelines.operations.rollback import rollback
from pipelines.reader import Night, latest
from pipelines.runner import run_stage
from pipelines.stages.recommend import job
from pipelines.store.iceberg.catalog import open_catalog
from tests.made import another_night, assert_same_lists, copy_of, settings_for
from tests.traces import files_with

USER, BOTH = "user-00007", ["after", "after_place"]
ALL = [*BOTH, "after_area"]
ABOUT_PEOPLE = "reason == 'people often go there next'"


def published(night, name):
    return latest(night.store.published.url).read(name).to_pandas()


def again(night, settings):
    run = copy_of(night, "again")
    for stage in ("recommend", "publish"):
        run_stage(stage, settings, run)
    return latest(night.store.published.url)


def assert_ranks_have_no_gap(rows):
    keys = [key for key in ("user_id", "from_poi_id") if key in rows]
    assert (rows["rank"] == rows.groupby(keys, dropna=False).cumcount() + 1).all()


def test_show_prints_the_lookup_and_says_what_is_missing(night, capsys):
    def show(*arguments):
        code = main(["show", *arguments, "--store", night.store.root.url])
        output = capsys.readouterr()
        return output.err if code else output.out

    tables = latest(night.store.published.url)
    assert [tables.manifest["tables"][name]["served_by"] for name in ALL] == ["model"] * 3
    after, after_place = (published(night, name) for name in BOTH)
    after = after.drop(columns="by_hour")
    assert list(after.drop(columns="from_poi_id")) == list(published(night, "next"))
    assert list(published(night, "after_area"))[1:] == list(after_place)[1:]
    theirs = after[after["user_id"] == USER].dropna(subset="from_poi_id")
    place = theirs["from_poi_id"].iloc[0]
    own = theirs[theirs["from_poi_id"] == place]
    assert tables.after(USER, place).to_pylist() == own.to_dict("records")
    shown = pd.DataFrame(json.loads(show(USER, "--at", place, "--json")))
    pd.testing.assert_frame_equal(shown, own.reset_index(drop=True), check_dtype=False, atol=0.005)
    assert own["reason"].iloc[0] in show(USER, "--at", place).splitlines()[2]
    assert tables.after(USER, "nowhere").schema == tables.read("after").drop(["by_hour"]).schema

    shared = after_place.iloc[0]
    assert shared["poi_id"] in show("new", "--at", shared["from_poi_id"]).splitlines()[2]
    assert shared["poi_id"] in show(shared["from_poi_id"], "--table=after_place").splitlines()[2]
    assert "no list for 'new', and none for anyone at 'nowhere'" in show("new", "--at", "nowhere")
    for where in ((shared["latitude"], shared["longitude"]), (-33.9, -70.6)):
        known = {"when": "2024-05-20T12:30+02:00", "where": where}
        flags = "--when", known["when"], "--where", "{},{}".format(*where), "--json"
        wanted = tables.after(USER, "nowhere", **known).to_pylist()
        assert json.loads(show(USER, "--at", "nowhere", *flags)) == wanted
    assert len(tables.after("new", "nowhere", where=shared[["latitude", "longitude"]])) == 20
    assert "Name its place with --at" in show(USER, "--when", "2024-05-20")
    assert "Give the location as" in show(USER, "--at", place, "--where", "north")
    assert "Leave --table out" in show(USER, "--at", place, "--table=discover")
    with pytest.raises(UserError, match="no column from_poi_id"):
        tables.read("next", from_poi_id=place)


@pytest.mark.parametrize("named", ["next", *ALL])
def test_a_config_that_names_its_tables_keeps_them(night, tmp_path, named):
    place, *where = published(night, "after_place").loc[0, ["poi_id", "latitude", "longitude"]]
    tables = again(night, settings_for(tmp_path, {"recommend.tables": named}))
    assert list(tables.manifest["tables"]) == [named]
    if named == "next":
        with pytest.raises(UserError, match=r"Add them to recommend\.tables"):
            tables.after(USER, place)
    else:
        assert len(tables.after(USER, place, where=where)) >= 19


def test_the_lookup_reads_each_file_once(night, monkeypatch):
    tables = latest(night.store.published.url)
    first = tables.after(USER, "nowhere")
    monkeypatch.delattr(Night, "_content")
    assert tables.after(USER, "nowhere") == first != tables.after("user-00008", "nowhere")


def test_a_groups_lists_are_the_same_in_several_files(night, tmp_path, monkeypatch):
    before = published(night, "after")
    monkeypatch.setattr(job, "MOST_AFTER_ROWS", 21 * 20 * 30)
    tables = again(night, settings_for(tmp_path, {"recommend.users_per_file": 70}))
    assert len(tables.urls("after")) == 4
    assert_same_lists(published(night, "after"), before)
    assert tables.read("after", "user-00065")["user_id"].unique().to_pylist() == ["user-00065"]


def test_the_tables_are_the_same_when_groups_take_turns(night, tmp_path):
    before = {name: published(night, name) for name in ("next", "after", "similar", "after_area")}
    again(night, settings_for(tmp_path, {"recommend.users_per_file": 50}))
    for name, rows in before.items():
        assert_same_lists(published(night, name), rows)


def test_a_groups_lists_are_the_same_when_its_users_are_scored_in_shares(
    night, tmp_path, monkeypatch
):
    before = {name: published(night, name) for name in ("next", "by_time")}
    monkeypatch.setattr(job, "MOST_USERS_AT_ONCE", 30)
    again(night, settings_for(tmp_path))
    for name, rows in before.items():
        assert_same_lists(published(night, name), rows)


def test_the_baseline_serves_all_three_if_the_ranker_is_behind(night, tmp_path):
    summary = night.summary
    summary["promote"]["baseline_tables"] = ["after"]
    night.save(summary)
    tables = again(night, settings_for(tmp_path)).manifest["tables"]
    assert [tables[name]["served_by"] for name in ("next", *ALL)] == ["model", *["baseline"] * 3]
    assert all(set(published(night, name)["source"]) == {"fallback"} for name in ALL)
    assert tables["after"]["near"] == {"km": 3, "scale": 1.5}


def test_a_rollback_keeps_to_todays_rule_on_moves(night, tmp_path):
    before = {name: published(night, name) for name in ALL}
    near = latest(night.store.published.url).manifest["tables"]["after"]["near"]
    run_stage("publish", settings_for(tmp_path), another_night(night, 1, ["next"]))
    rollback(settings_for(tmp_path))
    for name in ALL:
        pd.testing.assert_frame_equal(published(night, name), before[name])

    run_stage("publish", settings_for(tmp_path), another_night(night, 2, ["next"]))
    rollback(settings_for(tmp_path, {"recommend.min_visitors": 5}))
    history = pd.read_parquet((night.prepared / "history").url).sort_values(["user_id", "position"])
    history["from_poi_id"] = history.groupby("user_id")["poi_id"].shift()
    pair = ["from_poi_id", "poi_id"]
    people = history.query("gap_hours <= 6").groupby(pair)["user_id"].nunique()
    visitors = history.groupby("poi_id")["user_id"].nunique()
    for name in BOTH:
        rows = published(night, name)
        assert_ranks_have_no_gap(rows)
        assert rows.query(ABOUT_PEOPLE).join(people.rename("n"), on=pair)["n"].min() == 5
        assert before[name].query(ABOUT_PEOPLE).join(people.rename("n"), on=pair)["n"].min() == 3
    assert visitors[published(night, "after_place")["from_poi_id"]].min() == 5
    pois = pd.read_parquet((night.prepared / "pois").url).set_index("poi_id")
    public = pois.loc[visitors.index[visitors >= 5]]
    cells = set(geohash(public["latitude"].to_numpy(), public["longitude"].to_numpy(), 7))
    then, now = (
        {area for area in rows["area"] if len(area) == 7}
        for rows in (before["after_area"], published(night, "after_area"))
    )
    assert now == then & cells != then
    assert latest(night.store.published.url).manifest["tables"]["after"]["near"] == near


def test_the_catalog_has_the_tables_and_loses_a_forgotten_user(night, tmp_path):
    changes = {"iceberg.uri": f"sqlite:///{tmp_path}/c.db", "retention.forget_wait_seconds": 0}
    settings = settings_for(tmp_path, changes)
    run_stage("publish", settings, night)
    before = published(night, "after")
    held = latest(night.store.published.url)
    assert len(held.after(USER, "nowhere")) == 20
    flags = [f"--set={key}={value}" for key, value in changes.items()]
    assert main(["forget", USER, "--store", night.store.root.url, *flags]) == 0
    assert len(held.after(USER, "nowhere")) == 0
    left = before[before["user_id"] != USER].reset_index(drop=True)
    pd.testing.assert_frame_equal(published(night, "after"), left)
    with open_catalog(settings.iceberg, night.store.published) as catalog:
        summary = catalog.load_table("nextpoi.after").current_snapshot().summary
        assert float(summary["nextpoi.near.km"]) == held.manifest["tables"]["after"]["near"]["km"]
        for name in ALL:
            rows = catalog.load_table(f"nextpoi.{name}").scan().to_pandas()
            pd.testing.assert_frame_equal(rows, published(night, name))


def test_the_lookup_drops_dismissed_places_also_after_a_rollback(night, tmp_path, capsys):
    def dismiss(*pairs):
        file = tmp_path / "dismissed.csv"
        pd.DataFrame(pairs, columns=["user_id", "poi_id"]).to_csv(file, index=False)
        given = {"recommend.dismissed": str(file), "iceberg.uri": f"sqlite:///{tmp_path}/c.db"}
        return settings_for(tmp_path, given | {"retention.forget_wait_seconds": 0})

    def listed(user):
        assert main(["show", user, "--at", origin, "--store", night.store.root.url, "--json"]) == 0
        return [row["poi_id"] for row in json.loads(capsys.readouterr().out)]

    shared = published(night, "after_place")
    origin = shared["from_poi_id"][0]
    first, second, *others = shared.query("from_poi_id == @origin")["poi_id"]
    again(night, dismiss(("new", first), (USER, first)))
    assert listed("new") == [second, *others] and first not in listed(USER)
    assert listed("another") == [first, second, *others]

    settings = dismiss(("new", first), (USER, first), ("new", second))
    rollback(settings)
    assert listed("new") == others
    forget(settings, [USER])
    with open_catalog(settings.iceberg, night.store.published) as catalog:
        pairs = catalog.load_table("nextpoi.dismissed").scan().to_pandas()
    assert pairs.to_numpy().tolist() == sorted([["new", first], ["new", second]])
    assert files_with([USER], night.store.root.path) == []
