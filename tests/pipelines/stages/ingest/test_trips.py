"""Rows that are trips, the file of places, data with no coordinates, and asking only once."""

import io
from datetime import timedelta
from pathlib import Path

import pandas as pd
import pytest

from pipelines.errors import UserError
from tests.exports import TRUE_ROWS, VISITS, as_csv
from tests.made import real_data

SPOTS = {visit.poi: (visit.lat, visit.lon) for visit in VISITS}
RIDE = timedelta(hours=5)  # so that some end after midnight


def end_of(v):
    return VISITS[(v.n + 3) % len(VISITS)]._replace(user=v.user, utc=v.utc + RIDE)


def row_of(v):
    return str(v.user), str(v.poi), f"{v.utc:%F %T}", v.lat, v.lon


STARTS, ENDS = TRUE_ROWS, sorted(row_of(end_of(v)) for v in VISITS)
BOTH = sorted(STARTS + ENDS)
VALUES = {
    "n": lambda v: 9000 + v.n,
    "user": lambda v: v.user,
    "place": lambda v: v.poi,
    "name": lambda v: f"Dock {v.poi}",
    "time": lambda v: f"{v.utc:%F %T}",
    "date": lambda v: f"{v.utc:%F}",
    "clock": lambda v: f"{v.utc:%T}",
    "lat": lambda v: v.lat,
    "lon": lambda v: v.lon,
    "point": lambda v: f"POINT ({v.lon} {v.lat})",
}


def trips(columns, visits=VISITS):
    """From text such as `From=place, To=place2`, where a 2 stands for the end of the trip."""
    pairs = [column.strip().split("=") for column in columns.split(",")]
    return pd.DataFrame(
        {
            name: [VALUES[kind.rstrip("2")](end_of(v) if "2" in kind else v) for v in visits]
            for name, kind in pairs
        }
    )


def csv(columns, visits=VISITS):
    return trips(columns, visits).to_csv(index=False)


def stations(landing, header="id,lat,lon", line="{poi},{lat},{lon}"):
    lines = [
        line.format(n=n, poi=poi, lat=lat, lon=lon)
        for n, (poi, (lat, lon)) in enumerate(SPOTS.items())
    ]
    path = landing.folder / "stations.csv"
    path.write_text("\n".join([header, *lines]))
    return str(path)


DIVVY = """ride_id=n, rider_id=user, started_at=time, ended_at=time2, start_station_name=name,
    start_station_id=place, end_station_name=name2, end_station_id=place2, start_lat=lat,
    start_lng=lon, end_lat=lat2, end_lng=lon2"""
SPANISH = """Viaje_Id=n, Usuario_Id=user, Inicio_del_viaje=time, Fin_del_viaje=time2,
    Origen_Id=place, Destino_Id=place2"""
USUAL = [
    DIVVY,
    """user=user, starttime=time, stoptime=time2, start station id=place,
    start station latitude=lat, start station longitude=lon, end station id=place2,
    end station latitude=lat2, end station longitude=lon2""",
    "user=user, end_time=time2, start_time=time, to_station_id=place2, from_station_id=place",
    """passenger_id=user, tpep_pickup_datetime=time, tpep_dropoff_datetime=time2,
    PULocationID=place, DOLocationID=place2""",
    "user=user, origin=place, destination=place2, departure_time=time, arrival_time=time2",
    "user=user, Departure=time, Return=time2, Departure station id=place, Return station id=place2",
    """user=user, Pick-up zone=place, Drop-off zone=place2, Pick-up=time, Drop-off=time2,
    Pick-up point=point, Drop-off point=point2""",
    "user=user, start.place_id=place, start.time=time, end.place_id=place2, end.time=time2",
    """user=user, from_stop_id=place, to_stop_id=place2, start_date=date, start_time=clock,
    end_date=date2, end_time=clock2""",
    "user=user, from=place, to=place2, date=date, start_time=clock, end_time=clock2",
    "user=user, station_id=place, timestamp=time, end_station_id=place2, end_time=time2",
    """user=user, start_rack_id=place, end_rack_id=place2, start=time, end=time2, latitude=lat2,
    longitude=lon2""",
]


@pytest.mark.parametrize("columns", USUAL)
def test_a_trip_under_usual_names_is_a_check_in_at_each_end(landing, columns):
    summary = landing.ingest_as_utc(csv(columns), pois=stations(landing))
    assert (summary["read"], summary["warnings"]) == (80, [])
    assert landing.rows() == BOTH


@pytest.mark.parametrize("form", ["to_parquet", "to_json"])
def test_trips_in_other_formats_and_each_end_keeps_its_own_name(landing, form):
    content, options = io.BytesIO(), {"orient": "records"} if form == "to_json" else {}
    getattr(trips(DIVVY), form)(content, **options)
    landing.ingest_as_utc(content.getvalue())
    assert landing.rows() == BOTH
    assert (landing.frame()["name"] == "Dock " + landing.frame()["poi_id"]).all()


