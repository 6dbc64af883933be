"""Synthetic files of places in their publishers' layouts, and their versions in the store."""

import io
import json
import zipfile
from datetime import date

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely

from pipelines.errors import UserError
from pipelines.operations.exclusions import accept_places
from pipelines.store.places import LATEST, PlacesVersion, facts_on
from tests.made import settings_for

PLACES = pd.DataFrame(
    {
        "id": [f"s{n}" for n in range(60)],
        "lat": [48.125 + n / 1024 for n in range(60)],
        "lon": 11.5,
        "name": [f"Café {n}" for n in range(60)],
        "category": "cafe",
    }
)
ROWS = list(PLACES.itertuples(index=False))
VISITS = "user_id,poi_id,timestamp\n" + "".join(
    f"u{n % 7},s{n % 60},2024-03-04T10:{n % 60:02}:00Z\n" for n in range(120)
)


def take(landing, content, **changes):
    content = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
    file = landing.folder / "places"
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return landing.ingest(VISITS, pois=str(file), **changes)


def gone(landing, day=date(2024, 3, 5)):
    facts = facts_on(day, PlacesVersion.read(landing.run.store.places / LATEST).rows)
    return facts["poi_id"].filter(facts["is_gone"]).to_pylist()


def parquet(records):
    pq.write_table(pa.Table.from_pylist(records), content := io.BytesIO())
    return content.getvalue()


def lines(records):
    return "\n".join(map(json.dumps, records))


def overture(row):
    return {
        "brand": {"names": {"primary": "A chain"}},
        "categories": {"alternate": ["bakery"], "primary": row.category},
        "names": {"primary": row.name},
        "sources": [{"dataset": "meta", "record_id": "7"}],
        "operating_status": "permanently_closed" if row.id == "s1" else "open",
    }


def feature(row, properties):
    geometry = {"type": "Point", "coordinates": [row.lon, row.lat, 520]}
    if row.id == "s2":
        geometry = shapely.geometry.mapping(shapely.Point(row.lon, row.lat).buffer(0.001).envelope)
    return {"type": "Feature", "id": row.id, "geometry": geometry, "properties": properties}


def osm(row):
    key = {"s1": "disused:amenity", "s2": "shop"}.get(row.id, "amenity")
    tags = {"@id": row.id, key: row.category, "name": row.name, "name:de": "Anders"}
    return feature(row, tags | {"opening_hours": "Su 08:00-22:30"})


def foursquare(row):
    return {
        "fsq_place_id": row.id,
        "name": row.name,
        "latitude": row.lat,
        "longitude": row.lon,
        "date_closed": date(2023, 1, 1) if row.id == "s1" else None,
        "fsq_category_ids": ["abcdef"],
        "fsq_category_labels": [row.category],
    }


def yelp(row):
    return {
        "business_id": row.id,
        "name": row.name,
        "state": "CA",
        "latitude": row.lat,
        "longitude": row.lon,
        "is_open": int(row.id != "s1"),
        "categories": row.category,
        "hours": {"Sunday": "8:0-22:30"} if row.id != "s3" else None,
    }


def gbfs(version):
    def station(row):
        name = [{"text": row.name, "language": "fr"}] if version == 3 else row.name
        return {"station_id": row.id, "name": name, "lat": row.lat, "lon": row.lon}

    return json.dumps({"ttl": 0, "data": {"stations": list(map(station, ROWS))}})


def gtfs():
    stops = PLACES.set_axis(["stop_id", "stop_lat", "stop_lon", "stop_name", "zone_id"], axis=1)
    with zipfile.ZipFile(content := io.BytesIO(), "w") as feed:
        feed.writestr("stop_times.txt", "trip_id,stop_id\n1,s1\n")
        feed.writestr("stops.txt", stops.assign(location_type=0).to_csv(index=False))
    return content.getvalue()


def with_geometry(row):
    return {"id": row.id, "geometry": shapely.Point(row.lon, row.lat).wkb, **overture(row)}


def collection(features):
    return json.dumps({"type": "FeatureCollection", "features": list(features)})


