"""The same two check-ins, as many sources write them."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from pipelines.errors import UserError
from tests.made import HEADER, real_data

ROWS = [
    ("007", "NA", "2012-04-13 18:00:09", 40.75, -73.5),
    ("1e3", "b", "2012-04-14 02:30:00", 40.5, -74.25),
]
CLEAN = HEADER + "007,NA,2012-04-13T18:00:09Z,40.75,-73.5\n1e3,b,2012-04-14T02:30:00Z,40.5,-74.25\n"
ISO, TWITTER = "%Y-%m-%dT%H:%M:%SZ", "%a %b %d %H:%M:%S +0000 %Y"


def written(line, header="", clock=ISO, hours=0):
    def when(text):
        moment = pd.Timestamp(text, tz="UTC") + pd.Timedelta(hours=hours)
        return int(moment.timestamp()) * clock if isinstance(clock, int) else moment.strftime(clock)

    return header + "".join(line.format(u=u, p=p, t=when(t), y=y, x=x) for u, p, t, y, x in ROWS)


def zipped(files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return buffer.getvalue()


def tarred(content):
    member = tarfile.TarInfo("data/dump.csv")
    member.size = len(content)
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


CSV = "{u},{p},{t},{y},{x}\n"
DUMPS = {
    "clean": CLEAN,
    "SNAP": written("{u}\t{t}\t{y}\t{x}\t{p}\n"),
    "TSMC2014": written("{u}\t{p}\t4bf5\tCafé\t{y}\t{x}\t-240\t{t}\n", clock=TWITTER).encode(
        "latin-1"
    ),
    "Foursquare CA": written(
        "{u}\t{t}\t{p}\t{{{y},{x},New York,NY,US}}\t{{Food,}}\r\n",
        "userID\tTime(GMT)\tVenueId\tVenueLocation\tVenueCategory\r\n",
        TWITTER,
    ),
    "Weeplaces": written(
        "{u},{p},{t},{y},{x},NYC,Food\n",
        "userid,placeid,datetime,lat,lon,city,category\n",
        ISO[:-1],
    ),
    "Massive-STEPS": written(
        "{u},{p},{y},{x},Bar,{t},1.5\n",
        "user_id,venue_id,latitude,longitude,venue_category,timestamp,venue_city_latitude\n",
        "%Y-%m-%d %H:%M:%S",
        -4,
    ),
    "epoch seconds": written(CSV, HEADER, 1),
    "epoch milliseconds": written(CSV, HEADER, 1000),
    "offset": written(CSV, HEADER, "%Y-%m-%dT%H:%M:%S+09:00", 9),
    "day first": written(CSV, HEADER, "%d/%m/%Y %H:%M:%S"),
    "month first": written(CSV, HEADER, "%m/%d/%Y %I:%M:%S %p"),
    "JSON Lines": written(
        '{{"user_id": "{u}", "poi_id": "{p}", "timestamp": "{t}", "lat": {y}, "lon": {x}}}\n'
    ),
    "Parquet": pd.DataFrame(ROWS, columns=HEADER.strip().split(","))
    .astype({"timestamp": "M8[ns]"})
    .to_parquet(),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "title and blank rows": "Check-ins of April\n\n" + CLEAN.replace("\n", "\n,,,,\n\n"),
    "header spelling": written(CSV, "User ID, POI-Id ,TIMESTAMP,Lat,Lng\n"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bz2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped({"dump.csv": CLEAN, "README.txt": "Hello", "__MACOSX/._dump.csv": "\0"}),
    "tar": tarred(CLEAN.encode()),
}
WITH_PLACES = {
    "TIST2015": (
        written("{u}\t{p}\t{t}\t-240\n", clock=TWITTER),
        written("{p}\t{y}\t{x}\tBar\tUS\n"),
    ),
    "RecBole": (
        written("{u}\t{p}\t{t}\n", "user_id:token\tvenue_id:token\ttimestamp:float\n", 1),
        written("{p}\t{y}\t{x}\n", "venue_id:token\tlatitude:float\tlongitude:float\n"),
    ),
    "LibCity": (
        written("0,trajectory,{t},{u},{p}\n", "dyna_id,type,time,entity_id,location\n"),
        written('{p},Point,"[{x},{y}]"\n', "geo_id,type,coordinates\n"),
    ),
}


@pytest.mark.parametrize("name", DUMPS)
def test_a_layout_gives_the_right_rows(landing, name):
    landing.ingest_as_utc(DUMPS[name])
    assert landing.rows() == ROWS


@pytest.mark.parametrize("name", WITH_PLACES)
def test_a_file_of_places_is_joined(landing, name):
    checkins, places = WITH_PLACES[name]
    landing.ingest(checkins, pois=str(landing.put(places, "places.txt")))
    assert landing.rows() == ROWS


def test_dates_that_could_go_either_way_name_the_setting(landing):
    with pytest.raises(UserError, match=r"ingest\.day_first"):
        landing.ingest(HEADER + "u,p,03/04/2012 10:00,1,2\n")
    landing.ingest(ingest__day_first="true", ingest__timezone="Asia/Tokyo")
    assert landing.rows() == [("u", "p", "2012-04-03 01:00:00", 1, 2)]


def test_day_numbers_take_a_start_date_and_say_so(landing):
    summary = landing.ingest("u\tp\t1.3,103.8\t12:30\t2\n", ingest__start_date="2011-01-01")
    assert landing.rows() == [("u", "p", "2011-01-03 04:30:00", 1.3, 103.8)]
    assert "2011-01-01" in str(summary["dumps"][0]["detected"])


@pytest.mark.parametrize(
    ("name", "places", "distinct", "rejected"),
    [
        ("tokyo-cut-short.csv.gz", None, 8235, 1),
        ("cambridge-day-first.csv", None, 1871, 0),
        ("singapore-day-ids.txt.gz", None, 42252, 0),
        ("yelp-checkins.txt.gz", "yelp-pois.txt.gz", 35559, 0),
    ],
)
def test_real_dumps(landing, name, places, distinct, rejected):
    pois = places and str(real_data(f"formats/{places}"))
    assert (
        landing.ingest_as_utc(input=str(real_data(f"formats/{name}")), pois=pois)["rejected"]
        == rejected
    )
    assert len({row[:3] for row in landing.rows()}) == distinct


def test_a_real_dump_with_several_time_columns_names_the_setting(landing):
    with pytest.raises(UserError, match=r"ingest\.columns\."):
        landing.ingest(input=str(real_data("formats/calgary-many-columns.csv.gz")))
