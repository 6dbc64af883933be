"""What warehouses, databases and spreadsheets export gives the true rows."""

import gzip
import io
import json
import struct
import tracemalloc
import uuid
from decimal import Decimal

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipelines.errors import UserError
from tests.exports import NAMES, TRUE_ROWS, VISITS, as_csv, as_json, as_parquet, record

SPOT = "latitude longitude"
FIRST, SECOND = VISITS[:15], VISITS[15:]


def workbook(**sheets):
    book, sink = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(sink)
    return sink.getvalue()


def cells(visits):
    return [NAMES, *([v.user, v.poi, v.utc.replace(tzinfo=None), v.lat, v.lon] for v in visits)]


def nested(v):
    venue = {"id": v.poi, "categories": [{"name": "Bar"}], "geo": {"lat": v.lat, "lng": v.lon}}
    user = {"id": v.user, "created_at": "2020-01-01T10:00:00Z", "home": {"lat": 1.0, "lng": 2.0}}
    return {"event": {"user": user, "venue": venue, "visited_at": f"{v.utc:%FT%TZ}"}}


def feature(v):
    geometry = {"type": "Point", "coordinates": [v.lon, v.lat]}
    return {"type": "Feature", "properties": record(v, SPOT), "geometry": geometry}


def mongo(v):
    date = {"$date": {"$numberLong": str(int(v.utc.timestamp() * 1000))}}
    return record(v) | {"timestamp": date, "user_id": {"$numberLong": str(v.user)}}


def wkb(v):
    return struct.pack("<BIdd", 1, 1, v.lon, v.lat)


def with_note(note, separator):
    rows = (f"{note(v)}{separator}{as_csv('', [v], False, separator)}" for v in VISITS)
    return separator.join(["note", *NAMES]) + "\n" + "".join(rows)


def swapped(visits):
    return as_csv("user_id", visits, user_id="{v.user}")