# With the facts that each has, besides locations and names.
PUBLISHED = {
    "Overture": (parquet(list(map(with_geometry, ROWS))), "category closed"),
    "Overture's lines": (lines(feature(row, overture(row)) for row in ROWS), "category closed"),
    "Overture's GeoJSON": (collection(feature(r, overture(r)) for r in ROWS), "category closed"),
    "Overture as CSV": (
        pd.concat([PLACES.iloc[:, :3], pd.DataFrame(map(overture, ROWS))], axis=1),
        "category closed",
    ),
    "Foursquare": (parquet(list(map(foursquare, ROWS))), "category closed"),
    "OpenStreetMap": (collection(map(osm, ROWS)), "category closed hours"),
    "Yelp": (lines(map(yelp, ROWS)), "category closed hours"),
    "Yelp as CSV": (pd.DataFrame(map(yelp, ROWS)), "category closed hours"),
    "GBFS 2": (gbfs(2), ""),
    "GBFS 3": (gbfs(3), ""),
    "GTFS": (gtfs(), ""),
}


@pytest.mark.parametrize("publisher", PUBLISHED)
def test_a_catalogue_is_read_as_it_is_published(landing, publisher):
    content, has = PUBLISHED[publisher]
    assert take(landing, content)["warnings"] == []
    found = landing.places().loc[PLACES["id"]]
    assert found["latitude"].tolist() == pytest.approx(PLACES["lat"].tolist())
    assert found["longitude"].tolist() == pytest.approx(PLACES["lon"].tolist())
    assert found["name"].tolist() == PLACES["name"].tolist()
    assert set(found["category"].drop("s1")) == {"cafe" if "category" in has else None}
    assert gone(landing) == (["s1"] if "closed" in has else [])
    assert found["opening_hours"]["s0"] == ("Su 08:00-22:30" if "hours" in has else None)
    assert found["subcategory"].str.contains("bakery").eq(True).all() == ("Overture" in publisher)
    assert landing.frame()[["latitude", "category", "name"]].isna().all(axis=None)


def test_a_tag_counts_that_first_occurs_far_down_the_file(landing, monkeypatch):
    monkeypatch.setattr("pipelines.reading.formats.json_records.RECORDS_AT_ONCE", 10)
    features = list(map(osm, ROWS))
    features[-1]["properties"] |= {"healthcare": "laboratory", "building": "apartments"}
    take(landing, collection(features))
    assert landing.places()["subcategory"]["s59"] == "healthcare=laboratory"


@pytest.mark.parametrize(
    ("column", "usual", "closed"),
    [
        ("is_open", "1.0", "0.0"),
        ("active", "True", "False"),
        ("permanently_closed", "no", "yes"),
        ("date_closed", "", "2024-03-05"),
        ("date_closed", "9999-12-31", "3/1/2024"),
        ("closed_at", "2024-03-06 10:00:00", "2020-01-01 10:00:00"),
        ("business_status", "OPERATIONAL", "CLOSED_TEMPORARILY"),
        ("status", "IN_SERVICE", "NOT_IN_SERVICE"),
        ("status", "verified", "closed"),
        ("status", "open", "geschlossen"),
    ],
)
def test_a_closure_is_read_however_it_is_marked(landing, column, usual, closed):
    take(landing, PLACES.assign(**{column: [closed, *[usual] * 59]}))
    assert gone(landing) == ["s0"]


@pytest.mark.parametrize("value", ["Sundays", "22:00"])
def test_a_day_of_rest_or_a_closing_time_is_no_closure(landing, value):
    take(landing, PLACES.assign(closed_on=value))
    assert gone(landing) == []


@pytest.mark.parametrize(
    "content",
    [
        PLACES.to_csv().replace("Café 7,", "Café, 7,"),
        PLACES.to_csv(index=False).replace("Café 7,", "Café\0,"),
        PLACES.to_json(orient="records", lines=True).replace(' 7",', " 7,"),
    ],
    ids=["a comma", "a NUL", "a quote"],
)
def test_the_place_of_a_broken_row_is_hidden(landing, content):
    assert "1 row cannot be read" in str(take(landing, content)["warnings"])
    assert gone(landing) == ["s7"]


def test_a_folder_of_parts_is_one_file(landing):
    (folder := landing.folder / "places").mkdir()
    PLACES[:30].to_csv(folder / "part-0.csv.gz", index=False)
    PLACES[:0].to_csv(folder / "part-1.csv", index=False)
    PLACES[30:].iloc[:, ::-1].drop(columns="name").to_parquet(folder / "part-2.parquet")
    (folder / "_SUCCESS").touch()
    landing.ingest(VISITS, pois=str(folder))
    assert landing.places()[["latitude", "name"]].count().tolist() == [60, 30]


