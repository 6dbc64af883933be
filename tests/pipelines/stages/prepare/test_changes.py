"""A place follows a clear move or a new name, and stray rows change nothing."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from models.data.histories import DAY
from pipelines.experiments.evaluate import prepare_only
from pipelines.stages.prepare.places import describe_places, known_by
from pipelines.store.layout import Run
from tests.made import START, read_frame, settings_for

OLD, NEW, THIRD = 48.0, 48.3, 48.6


def rows(latitude, days, people=9, name="Old", category="Bar"):
    """One check-in for each of `days`, by `people` in turn."""
    return [
        (n % people, START + day * DAY + n, latitude, name, category) for n, day in enumerate(days)
    ]


def scattered(checkins):
    noise = np.random.default_rng(0).normal(0, 0.002, len(checkins))
    return [(*c[:2], c[2] + off, *c[3:]) for c, off in zip(checkins, noise, strict=True)]


YEARS = rows(OLD, range(200))
BUSY_WEEK = sorted([*range(200, 207)] * 30)
# Each place's check-ins, and the latitude that it must get.
PLACES = {
    "moved": (YEARS + rows(NEW, range(200, 240)), NEW),
    "moved down the street": (YEARS + rows(OLD + 0.001, range(200, 240)), OLD + 0.001),
    "moved twice": (YEARS + rows(NEW, range(200, 260)) + rows(THIRD, range(260, 275)), THIRD),
    "moved back": (YEARS + rows(NEW, range(200, 500)) + rows(OLD, range(500, 515)), OLD),
    "moved, then strays": (YEARS + rows(NEW, range(200, 240)) + rows(OLD, range(240, 245)), NEW),
    "moved, with strays each day": (
        YEARS + rows(NEW, BUSY_WEEK, 30) + [(99, *c[1:]) for c in rows(OLD, range(200, 207))],
        NEW,
    ),
    "moved, by phones": (scattered(YEARS + rows(NEW, range(200, 240))), NEW),
    "ten votes": (YEARS + rows(NEW, range(200, 210)), NEW),
    "nine votes": (YEARS + rows(NEW, range(200, 209)), OLD),
    "three people": (YEARS + rows(NEW, range(200, 240), people=3), NEW),
    "two people": (YEARS + rows(NEW, range(200, 240), people=2), OLD),
    "three days": (YEARS + rows(NEW, BUSY_WEEK[:90]), NEW),
    "two days": (YEARS + rows(NEW, BUSY_WEEK[:60]), OLD),
    "quiet for 30 days": (YEARS + rows(NEW, [200, 210, 230]), NEW),
    "quiet for 29 days": (YEARS + rows(NEW, [200, 210, 229]), OLD),
    "strays in between": (YEARS + rows(NEW, range(100, 200, 7)), OLD),
    "renamed": (YEARS + rows(OLD, range(200, 240), name="New", category="Gym"), OLD),
    "misspelt": (scattered(YEARS + rows(OLD, range(200, 204), name="Aa", category="Aa")), OLD),
}


def described(spark, cutoff=None):
    columns = ["poi_index", "user_index", "timestamp", "latitude", "name", "category"]
    every = [(at, *row) for at, (found, _) in enumerate(PLACES.values()) for row in found]
    frame = pd.DataFrame(every, columns=columns).assign(longitude=11.0)
    frame["timestamp"] = pd.to_datetime(frame["timestamp"], unit="s", utc=True)
    checkins = spark.createDataFrame(frame.assign(description="", all_categories=frame["category"]))
    places = describe_places(known_by(checkins, cutoff) if cutoff else checkins).toPandas()
    return places.sort_values("poi_index").set_axis(list(PLACES))


@pytest.fixture(scope="module")
def places(spark):
    return described(spark)


@pytest.mark.parametrize("name", PLACES)
def test_a_place_is_where_it_clearly_is_now(places, name):
    is_exact = name not in ("moved, by phones", "misspelt")
    wanted = pytest.approx(PLACES[name][1], abs=1e-9 if is_exact else 0.001)
    assert places.loc[name, "latitude"] == wanted


def test_names_and_categories_follow_too(places):
    assert places.loc["renamed", ["name", "category"]].tolist() == ["New", "Gym"]
    assert places.loc["misspelt", ["name", "category"]].tolist() == ["Old", "Bar"]
    assert places.loc[["renamed", "misspelt", "nine votes"], "moved_at"].isna().all()


def test_a_move_is_no_scatter(places):
    assert places.loc["moved", ["spread_km", "former_latitude"]].tolist() == [0, OLD]


def test_an_earlier_cutoff_knows_no_later_move(spark):
    places = described(spark, datetime.fromtimestamp(START + 205 * DAY, UTC))
    assert places.loc["moved", "latitude"] == OLD
    assert places.loc["renamed", "name"] == "Old"


def test_a_check_in_keeps_the_location_of_its_time(spark, tmp_path):
    visits = [(user, "p", time, north, 11) for user, time, north, *_ in PLACES["moved"][0]]
    (tmp_path / "landing").mkdir()
    columns = ["user_id", "poi_id", "timestamp", "latitude", "longitude"]
    pd.DataFrame(visits, columns=columns).to_csv(tmp_path / "landing/dump.csv", index=False)
    settings = settings_for(tmp_path)
    prepare_only(settings, run := Run.open(settings))
    history = read_frame(run.prepared / "history").sort_values("timestamp")
    assert history["latitude"].tolist() == [OLD] * 200 + [NEW] * 40
    assert read_frame(run.prepared / "pois")["latitude"].tolist() == [NEW]
