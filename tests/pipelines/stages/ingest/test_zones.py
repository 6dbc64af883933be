"""Times that carry no zone."""

import numpy as np
import pandas as pd
import pytest

from pipelines.errors import UserError
from pipelines.store.ledger import list_dumps, record

SPOTS = {
    "America/Los_Angeles": (34.05, -118.25),
    "Europe/London": (51.5, -0.1),
    "Atlantic/Reykjavik": (64.14, -21.9),
}
LOS_ANGELES = "America/Los_Angeles"


def visits(first_day, rows=400, zone=LOS_ANGELES):
    """Check-ins between 7 and 23 o'clock, on twenty summer days."""
    random = np.random.default_rng(first_day)
    seconds = (first_day + random.integers(20, size=rows)) * 86400
    seconds += random.integers(7 * 3600, 23 * 3600, rows)
    local = pd.Timestamp("2024-05-01") + pd.to_timedelta(seconds, unit="s")
    times = local.tz_localize(zone).tz_convert("UTC")
    ids = {"user_id": np.arange(rows) % 9 + 1, "poi_id": np.arange(rows) % 7 + 1}
    north, east = SPOTS[zone]
    return pd.DataFrame({**ids, "timestamp": times, "latitude": north, "longitude": east})


def written(rows, zone):
    return rows.assign(timestamp=rows["timestamp"].dt.tz_convert(zone).dt.tz_localize(None))


def deliver(landing, rows, **changes):
    landing.put(rows.to_csv(index=False), f"{rows.iloc[:, 2].min():%F}.csv")
    return landing.ingest(**changes)


@pytest.mark.parametrize("zone", [LOS_ANGELES, "UTC"])
def test_the_quiet_night_settles_it_and_later_files_follow(landing, zone):
    first, few = visits(0), visits(20, rows=5)
    for rows in (first, few):
        deliver(landing, written(rows, zone))
    assert sorted(landing.frame()["timestamp"]) == sorted(pd.concat([first, few])["timestamp"])


@pytest.mark.parametrize(("rows", "zone"), [(48, LOS_ANGELES), (400, "Europe/London")])
def test_where_it_does_not_the_setting_is_asked_for_once(landing, rows, zone):
    first, later = visits(0, rows, zone), visits(20, rows, zone)
    with pytest.raises(UserError, match=r"ingest\.timezone"):
        deliver(landing, written(first, zone))
    assert landing.frame().empty
    landing.ingest(ingest__timezone=zone)
    deliver(landing, written(later, zone))
    assert sorted(landing.frame()["timestamp"]) == sorted(pd.concat([first, later])["timestamp"])


@pytest.mark.parametrize("header", ["timestamp", "visited_at"])
def test_a_store_does_not_mix_two_readings_unasked(landing, header):
    deliver(landing, written(visits(0, 48), "UTC"), ingest__timezone="UTC")
    (dump,) = list_dumps(landing.run.store)
    as_released = dump.detected | {"timezone": "UTC (assumed; see ingest.timezone)"}
    record(landing.run.store, dump.model_copy(update={"detected": as_released, "read_with": {}}))
    local = written(visits(20), LOS_ANGELES).rename(columns={"timestamp": header})
    with pytest.raises(UserError, match="to be local, but earlier dumps were read as UTC"):
        deliver(landing, local)
    assert landing.ingest(ingest__timezone="local")["accepted"] == 400


def test_dates_and_places_on_utc_need_no_zone(landing):
    dates = written(visits(0, 48), "UTC")
    assert deliver(landing, dates.assign(timestamp=dates["timestamp"].dt.floor("D")))["accepted"]
    assert deliver(landing, written(visits(20, 48, "Atlantic/Reykjavik"), "UTC"))["accepted"] == 48


def test_a_time_that_has_lost_its_zone_is_rejected_alone(landing):
    summary = landing.ingest(visits(0, 48).to_csv(index=False).replace("+00:00", "", 1))
    assert (summary["accepted"], summary["rejected"]) == (47, 1)


def test_one_day_with_a_short_year_is_not_guessed(landing):
    with pytest.raises(UserError, match="year could be first or last"):
        landing.ingest("user_id,poi_id,time,lat,lon\nu,p,24/03/04 10:00Z,1,2\n")
