"""Whole nights with a file of places that changes."""

import shutil

import pandas as pd
import pytest

from pipelines.experiments.backtest import backtest
from pipelines.lookup import RunIndex
from pipelines.operations.rollback import rollback
from pipelines.reader import latest
from pipelines.runner import run_all, run_stage
from pipelines.scoring.new_places import REASON
from pipelines.store.layout import Run
from pipelines.store.ledger import list_dumps, record
from tests.made import FIRST_NIGHT, SECOND_NIGHT, SMALL_CITY, read_frame, settings_for

ROWS = SMALL_CITY.table().to_pandas()
VISITS = ROWS[["user_id", "poi_id", "timestamp"]]
PLACES = ROWS.groupby("poi_id")[["latitude", "longitude"]].first().assign(category="Café", open=1)
PLACES["name"] = "Place " + PLACES.index
CLINIC, MOVED, CLOSED, DELETED, WAS_CLINIC = (
    ROWS.groupby("poi_id")["user_id"].nunique().nlargest(5).index
)
PLACES.loc[WAS_CLINIC, "category"] = "Clinic"


def corrected():
    places = pd.concat([PLACES.drop(DELETED), PLACES.loc[[MOVED]].rename({MOVED: "new"})])
    places.loc[[CLINIC, WAS_CLINIC], "category"] = ["Clinic", "Café"]
    places.loc[MOVED, ["latitude", "name"]] = 35.75, "Renamed"
    places.loc[CLOSED, "open"] = 0
    return places


def with_places(folder, places, **changes):
    (folder / "landing").mkdir(exist_ok=True)
    places.to_csv(folder / "places.csv")
    return settings_for(folder, {"pois": str(folder / "places.csv"), **changes})


def offered(night):
    """The places in lists for strangers."""
    names = {"discover": "poi_id", "popular": "poi_id", "similar": "similar_poi_id"}
    return {poi for name, column in names.items() for poi in night.read(name)[column].to_pylist()}


def names_of(night, place):
    return set(night.read("next").to_pandas().query("poi_id == @place")["name"])


def test_a_correction_reaches_the_lists_and_past_nights_keep_their_own_facts(spark, tmp_path):
    rules = {
        "recommend.public_places": True,
        "recommend.per_table.discover.k": 30,
        "recommend.per_table.popular.closed_places": str(tmp_path / "not_popular.txt"),
    }
    (tmp_path / "not_popular.txt").write_text(f"{MOVED}\n")
    settings = with_places(tmp_path, PLACES, as_of=FIRST_NIGHT, **rules)
    VISITS[VISITS["timestamp"] < FIRST_NIGHT].to_csv(tmp_path / "landing/1.csv", index=False)
    where = run_all(settings).store.published.url
    assert {CLINIC, MOVED, CLOSED, DELETED} <= offered(latest(where))
    assert MOVED not in latest(where).read("popular")["poi_id"].to_pylist()

    settings = with_places(tmp_path, corrected(), as_of="2024-05-21T18:00:00Z", **rules)
    run = run_all(settings)
    night = latest(where)
    assert not run.summary["train"]["trained"]
    assert offered(night) & {CLINIC, CLOSED, DELETED, WAS_CLINIC} == {WAS_CLINIC}
    assert (names_of(night, MOVED), names_of(night, DELETED)) == ({"Renamed"}, {f"Place {DELETED}"})
    new = night.read("discover").to_pandas().query(f"reason == {REASON!r}")
    assert set(new["poi_id"]) == {"new"} and new["distance_km"].max() <= 2
    assert RunIndex.of(run.store.root, run.folder).place("new")["checkins"] == 0
    assert b"1 renamed" in (run.folder / "quality.html").read_bytes()

    VISITS[VISITS["timestamp"] >= FIRST_NIGHT].to_csv(tmp_path / "landing/2.csv", index=False)
    replay = {"backtest.nights": FIRST_NIGHT, "model.name": "favourites"}
    result = backtest(with_places(tmp_path, corrected(), **replay))
    assert result.tables["discover"].over_nearby.cases > 0
    replayed = latest(result.nights[0].store + "/recommendations")
    assert offered(replayed) & {CLINIC, CLOSED, WAS_CLINIC} == {CLOSED}
    rollback(settings)
    assert offered(latest(where)) & {CLINIC, MOVED, CLOSED, DELETED} == {MOVED}
    assert names_of(latest(where), MOVED) == names_of(replayed, MOVED) == {f"Place {MOVED}"}


@pytest.mark.parametrize("reread", [False, True])
def test_facts_that_an_earlier_release_copied_give_way_to_the_file(spark, tmp_path, reread):
    settings = with_places(tmp_path, PLACES)
    VISITS.to_csv(tmp_path / "landing/1.csv", index=False)
    run = Run.open(settings)
    run_stage("ingest", settings, run)
    shutil.rmtree(run.store.places.path)
    (dump,) = list_dumps(run.store)
    file = (run.store.checkins / f"{dump.id}.parquet").path
    rows = pd.read_parquet(file).drop(
        columns=["subcategory", "description", *PLACES.columns.drop("open")]
    )
    rows.join(PLACES.drop(columns="open"), on="poi_id").to_parquet(file)
    record(run.store, dump.model_copy(update={"read_with": {"file of places": "0" * 20}}))

    changes = {"ingest.reread": True, "ingest.timezone": "UTC"} if reread else {}
    settings = with_places(tmp_path, corrected(), as_of=SECOND_NIGHT, **changes)
    run = Run.open(settings)
    assert "reread" not in str(run_stage("ingest", settings, run)["warnings"])
    run_stage("prepare", settings, run, hold_out=False)
    pois = read_frame(run.prepared / "pois").set_index("poi_id")
    assert pois.query("all_categories.str.contains('Clinic')").index.tolist() == [CLINIC]
    assert set(pois.query("is_gone == True").index) == {CLOSED, DELETED}
    assert pois.loc[[MOVED, DELETED], "name"].tolist() == ["Renamed", f"Place {DELETED}"]