@pytest.mark.parametrize(
    ("side", "verb", "rows"), [("start", "started", STARTS), ("end", "ended", ENDS)]
)
def test_naming_one_end_reads_only_that_end(landing, side, verb, rows):
    named = {"poi_id": "station_id", "latitude": "lat", "longitude": "lng"}
    settings = {f"ingest.columns.{role}": f"{side}_{name}" for role, name in named.items()}
    summary = landing.ingest_as_utc(csv(DIVVY), ingest__columns__timestamp=f"{verb}_at", **settings)
    assert (landing.rows(), summary["warnings"]) == (rows, [])


def test_the_end_s_place_never_gets_the_start_s_time(landing):
    named = {"ingest.columns.poi_id": "end_station_id", "pois": stations(landing)}
    landing.ingest_as_utc(**named, **landing.guesses(csv(DIVVY), **named))
    assert landing.rows() == ENDS


@pytest.mark.parametrize(
    ("time", "side", "rows"),
    [
        ("started_at=time", "start", STARTS),
        ("timestamp=time", "start", STARTS),
        ("ended_at=time2", "end", ENDS),
    ],
)
def test_an_end_with_no_time_is_left_out_with_a_warning(landing, time, side, rows):
    content = csv(f"user=user, from_id=place, to_id=place2, {time}")
    (warning,) = landing.ingest_as_utc(content, pois=stations(landing))["warnings"]
    assert f"only the {side} of each trip" in warning
    assert landing.rows() == rows


def test_a_session_at_one_place_is_one_check_in(landing):
    content = csv("user=user, station_id=place, start_time=time, end_time=time2, lat=lat, lon=lon")
    assert landing.ingest_as_utc(content)["warnings"] == []
    assert landing.rows() == STARTS


def test_a_named_end_needs_its_own_time(landing):
    named = {"ingest.columns.end_poi_id": "b", "pois": stations(landing)}
    guesses = landing.guesses(csv("user=user, poi=place, time=time, b=place2, t=time2"), **named)
    assert guesses == {"ingest.columns.end_timestamp": "t"}
    landing.ingest_as_utc(**named, **guesses)
    assert landing.rows() == BOTH


@pytest.mark.parametrize(("away", "is_accepted"), [(40, True), (41, False)])
def test_up_to_half_of_the_ends_may_be_at_no_station(landing, away, is_accepted):
    rows = trips(DIVVY).astype(str)
    rows.loc[:19, "end_station_id"] = ""
    rows.loc[: away - 21, "start_station_id"] = ""
    if is_accepted:
        assert landing.ingest_as_utc(rows.to_csv(index=False))["accepted"] == 40
    else:
        with pytest.raises(UserError, match="at no place"):
            landing.ingest_as_utc(rows.to_csv(index=False))