FILES = {
    "workbook": workbook(Visits=[["Report"], [], *cells(VISITS)]),
    "workbook with several sheets": workbook(
        Notes=[["Read me"]], March=cells(FIRST), April=[row[::-1] for row in cells(SECOND)]
    ),
    "JSON array": json.dumps([record(v) for v in VISITS]),
    "JSON array, indented, UTF-16": json.dumps([record(v) for v in VISITS], indent=1).encode(
        "utf-16"
    ),
    "JSON in a wrapper": json.dumps(
        {"tags": [{"id": 1}], "data": {"rows": [*map(nested, VISITS)]}}
    ),
    "JSON in two arrays": json.dumps({"a": [*map(record, FIRST)], "b": [*map(record, SECOND)]}),
    "JSON pages, a line each": "\n".join(
        json.dumps({"page": 1, "items": [*map(record, part)]}) for part in (FIRST, SECOND)
    ),
    "JSON with no line between": as_json(between=""),
    "JSON with few lines between": as_json(between="", visits=FIRST)
    + "\n"
    + as_json(between="", visits=SECOND),
    "JSON objects, indented": "".join(json.dumps(record(v), indent=2) for v in VISITS),
    "JSON, nested": as_json(nested),
    "MongoDB": as_json(mongo),
    "GeoJSON": json.dumps({"type": "FeatureCollection", "features": [*map(feature, VISITS)]}),
    "GeoJSON as GDAL writes it": '{\n"features": [\n' + as_json(feature, ",\n") + "\n]\n}",
    "GeoJSON in a field": as_csv(SPOT, shape=lambda v: json.dumps(feature(v)["geometry"])),
    "GeoParquet": as_parquet(SPOT, geometry=wkb),
    "WKB from PostGIS": as_csv(SPOT, geom=lambda v: wkb(v).hex().upper()),
    "WKT": as_csv(SPOT, location="SRID=4326;POINT({v.lon} {v.lat})"),
    "WKT with a height": as_csv(SPOT, wkt="POINT Z ({v.lon} {v.lat} 3)"),
    "WKT under a name that puts latitude first": as_csv(SPOT, lat_lng="POINT({v.lon} {v.lat})"),
    "degree signs": as_csv(SPOT, latlng=lambda v: f"{v.lat}° N, {-v.lon}° W"),
    "E7": as_csv(SPOT, lat_e7=lambda v: round(v.lat * 1e7), lng_e7=lambda v: round(v.lon * 1e7)),
    "Parquet, nested": as_parquet(" ".join(NAMES), event=lambda v: nested(v)["event"]),
    "Parquet decimals": as_parquet(
        user_id=lambda v: Decimal(f"{v.user}.000"), latitude=lambda v: Decimal(str(v.lat))
    ),
    "Parquet with a map": as_parquet(tags=lambda v: [], types={"tags": pa.list_(pa.binary())}),
    "units": "User ID,Place ID,Visit time (UTC),Lat [deg],lon_deg\n" + as_csv(header=False),
    "a table's prefix": ",".join(f"v.{name}" for name in NAMES) + "\n" + as_csv(header=False),
    "a prefix with _": ",".join(f"fct_v_{name}" for name in NAMES) + "\n" + as_csv(header=False),
    "R's row names": ",".join(NAMES)
    + "\n"
    + "".join(f'"{v.n + 1}",{as_csv("", [v], False)}' for v in VISITS),
    "Ctrl-A": as_csv(header=False, separator="\x01"),
    "backslashes": with_note(lambda v: '"a \\"b\\", c"' if v.n % 2 else '"12\\", c"', ","),
    "a backslash at a field's end": with_note(lambda v: '"C:\\"', ","),
    "stray quotes in a TSV": with_note(lambda v: ['"open', 'shut"', '"a" b', "ok"][v.n % 4], "\t"),
    "the header again": "".join(as_csv("", [v]) for v in VISITS),
    "the header in another order": as_csv("", FIRST) + swapped(SECOND),
    "a header with other names": as_csv("", FIRST) + swapped(SECOND).replace("poi_id", "venue"),
    "a header after rows with none": as_csv("", FIRST, False) + swapped(SECOND),
}
TIMES = {
    "digits to the minute": "{v.utc:%Y%m%d%H%M}",
    "digits to the millisecond": "{v.utc:%Y%m%d%H%M%S}000",
    "unpadded": "{v.utc:%Y-%-m-%-d %-H:%-M:%-S}",
    "Go": "{v.local:%F %T.%f %z %Z} m=+0.0012",
    "Java's ZonedDateTime": "{v.local:%FT%R%z}[America/Chicago]",
    "Java's Date": "{v.utc:%a %b %d %T} UTC {v.utc:%Y}",
    "JavaScript": "{v.local:%a %b %d %Y %T GMT%z} (Central Standard Time)",
    "Athena": "{v.local:%F %T}.000 America/Chicago",
    "Chinese": "{v.utc:%Y年%-m月%-d日 %R}",
}
FILES |= {f"times: {name}": as_csv(timestamp=pattern) for name, pattern in TIMES.items()}
FOLDERS = {
    "empty parts": {
        "part-00000.csv": as_csv(),
        "part-00001.csv": as_csv().partition("\n")[0],
        "part-00002.csv.gz": gzip.compress(b""),
        "part-00003.json": "[]",
    },
    "manifests": {
        "0000_part_00": as_csv(),
        "x_manifest": '{"entries": []}',
        "q.csv.metadata": "\0",
    },
    "users in folders": {
        f"user_id={user}/0.parquet": as_parquet("user_id", [v for v in VISITS if v.user == user])
        for user in range(11, 17)
    },
    "dates in folders": {
        f"dt={v.utc:%F}/h={v.n}/0.csv": as_csv("timestamp", [v], time="{v.utc:%T}") for v in VISITS
    },
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_the_true_rows(landing, name):
    summary = landing.ingest_as_utc(FILES[name])
    assert (landing.rows(), summary["rejected"], summary["warnings"]) == (TRUE_ROWS, 0, [])


@pytest.mark.parametrize("name", FOLDERS)
def test_a_folder_gives_the_true_rows(landing, name):
    for path, content in FOLDERS[name].items():
        landing.put(content, path)
    landing.ingest_as_utc()
    assert landing.rows() == TRUE_ROWS


def test_equal_files_in_two_users_folders_are_two_dumps(landing):
    for user in "ab":
        landing.put(as_csv("user_id", VISITS[:1]), f"user_id={user}/0.csv")
    landing.ingest()
    assert [row[0] for row in landing.rows()] == ["a", "b"]


@pytest.mark.parametrize("kind", [pa.uuid(), pa.binary(16), pa.binary()], ids=str)
def test_a_uuid_is_written_in_its_usual_form(landing, kind):
    key = uuid.UUID("0f8fad5b-d9cb-469f-a165-70867728950e")
    landing.ingest(as_parquet(user_id=lambda v: key.bytes, types={"user_id": kind}))
    assert {row[0] for row in landing.rows()} == {str(key)}


@pytest.mark.parametrize(
    "categories",
    [["Bar", "Gay Bar"], [{"name": "Bar"}, {"name": None}, {"name": "Gay Bar"}]],
    ids=["names", "objects"],
)
@pytest.mark.parametrize("is_parquet", [False, True], ids=["JSON", "Parquet"])
def test_every_one_of_several_categories_is_kept(landing, categories, is_parquet):
    def row(v):
        return record(v) | {"categories": categories if v in FIRST else categories[:1]}

    sink = io.BytesIO()
    pq.write_table(pa.Table.from_pylist([row(v) for v in VISITS]), sink)
    landing.ingest(sink.getvalue() if is_parquet else as_json(row))
    assert landing.frame()["category"].tolist() == ["Bar,Gay Bar"] * len(FIRST) + ["Bar"] * len(
        SECOND
    )


@pytest.mark.parametrize(
    "places",
    [
        as_csv(" ".join(NAMES), id="{v.poi}", name="Place {v.n}", lat="{v.lat}", lon="{v.lon}"),
        as_csv("user_id timestamp", poi_id="{v.poi}.0"),
        json.dumps({"features": [feature(v) | {"id": v.poi, "properties": {}} for v in VISITS]}),
    ],
    ids=["id, name, lat, lon", "float ids", "GeoJSON"],
)
def test_a_file_of_places_is_joined(landing, places):
    landing.ingest(as_csv(SPOT), pois=str(landing.put(places, "places")))
    assert landing.rows() == TRUE_ROWS


def test_one_workbook_may_hold_both_check_ins_and_places(landing):
    places = [row[1:2] + row[3:] for row in cells(VISITS)]
    path = str(landing.put(workbook(Visits=[row[:3] for row in cells(VISITS)], Places=places)))
    landing.ingest_as_utc(input=path, pois=path)
    assert landing.rows() == TRUE_ROWS


@pytest.mark.lengthy
def test_a_json_array_is_never_whole_in_memory(landing, monkeypatch):
    monkeypatch.setattr("pipelines.reading.formats.json_records.RECORDS_AT_ONCE", 50)
    landing.ingest(FILES["JSON array"])  # This imports all that is needed.
    path = landing.put(json.dumps({"rows": [record(v, note="x" * 40_000) for v in VISITS] * 50}))
    tracemalloc.start()
    try:
        assert landing.ingest()["accepted"] == 2000
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (FILES["JSON array"][:-30], "not valid JSON"),
        (FILES["GeoParquet"][:-30], "cut short"),
        (FILES["workbook"][:-30], "cannot be unpacked"),
        (as_parquet("poi_id", visits_=lambda v: [{"poi_id": 1}] * 2), "No column was found"),
        (as_json(lambda v: record(v, "poi_id", more=lambda v: [{"poi_id": 1}] * 2)), "No column"),
        (b"Obj\x01\x04", "It is Avro"),
        (
            as_csv() + "user_id,category,timestamp,lat\n",
            "Line 42 is a second header, with no column",
        ),
        (gzip.compress(b"0" * 120_000_000), "limit of 300 times its size"),
    ],
    ids=[
        "JSON",
        "Parquet",
        "workbook",
        "Parquet lists",
        "JSON lists",
        "Avro",
        "second header",
        "ratio",
    ],
)
def test_a_refusal_names_the_cause(landing, content, words):
    with pytest.raises(UserError, match=words):
        landing.ingest(content)
    assert landing.frame().empty