def test_a_bad_location_costs_only_itself_and_two_rows_of_a_place_are_merged(landing):
    places = PLACES.astype({"lat": object}).assign(is_open=1)
    places.loc[0, ["lat", "category"]] = "north", "clinic"
    places.loc[10:40, ["lat", "lon"]] = -1
    twin = places[1:2].assign(category="hospital", is_open=0)
    twice, unlocated = take(landing, pd.concat([twin, places, places[2:3]]))["warnings"][:2]
    assert "1 ids, such as ['s1']" in twice and "32 places have no usable location" in unlocated
    found = landing.places()
    assert (len(found), found["latitude"].count(), found["category"]["s0"]) == (60, 28, "clinic")
    assert ("hospital" in found["subcategory"]["s1"], gone(landing)) == (True, ["s1"])


def test_each_version_is_kept_and_a_place_keeps_what_the_file_no_longer_says(landing):
    take(landing, PLACES)
    places = pd.concat([PLACES[1:], PLACES[:1].assign(id="new")], ignore_index=True)
    places.loc[0, ["lat", "category"]] = None, None
    places.loc[1, ["lat", "name", "category"]] = 50.5, "Renamed", "bar"
    summary = take(landing, places, as_of="2024-03-06")
    once = dict.fromkeys(["added", "removed", "moved", "renamed", "recategorised"], 1)
    assert summary["places"]["changes"] == once | {"closed": 0}
    assert not any("reread" in warning for warning in summary["warnings"])
    found = landing.places()
    assert found.loc[["s0", "s1", "s2"], "category"].tolist() == ["cafe", "cafe", "bar"]
    assert (found["latitude"]["s1"], gone(landing)) == (PLACES["lat"][1], ["s0"])
    assert found["added_on"].dropna().to_dict() == {"new": date(2024, 3, 6)}
    assert take(landing, places)["places"] is None
    take(landing, PLACES)
    assert gone(landing) == ["new"]
    assert len(list((landing.folder / "store/raw/places").glob("2*.parquet"))) == 3


@pytest.mark.parametrize("lost", [PLACES[:50], PLACES.assign(is_open=0)], ids=["cut", "closed"])
def test_a_file_that_loses_many_places_stops_the_night_until_it_is_accepted(landing, lost):
    take(landing, PLACES)
    with pytest.raises(UserError, match=r"0 of its 60 places at once.*accept-list pois"):
        take(landing, lost)
    assert gone(landing) == []
    accept_places(settings_for(landing.folder, {"pois": str(landing.folder / "places")}))
    take(landing, lost)
    assert "s59" in gone(landing)


def test_the_store_s_catalogue_serves_when_the_setting_is_left_out(landing):
    take(landing, PLACES)
    landing.put(VISITS.replace("03-04", "03-05"), "next.csv")
    (dump,) = landing.ingest()["dumps"]
    assert (dump["accepted"], dump["without_location"], gone(landing)) == (120, 0, [])


def test_a_damaged_catalogue_is_named(landing):
    take(landing, PLACES)
    (landing.run.store.places / LATEST).write_bytes(b"PAR1")
    with pytest.raises(UserError, match=r"latest\.parquet is damaged"):
        take(landing, PLACES)


def test_the_place_is_guessed_from_the_catalogue_and_never_from_an_event_s_name(landing):
    def event(n):
        target = {"key": "target", "value": {"string_value": f"s{n % 60}", "int_value": None}}
        own = {"event_name": f"store_visit_{n % 9}", "event_timestamp": 1709546400 + n}
        return {"user_id": f"u{n % 7}", **own, "event_params": [target]}

    PLACES.to_csv(landing.folder / "places.csv", index=False)
    guesses = landing.guesses(
        lines(map(event, range(120))), pois=str(landing.folder / "places.csv")
    )
    assert guesses["ingest.columns.poi_id"] == "event_params.target"


@pytest.mark.parametrize("name", ["start_minute", "M"])
def test_a_part_of_the_time_is_never_guessed_to_be_the_user(landing, name):
    rows = pd.read_csv(io.StringIO(VISITS)).rename(columns={"user_id": "wer"})
    rows = rows.assign(lat=48.1, lon=11.5, **{name: rows.index % 60})
    assert landing.guesses(rows.to_csv(index=False))["ingest.columns.user_id"] == "wer"
