"""Files that could be misread: ingest asks or warns, and following its advice works."""

import re
import shlex
from datetime import UTC, datetime, timedelta

import pytest

from pipelines.errors import UserError
from pipelines.io import locate
from pipelines.reading.side_files import read_exclusions, read_ids
from pipelines.reading.sources import find_sources
from pipelines.store import ledger
from tests.exports import TRUE_ROWS, VISITS, as_csv, as_parquet
from tests.made import HEADER, settings_for

TIME, SPOT, ISO, WALL = "timestamp", "latitude longitude", "{v.utc:%FT%TZ}", "{v.local:%F %T}"
LOADED = "2025-04-01 03:00:00"


def later(v):
    return f"{v.utc + timedelta(seconds=1000 + 77 * v.n):%FT%TZ}"


def minutes(v):
    return int(v.local.utcoffset().total_seconds() / 60)


def advised(message, choice):
    """The settings of the message's flags that are, or can be filled in as, those of `choice`."""
    flags = [shlex.split(f)[0].rstrip(".,;") for f in re.findall(r"--set ('.*?'|\S+)", message)]
    for key, value in choice.items():
        assert f"{key}={value}" in flags or (
            f"{key}=NAME" in flags and f"{value} (such as" in message
        )
    return choice


def column(role, name):
    return {f"ingest.columns.{role}": name}


QUESTIONS = {
    "a date beats the time": (as_csv(TIME, date="{v.utc:%F}", seen=ISO), column(TIME, "seen")),
    "a date beats a clock": (as_csv(TIME, date="{v.utc:%F}", hm="{v.utc:%R}"), column(TIME, "hm")),
    "a load time": (as_csv(TIME, created_at=LOADED, when=ISO), column(TIME, "when")),
    "a load time named timestamp": (as_csv(timestamp=LOADED, seen=ISO), column(TIME, "seen")),
    "a varying load time": (as_csv(timestamp=later, visit_time=ISO), column(TIME, "visit_time")),
    "a product for each row": (
        as_csv("poi_id", item_id="{v.n}", shop_id="{v.poi}"),
        column("poi_id", "shop_id"),
    ),
    "a product sold everywhere": (
        as_csv("poi_id", item_id=lambda v: v.n % 3, code="{v.poi}"),
        column("poi_id", "code"),
    ),
    "a row's own id": (
        as_csv("user_id", uid="r{v.n}", device_id="{v.user}"),
        column("user_id", "device_id"),
    ),
    "two points": (
        as_csv(SPOT, home="POINT (1 2)", at="POINT ({v.lon} {v.lat})"),
        column("lon_lat", "at"),
    ),
    "X and Y": (
        as_csv(SPOT, X="{v.lon}", Y="{v.lat}"),
        column("latitude", "Y") | column("longitude", "X"),
    ),
    "offsets, and times that are local": (
        as_csv(timestamp=WALL, tz_offset=minutes),
        column("zone", "tz_offset"),
    ),
    "offsets, and times that are UTC": (
        as_csv(timestamp="{v.utc:%F %T}", tz_offset=minutes),
        {"ingest.timezone": "UTC"},
    ),
    "CST": (as_csv(timestamp="{v.local:%F %T %Z}"), {"ingest.timezone": "America/Chicago"}),
    "digits with a short year": (
        as_csv(timestamp="{v.utc:%y%m%d%H%M%S}"),
        {"ingest.time_format": "%y%m%d%H%M%S"},
    ),
    "a short year first": (
        as_csv(timestamp="{v.utc:%y/%m/%d %R}"),
        {"ingest.time_format": "%y/%m/%d %H:%M"},
    ),
    "E7 under plain names": (
        as_csv(latitude=lambda v: round(v.lat * 1e7), longitude=lambda v: round(v.lon * 1e7)),
        {"ingest.coordinate_scale": "1e7"},
    ),
}
BEYOND_GUESSING = {"offsets, and times that are UTC"}
CLEAR = {
    "a visit's date and time": as_csv(TIME, visit_date="{v.utc:%F}", visit_time="{v.utc:%T}"),
    "a date and a start": as_csv(TIME, date="{v.utc:%Y%m%d}", begin_time="{v.utc:%H%M}"),
    "AM and PM apart": as_csv(TIME, date="{v.utc:%F}", time="{v.utc:%I:%M}", half="{v.utc:%p}"),
    "AM and PM after a whole time": as_csv(timestamp="{v.utc:%F %I:%M}", half="{v.utc:%p}"),
    "local times with zones": as_csv(TIME, local_time=WALL, tz="America/Chicago"),
    "UTC times beside offsets": as_csv(TIME, utc_time="{v.utc:%F %T}", tz_offset=minutes),
    "instants beside zones": as_csv(timezone="America/Chicago"),
    "bookkeeping times": as_csv(TIME, created_at=ISO, updated_at=later, dt="{v.utc:%F}"),
    "a load time beside a good name": as_csv(loaded_at=LOADED, created_at=later, stay="00:30"),
    "a product beside a good name": as_csv(item_id="{v.n}", location="Chicago", id="{v.n}"),
    "Excel's text": as_csv(user_id='="{v.user}"', poi_id='="{v.poi}"', timestamp=f'="{ISO}"'),
    "floats, in some rows": as_csv(user_id=lambda v: f"{v.user}.0" if v.n % 2 else v.user),
    "NumPy's floats": as_csv(poi_id="{v.poi:.18e}"),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_doubt_is_a_question_whose_answer_gives_the_true_rows(landing, name):
    content, choice = QUESTIONS[name]
    with pytest.raises(UserError) as asked:
        landing.ingest_as_utc(content)
    assert landing.frame().empty
    landing.ingest_as_utc(**advised(str(asked.value), choice))
    assert landing.rows() == TRUE_ROWS


@pytest.mark.parametrize("name", sorted(set(QUESTIONS) - BEYOND_GUESSING))
def test_the_guesses_of_a_refusal_give_the_true_rows(landing, name):
    landing.ingest_as_utc(**landing.guesses(QUESTIONS[name][0]))
    assert landing.rows() == TRUE_ROWS


@pytest.mark.parametrize("name", CLEAR)
def test_what_the_data_settles_is_not_asked(landing, name):
    assert landing.ingest_as_utc(CLEAR[name])["warnings"] == []
    assert landing.rows() == TRUE_ROWS


def test_without_a_header_a_place_before_the_user_is_noticed(landing):
    content = as_csv(header=False, user_id="{v.poi}", poi_id="{v.user}")
    with pytest.raises(UserError, match="all over the map") as asked:
        landing.ingest(content)
    landing.ingest(**advised(str(asked.value), column("poi_id", "1") | column("user_id", "2")))
    assert landing.rows() == TRUE_ROWS


def test_the_advice_on_swapped_coordinates_works_for_any_name(landing):
    content = "user,poi,time,Lat (it's),Lon\nu,p,2025-01-01T10:00Z,139.7,35.6\n"
    with pytest.raises(UserError, match="swapped") as asked:
        landing.ingest(content)
    flags = shlex.split(str(asked.value).partition("Swap them with")[2].partition(".\n")[0])
    landing.ingest(**dict(flag.split("=") for flag in flags[1::2]))
    assert landing.rows()[0][3:] == (35.6, 139.7)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (as_csv(TIME, utc_time="{v.utc:%F %T}"), "was not applied"),
        (
            as_parquet(
                timestamp=lambda v: v.utc, options={"use_deprecated_int96_timestamps": True}
            ),
            "",
        ),
    ],
    ids=["a column named UTC", "INT96"],
)
def test_the_zone_setting_does_not_shift_what_is_utc(landing, content, warning):
    summary = landing.ingest(content, ingest__timezone="Asia/Tokyo")
    assert landing.rows() == TRUE_ROWS
    assert [warning in each for each in summary["warnings"]] == [True] * bool(warning)


