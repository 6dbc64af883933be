"""The short cuts of `prepare` give what the long way gives, on random rows that disagree."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from models.data.histories import DAY
from pipelines.config.settings import PrepareSettings
from pipelines.io import locate
from pipelines.stages.prepare import sequences as numbering
from pipelines.stages.prepare.places import TEXTS, all_categories, describe_places, known_by
from pipelines.stages.prepare.sequences import distinct_checkins
from pipelines.stages.prepare.writing import write_tables
from tests.made import START, read_frame

DAYS, PLACES = 40, 120
CUTOFF = datetime.fromtimestamp(START + 30 * DAY, UTC)
SCHEMA = """
    user_id string, poi_id string, timestamp timestamp, latitude double, longitude double,
    category string, name string, description string, subcategory string
"""


def raw_rows(spark):
    """Each value of each place is steady, missing, sometimes missing, or one of two."""
    random = np.random.default_rng(0)
    place = (PLACES * random.random(3000) ** 3).astype(int)
    rows = pd.DataFrame({"user_id": random.integers(30, size=len(place)), "poi_id": place})
    seconds = START + random.integers(DAYS, size=len(place)) * DAY  # so many rows are repeats
    rows = rows.astype(str).assign(timestamp=pd.to_datetime(seconds, unit="s", utc=True))

    def values(usual, other, missing):
        kind, is_odd = random.integers(6, size=PLACES)[place], random.random(len(place)) < 0.3
        choices = [kind == 0, (kind == 1) & is_odd, (kind == 2) & is_odd]
        return np.select(choices, [missing, missing, other], usual)

    rows["latitude"] = values(40 + place / 100, 41.0, 0.0)
    rows["longitude"] = np.where(rows["latitude"] == 0, 0, -74.0)
    rows = rows.assign(**{name: values("usual", "other", None) for name in (*TEXTS, "subcategory")})
    return spark.createDataFrame(rows, SCHEMA)


def written(raw, folder, cutoff):
    span = START, START + DAYS * DAY
    with numbering.numbered_checkins(raw) as checkins:
        location = locate(str(folder))
        write_tables(checkins, PrepareSettings(), location, span, cutoff, with_k_core=True)
    return checkins, location


@pytest.mark.parametrize("cutoff", [None, CUTOFF])
def test_steady_places_get_what_a_description_of_all_rows_gives(spark, tmp_path, cutoff):
    raw = raw_rows(spark)
    checkins, folder = written(raw, tmp_path, cutoff)
    assert 20 < checkins.poi_ids.where("varies").count() < PLACES - 10

    poi_ids = checkins.poi_ids.select("poi_id", "poi_index")
    raw = raw.withColumn("all_categories", all_categories())
    rows = distinct_checkins(raw.join(checkins.user_ids, "user_id").join(poi_ids, "poi_id"))
    wanted = describe_places(known_by(rows, cutoff) if cutoff else rows).toPandas()
    wanted = wanted.drop(columns="moved_at").sort_values("poi_index", ignore_index=True)
    found = read_frame(folder / "pois").sort_values("poi_index", ignore_index=True)
    pd.testing.assert_frame_equal(found[wanted.columns], wanted)
    assert len(read_frame(folder / "history")) == rows.count() < raw.count()


def test_tables_that_are_too_large_to_broadcast_give_the_same_rows(spark, tmp_path, monkeypatch):
    raw = (
        raw_rows(spark)
        .where("poi_id > '2'")
        .selectExpr(
            "user_id",
            "poi_id",
            "timestamp",
            "40d latitude",
            "-74d longitude",
            *(f"poi_id {name}" for name in (*TEXTS, "subcategory")),
        )
    )
    _, broadcast = written(raw, tmp_path / "broadcast", None)
    monkeypatch.setattr("pipelines.spark.frames.MOST_BROADCAST", 0)
    _, shuffled = written(raw, tmp_path / "shuffled", None)
    for table in ("history", "checkins"):
        rows = (
            read_frame(folder / table).sort_values(["user_index", "position"], ignore_index=True)
            for folder in (broadcast, shuffled)
        )
        pd.testing.assert_frame_equal(*rows)
    users = [
        set(pd.read_parquet(part)["user_id"]) for part in tmp_path.glob("shuffled/history/part*")
    ]
    assert sum(map(len, users)) == len(set().union(*users))