FOREIGN = {
    "trips": (SPANISH, BOTH),
    "trips, the end first": (
        "Ziel=place2, Ankunft=time2, Abfahrt=time, Von=place, Karte=user, Nr=n",
        BOTH,
    ),
    "trips with coordinates": (
        "k=user, a=place, ay=lat, ax=lon, b=place2, by=lat2, bx=lon2, t1=time, t2=time2",
        BOTH,
    ),
    "visits": ('Nr=n, Filiale "A\\B"=place, Kunde=user, Tag=date, Uhr=clock', STARTS),
    "trips with an unusual user": (DIVVY.replace("rider_id", "holder"), BOTH),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_the_first_refusal_has_guesses_that_are_enough(landing, name):
    columns, rows = FOREIGN[name]
    pois = "" if "=lat" in columns else stations(landing, "Nummer,Breite,Laenge")
    landing.ingest_as_utc(pois=pois, **landing.guesses(csv(columns), pois=pois))
    assert landing.rows() == rows


def test_swapping_the_coordinates_of_trips_keeps_both_ends(landing):
    rows = trips(DIVVY)
    rows[["start_lat", "end_lat"]], rows[["start_lng", "end_lng"]] = 139.7, 35.6
    landing.ingest_as_utc(**landing.guesses(rows.to_csv(index=False)))
    assert landing.rows() == [(*row[:3], 35.6, 139.7) for row in BOTH]


@pytest.mark.lengthy
def test_files_with_one_header_are_asked_about_once_and_for_everything(landing):
    for month in range(1, 17):
        rows = trips(SPANISH)
        for name in ("Inicio_del_viaje", "Fin_del_viaje"):
            times = pd.to_datetime(rows[name]) + pd.DateOffset(months=month)
            # Only the last month has no date that settles the order of day and month.
            times = times.map(lambda t: t.replace(day=t.day % 12 + 1)) if month == 16 else times
            rows[name] = times.dt.strftime("%d/%m/%Y %H:%M")
        landing.put(rows.to_csv(index=False), f"{month:02}.csv")
    guesses = landing.guesses()
    assert "and 15 more like it were refused" in landing.said
    assert landing.said.count("No column was found") == 1
    assert guesses["ingest.day_first"] is guesses["ingest.allow_no_coordinates"] is True
    assert landing.ingest_as_utc(**guesses)["accepted"] == 16 * 80


def test_a_refusal_also_says_that_the_zone_may_be_needed(landing):
    guesses = landing.guesses(csv("Kunde=user, Ort=place, Zeit=time, lat=lat, lon=lon"))
    assert "ingest.timezone" not in guesses and '# timezone = "local"' in landing.said


CHECKINS = as_csv("latitude longitude")


@pytest.mark.parametrize(
    ("header", "line", "used", "unused"),
    [
        ("Location,Dock,lat,lon", "Street {n},{poi},{lat},{lon}", "Dock", ["Location"]),
        ("id,code,lat,lon", "{n},{poi}.0,{lat},{lon}", "code", ["id"]),
        ("old,id,lat,lon", "{poi},{poi},{lat},{lon}", "id", ["old"]),
    ],
)
def test_the_id_of_a_place_is_the_column_that_has_the_dump_s_ids(
    landing, header, line, used, unused
):
    (dump,) = landing.ingest(CHECKINS, pois=stations(landing, header, line))["dumps"]
    places = dump["detected"]["places"]
    assert (places["columns"]["poi_id"], places["unused_columns"]) == (used, unused)
    assert (places["found_share"], landing.rows()) == (1, TRUE_ROWS)


def test_places_with_other_ids_are_blamed_for_that(landing):
    with pytest.raises(UserError, match=r"None of its places, such as '701'.*poi_columns\.poi_id"):
        landing.ingest(CHECKINS, pois=stations(landing, line="x{n},{lat},{lon}"))


def test_the_share_that_found_its_place_is_printed(landing, caplog):
    caplog.set_level("INFO")
    half = landing.folder / "half.csv"
    half.write_text("id,category,rating\n" + "".join(f"{poi},Bar,5\n" for poi in range(701, 705)))
    (warning,) = landing.ingest(as_csv(), pois=str(half))["warnings"]
    assert "only 50% of its check-ins found their place" in warning
    assert "50.0% of its check-ins" in caplog.text and "Not used: 'rating'" in caplog.text
    assert (landing.rows(), landing.places()["category"].count()) == (TRUE_ROWS, 4)


@pytest.mark.parametrize(
    ("name", "is_main"), [("poiCat", True), ("dock_cat", True), ("kind", False)]
)
def test_a_category_is_read_as_the_main_one_or_as_a_further_one(landing, name, is_main):
    pois = stations(landing, f"id,lat,lon,cat_id,{name}", "{poi},{lat},{lon},{n},Gym")
    Path(pois).write_text(Path(pois).read_text().replace("Gym", "Clinic", 1))
    landing.ingest(CHECKINS, pois=pois)
    assert set(landing.places()["category" if is_main else "subcategory"]) == {"Gym", "Clinic"}


def test_further_kinds_of_a_dump_are_read_only_if_they_are_the_places(landing):
    of_places = {"category": "Bar", "sub_category": "Gay Bar", "type": "T{v.poi}"}
    landing.ingest(as_csv(**of_places, tariff_category="Residential {v.user}", category_id="7"))
    rows = landing.frame()
    assert (rows["subcategory"] == "Gay Bar; T" + rows["poi_id"]).all()


@pytest.mark.parametrize("content", [CHECKINS, as_csv(latitude="", longitude="")])
def test_no_coordinates_are_refused_until_the_setting_allows_it(landing, content):
    guesses = landing.guesses(content)
    assert guesses == {"ingest.allow_no_coordinates": True}
    assert "cannot prefer what is near" in landing.said
    summary = landing.ingest(**guesses)
    assert (summary["accepted"], summary["warnings"]) == (40, [])


@pytest.mark.lengthy
def test_guadalajara_takes_two_tries(landing):
    files = {
        "input": str(real_data("mibici-trips.csv.gz")),
        "pois": str(real_data("mibici-stations.csv")),
    }
    landing.ingest(**files, **landing.guesses(**files))
    rides, found = pd.read_csv(files["input"], dtype=str), landing.frame()
    found["timestamp"] = found["timestamp"].dt.tz_convert("America/Mexico_City")
    found["timestamp"] = found["timestamp"].dt.strftime("%F %T")
    ends = ["Origen_Id", "Inicio_del_viaje"], ["Destino_Id", "Fin_del_viaje"]
    wanted = {tuple(row) for end in ends for row in rides[["Usuario_Id", *end]].to_numpy()}
    assert set(map(tuple, found[["user_id", "poi_id", "timestamp"]].to_numpy())) == wanted


def test_the_start_of_a_trip_comes_before_an_end_at_the_same_time(landing):
    rows = trips("user_id=user, start_station_id=place, end_station_id=place2, started_at=time")
    rows = rows.assign(ended_at=rows["started_at"]).to_csv(index=False)
    landing.ingest(rows, ingest__timezone="UTC", ingest__allow_no_coordinates=True)
    in_order = landing.frame().sort_values("timestamp")["poi_id"].tolist()
    assert in_order == [str(each.poi) for v in VISITS for each in (v, end_of(v))]