def test_each_row_may_have_its_own_zone(landing):
    zones = {"Asia/Tokyo": "03:00", "-05:00": "17:00", "330": "06:30", "EDT": "16:00"}
    rows = "".join(f"u{n},p,2025-07-01 12:00,1,2,{zone}\n" for n, zone in enumerate([*zones, "?"]))
    changes = {"ingest.columns.zone": "tz", "ingest.max_bad_share": 0.5}
    summary = landing.ingest(HEADER.replace("\n", ",tz\n") + rows, **changes)
    assert [row[2][11:16] for row in landing.rows()] == list(zones.values())
    assert summary["dumps"][0]["reasons"] == {"unknown time zone": 1}


def test_the_repeated_hour_in_autumn_is_counted(landing):
    times = [datetime(2025, 11, 2, 5, tzinfo=UTC) + timedelta(minutes=30 * n) for n in range(8)]
    rows = "".join(f"u,p,{t.astimezone(VISITS[0].local.tzinfo):%F %T},1,2\n" for t in times)
    (warning,) = landing.ingest(HEADER + rows, ingest__timezone="America/Chicago")["warnings"]
    assert "4 times lie in the hour that happens twice" in warning


def test_nulls_are_no_ids_and_na_is_one(landing):
    ids = ["\\N", "NULL", "NA", "1e3", "007", "1e+05"]
    rows = "".join(f"{user},p,2025-01-01,1,2,\\N\nu,{user},2025-01-01,1,2,NULL\n" for user in ids)
    summary = landing.ingest(HEADER.replace("\n", ",category\n") + rows, ingest__max_bad_share=1)
    assert {row[0] for row in landing.rows()} == {"NA", "1e3", "007", "100000", "u"}
    assert summary["dumps"][0]["reasons"] == {"user id is empty": 2, "POI id is empty": 2}
    assert landing.frame()["category"].isna().all()


def test_an_id_with_a_point_stays_beside_others_like_it(landing):
    landing.ingest(as_csv(user_id=lambda v: f"1.{v.user % 2 * 5}"))
    assert {row[0] for row in landing.rows()} == {"1.0", "1.5"}


@pytest.mark.parametrize(
    "content",
    [
        as_csv(user_id=lambda v: f"{4 * 10**17 + v.user:.5E}"),
        as_csv(user_id=lambda v: f"{4 * 10**17 + v.user:.1f}"),
        as_parquet(user_id=lambda v: float(4 * 10**17 + v.user)),
    ],
    ids=["Excel", "pandas", "Parquet"],
)
def test_ids_that_lost_their_digits_are_refused(landing, content):
    with pytest.raises(UserError, match="different ids have become one"):
        landing.ingest(content)


@pytest.mark.parametrize(("as_written", "user"), [(True, "11.0"), (False, "11")])
def test_a_user_that_cleaning_would_split_can_be_joined_either_way(landing, as_written, user):
    first = landing.ingest(
        as_csv("", VISITS[:6], user_id="{v.user}.0"), ingest__ids_as_written=True
    )
    released = ledger.Dump(**first["dumps"][0] | {"read_with": None})
    ledger.record(landing.run.store, released)
    landing.put(as_csv("", VISITS[6:12], user_id="{v.user}.0"), "second.csv")
    (warning,) = landing.ingest()["warnings"]
    assert "user_id '11.0'" in warning and "ingest.ids_as_written=true" in warning
    landing.ingest(ingest__ids_as_written=as_written, ingest__reread=True)
    users = [row[0] for row in landing.rows()]
    assert (users.count(user), len(set(users))) == (2, 6)


def test_a_list_of_opt_outs_names_both_spellings_and_refuses_rounded_ids(tmp_path):
    (tmp_path / "a").write_text("101.0\n")
    (tmp_path / "b").write_text("7.91557E+17\n")
    settings = settings_for(tmp_path, {"prepare.opted_out": str(tmp_path / "a")})
    assert read_exclusions(settings).opted_out == ["101", "101.0"]
    with pytest.raises(UserError, match="thrown away"):
        read_ids(locate(tmp_path / "b"), "user_id", "x")


def test_a_corrected_setting_says_how_to_apply_it(landing):
    landing.ingest_as_utc(as_csv(timestamp=WALL))
    zone = {"ingest.timezone": "America/Chicago"}
    warning = landing.ingest(**zone)["warnings"][1]
    assert "another ingest.timezone" in warning and landing.rows() != TRUE_ROWS
    assert landing.ingest(**zone, **advised(warning, {"ingest.reread": "true"}))["accepted"] == 40
    assert landing.rows() == TRUE_ROWS
    assert landing.ingest(**zone, ingest__reread=True)["warnings"] == ["No new dump has arrived."]


def test_a_corrected_file_of_places_applies_at_once(landing, tmp_path):
    places = tmp_path / "places.csv"
    places.write_text(as_csv("user_id timestamp", latitude="1"))
    landing.ingest(as_csv(SPOT), pois=str(places))
    places.write_text(as_csv("user_id timestamp"))
    assert landing.ingest(pois=str(places))["warnings"] == ["No new dump has arrived."]
    assert landing.rows() == TRUE_ROWS


@pytest.mark.parametrize("setting", [{"ingest.time_format": "%Y"}, column("user_id", "nobody")])
def test_a_rereading_that_fails_loses_nothing(landing, setting):
    landing.ingest(as_csv())
    with pytest.raises(UserError, match="stay as they were first read"):
        landing.ingest(ingest__reread=True, **setting)
    assert (landing.rows(), len(landing.frame("rejected"))) == (TRUE_ROWS, 0)
    assert [dump.status for dump in ledger.list_dumps(landing.run.store)] == ["accepted"]


@pytest.mark.parametrize(
    ("prefix", "found"),
    [
        ("landing/", []),
        ("landing", ["landing.csv"]),
        ("landing*/", ["landing-quarantine/a.csv"]),
        ("2025-03", ["2025-03-01/a.csv"]),
        ("2025-03/", []),
    ],
)
def test_an_empty_s3_folder_does_not_take_in_its_neighbours(bucket, prefix, found):
    for key in ("landing-quarantine/a.csv", "landing.csv", "2025-03-01/a.csv"):
        (locate(bucket) / key).write_bytes(b"rows")
    sources, _ = find_sources([f"{bucket}/{prefix}"], [])
    assert [source.location.url for source in sources] == [f"{bucket}/{key}" for key in found]
