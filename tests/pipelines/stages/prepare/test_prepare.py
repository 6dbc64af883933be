"""The data rules, on one dump that holds a user for each of them."""

import shutil
import time
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from pipelines.config.settings import PrepareSettings
from pipelines.errors import UserError
from pipelines.experiments.evaluate import prepare_only
from pipelines.io import locate
from pipelines.runner import run_stage
from pipelines.stages.prepare import writing as filtering
from pipelines.stages.prepare.sequences import numbered
from pipelines.store.formats import iso
from pipelines.store.layout import Run
from pipelines.store.lineage import opt_out_digest
from pipelines.store.prepared import Prepared, read_shards
from tests.made import HEADER, SMALL_CITY, START, read_frame, real_data, settings_for

NYC = (40.75, -73.99)


def visits(user, pois, spot=NYC, gap=3600):
    return [(user, poi, START + n * gap, *spot) for n, poi in enumerate(pois)]


ROWS = [
    *visits("ninety", ["a"] * 90),
    *visits("ninety", ["a"] * 5),
    *visits("seconds", ["b", "a"] * 10, gap=1),
    *visits("short", ["a"] * 8 + ["chain", "rare"]),
    *visits("dragged", ["chain"] * 9 + ["a"] * 3),
    *(
        ("pacific", "west" if n % 2 else "east", START + n, -16.5, 179.5 if n % 2 else -179.5)
        for n in range(20)
    ),
    *(("line", "line", START + n, -16.5, (179.9, -179.9)[n % 2]) for n in range(10)),
    *(
        ("median", "m", START + n, *spot)
        for n, spot in enumerate([(0, 0)] * 7 + [(1, 1), (2, 3), (60, 100)])
    ),
    *visits("nowhere", ["void", "a"] * 10, (0, 0)),
    *((f"tied{u}", f"t{p}", START, *NYC) for u in range(10) for p in range(10)),
    *(("fractions", "a", START + n, *NYC) for n in (0, 0.25, 10.75, 11, 20, 21)),
    *visits("private", ["secret"] * 30),
    *visits("robot", ["spam"] * 30),
]


def prepared(folder, rows, changes=None):
    (folder / "landing").mkdir(exist_ok=True)
    (folder / "landing/dump.csv").write_text(
        HEADER + "".join(",".join(map(str, r)) + "\n" for r in rows)
    )
    settings = settings_for(folder, changes)
    run = Run.open(settings)
    prepare_only(settings, run)
    return run


@pytest.fixture(scope="module")
def run(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd [name] {x} 100%")
    (folder / "out.txt").write_text("private\n")
    (folder / "bots.txt").write_text("robot\n")
    files = {"prepare.opted_out": str(folder / "out.txt"), "prepare.bots": str(folder / "bots.txt")}
    return prepared(folder, ROWS, files)


def rows_of(run, user, table="checkins"):
    return read_frame(run.prepared / table).query("user_id == @user").sort_values("position")


def test_repeats_count_once_and_the_split_is_exact(run):
    assert (
        rows_of(run, "ninety")["part"].tolist()
        == ["train"] * 57 + ["validation"] * 6 + ["test"] * 27
    )


def test_check_ins_a_second_apart_keep_their_order(run):
    rows = rows_of(run, "seconds")
    assert rows["poi_id"].tolist() == ["b", "a"] * 10
    np.testing.assert_allclose(rows["gap_hours"], [0] + [1 / 3600] * 19)


def test_the_filter_repeats_until_nobody_is_short(run):
    assert rows_of(run, "short").empty
    assert rows_of(run, "dragged").empty
    assert len(rows_of(run, "dragged", "history")) == 12


def test_distances_cross_the_date_line_and_are_never_missing(run):
    np.testing.assert_allclose(rows_of(run, "pacific")["distance_km"], [0] + [106.6] * 19, atol=0.1)
    assert (rows_of(run, "ninety")["distance_km"] == 0).all()
    assert (rows_of(run, "nowhere")["distance_km"] == 0).all()


def test_a_location_is_the_median_of_the_known_ones(run):
    pois = read_frame(run.prepared / "pois").set_index("poi_id")
    assert pois.loc["m", ["latitude", "longitude"]].tolist() == [2, 3]
    assert abs(pois.loc["line", "longitude"]) == pytest.approx(180)
    assert pd.isna(pois.loc["void", "latitude"])


def test_local_time_comes_from_the_place(run):
    assert set(rows_of(run, "ninety")["utc_offset_seconds"]) == {-4 * 3600}


def test_equal_times_follow_no_order_that_could_be_learned(run):
    tied = read_frame(run.prepared / "checkins").query("user_id.str.startswith('tied')")
    assert tied.sort_values("position").groupby("user_id")["poi_id"].agg(tuple).nunique() == 10


def test_an_opted_out_user_is_in_no_prepared_table(run):
    assert "private" not in set(read_frame(run.prepared / "history")["user_id"])
    assert "secret" not in set(read_frame(run.prepared / "pois")["poi_id"])


def test_a_bot_is_left_out_and_does_not_count_as_an_opt_out(run):
    assert "spam" not in set(read_frame(run.prepared / "pois")["poi_id"])
    prepared = run.summary["prepare"]
    assert prepared["opted_out_digest"] == opt_out_digest(["private"], erasures=0)
    assert prepared["warnings"] == []


def test_shards_hold_whole_users_and_all_their_rows(run, monkeypatch):
    monkeypatch.setattr("pipelines.store.prepared.SHARD_ROWS", 10)
    shards, whole = read_shards(run.prepared), Prepared.load(run.prepared).histories
    assert len(shards) > 1
    assert sum(map(len, shards)) == len(whole)
    for shard in shards:
        same = whole.select(np.isin(whole.user, shard.user))
        for name in ("user", "place", "time", "gap_hours", "distance_km", "part", "kept"):
            np.testing.assert_array_equal(getattr(shard, name), getattr(same, name))


@pytest.mark.parametrize("read", [Prepared.load, lambda folder: list(read_shards(folder))])
@pytest.mark.parametrize("lost", ["a row", "a file"])
def test_a_history_with_rows_missing_is_refused(run, tmp_path, read, lost):
    shutil.copytree(run.prepared.path, tmp_path / "prepared")
    part = max(tmp_path.glob("prepared/history/part-*"), key=lambda path: path.stat().st_size)
    pq.write_table(pq.read_table(part)[1:], part) if lost == "a row" else part.unlink()
    with pytest.raises(UserError, match="Run prepare again"):
        read(locate(str(tmp_path / "prepared")))


def test_a_place_takes_its_commonest_category_and_keeps_every_credible_one(spark, tmp_path):
    given = {
        "commonest": ["Bar,", "Pub,", "Pub,", ",", ",", ","],
        "equals": ["Zoo,", "Art,"],
        "none": [","],
        "minority": ["Building,", "Building,", "Hospital,"] * 10,
        "one typo": ["Cafe,"] * 30 + ["Prison,"],
        "finer": ["Bar,Gay Bar"] * 2,
    }
    rows = [
        f"u{n % 2},{poi},{START + n},40.7,-74,{kind}\n"
        for poi, kinds in given.items()
        for n, kind in enumerate(kinds)
    ]
    rows += [f"u0,exploded,{START},40.7,-74,{kind},\n" for kind in ("Bar", "Strip Club")]
    (tmp_path / "landing").mkdir()
    (tmp_path / "landing/a.csv").write_text(f"{HEADER[:-1]},category,subcategory\n{''.join(rows)}")
    settings = settings_for(tmp_path)
    prepare_only(settings, run := Run.open(settings))
    pois = read_frame(run.prepared / "pois").set_index("poi_id").loc[[*given, "exploded"]]
    assert pois[["category", "all_categories"]].to_numpy().tolist() == [
        ["Pub", "Bar; Pub"],
        ["Art", "Art; Zoo"],
        [None, None],
        ["Building", "Building; Hospital"],
        ["Cafe", "Cafe"],
        ["Bar", "Bar; Gay Bar"],
        ["Bar", "Bar; Strip Club"],
    ]


def test_rows_whose_fraction_of_a_second_was_cut_or_rounded_off_count_once(run):
    seconds = rows_of(run, "fractions", "history")["timestamp"].astype("M8[ms, UTC]").astype(int)
    assert (seconds / 1000 - START).tolist() == [0.25, 10.75, 20, 21]


def test_far_apart_coordinates_and_bursts_are_warnings(run):
    summary = run_stage("validate", settings_for(run.store.root.path.parent), run)
    assert any("bursts" in warning for warning in summary["warnings"])
    bots = (run.folder / "profile.json").read_json()["bursting"]
    assert {"user_id": "seconds", "count": 11, "checkins": 20} in bots
    run_stage("report", settings_for(run.store.root.path.parent), run)
    page = (run.folder.path / "quality.html").read_text()
    assert f"{len(bots)} users look like bots" in page
    assert "<code>seconds</code>: 11 of 20 check-ins were their tenth" in page
    assert "Warning: this does not block" in page
    assert any("100 km apart" in warning for warning in summary["warnings"])
    assert [
        place["poi_id"] for place in (run.folder / "profile.json").read_json()["scattered"]
    ] == ["m"]


def test_too_little_data_gives_the_counts_and_the_setting(spark, tmp_path):
    with pytest.raises(
        UserError, match=r"6 check-ins of 3 users at 2 POIs.*prepare\.min_user_checkins"
    ):
        prepared(tmp_path, [row for user in "xyz" for row in visits(user, "ab")])


@pytest.mark.parametrize(
    ("as_of", "words"), [("2001-01-01", "No check-in is before"), ("2199-01-01", "future")]
)
def test_an_as_of_time_outside_the_data_is_named(spark, tmp_path, as_of, words):
    with pytest.raises(UserError, match=words):
        prepared(tmp_path, ROWS, {"as_of": as_of})


@pytest.mark.parametrize(
    ("name", "visitors", "counts"),
    [
        pytest.param(
            "gowalla-nyc.txt.gz", False, [62826, 1642, 2353, 43288], marks=pytest.mark.slow
        ),
        pytest.param("gowalla-nyc.txt.gz", True, [41191, 1321, 1183], marks=pytest.mark.slow),
        pytest.param(
            "foursquare-nyc.csv.gz", False, [147729, 1083, 5130, 102931], marks=pytest.mark.slow
        ),
        pytest.param("foursquare-nyc.csv.gz", True, [45587, 950, 1167], marks=pytest.mark.slow),
    ],
)
def test_real_counts(spark, tmp_path, name, visitors, counts):
    run = prepared(
        tmp_path, [], {"input": str(real_data(name)), "prepare.count_visitors": visitors}
    )
    found = [run.summary["prepare"][key] for key in ("checkins", "users", "pois", "train_checkins")]
    assert found[: len(counts)] == counts


def test_changing_anything_after_a_cutoff_changes_nothing_before_it(spark, tmp_path):
    city = SMALL_CITY.table().to_pandas()
    cutoff = pd.Timestamp("2024-05-10T00:00Z")
    earlier, later = city[city["timestamp"] < cutoff], city[city["timestamp"] >= cutoff]
    # Other places, locations and categories, many times over, and ids that sort first.
    moved = later.assign(poi_id=later["poi_id"].to_numpy()[::-1], latitude=-33.9, category="Zoo")
    moved = pd.concat(
        [moved.assign(user_id=prefix + moved["user_id"]) for prefix in ("", "0", "1")]
    )
    tables = []
    for name, rows in {"plain": later, "changed": moved}.items():
        (tmp_path / name / "landing").mkdir(parents=True)
        pd.concat([earlier, rows]).to_csv(tmp_path / name / "landing/dump.csv", index=False)
        settings = settings_for(tmp_path / name)
        run = Run.open(settings)
        prepare_only(settings, run, cutoff.to_pydatetime())
        history = read_frame(run.prepared / "history").drop(columns=["user_index", "poi_index"])
        history = history[history["timestamp"] < cutoff]
        tables.append(history.sort_values(["user_id", "position"], ignore_index=True))
    assert len(tables[0]) > 3000
    pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.mark.parametrize("count_visitors", [False, True])
def test_spark_and_the_driver_find_the_same_k_core(spark, monkeypatch, count_visitors):
    user, place = (np.random.default_rng(0).random((2, 900)) ** 2 * [[80], [90]]).astype("int32")
    rows = spark.createDataFrame(pd.DataFrame({"user_index": user, "poi_index": place}))
    settings, found = (
        PrepareSettings(min_user_checkins=6, min_poi_checkins=6, count_visitors=count_visitors),
        [],
    )
    for few in (0, 10**6):
        monkeypatch.setattr(filtering, "FEW_PAIRS", few)
        found.append(filtering.surviving_pairs(rows, settings).toPandas().agg(set).tolist())
    assert found[0] == found[1]
    assert 20 < len(found[0][0]) < len(set(user))


def test_ids_are_numbered_in_order_across_partitions(spark):
    ids = [f"u{n:03}" for n in range(300)]
    rows = spark.createDataFrame(pd.DataFrame({"user_id": ids[::-1]}))
    before = spark.conf.get("spark.sql.shuffle.partitions")
    spark.conf.set("spark.sql.shuffle.partitions", "8")
    try:
        found, count = numbered(rows, "user")
    finally:
        spark.conf.set("spark.sql.shuffle.partitions", before)
    assert (found.rdd.getNumPartitions(), count) == (4, 300)
    assert sorted(map(tuple, found.collect())) == list(zip(ids, range(300), strict=True))


def test_friends_are_read_both_ways_and_without_strangers(spark, tmp_path):
    (tmp_path / "friends.txt").write_text("ninety\tseconds\nshort\tnobody\nline\tline\n")
    run = prepared(tmp_path, ROWS, {"friends": str(tmp_path / "friends.txt")})
    found = Prepared.load(run.prepared)
    pairs = found.user_ids[np.transpose(found.histories.users.friends.nonzero())].tolist()
    assert pairs == [["ninety", "seconds"], ["seconds", "ninety"]]
    assert run.summary["prepare"]["friends_digest"]


def test_a_wrong_clock_does_not_move_the_default_cutoff(spark, tmp_path):
    now = int(time.time())
    rows = [("early", "a", now - 60 * n, *NYC) for n in range(1, 30)]
    run = prepared(tmp_path, [*rows, ("ahead", "a", now + 3600, *NYC)])
    assert run.as_of.timestamp() == now - 59

    # A night that an earlier release has published for a time to come does not move it either.
    tomorrow = iso(run.as_of + timedelta(hours=20))
    night = {"format": 1, "store": run.store.id, "as_of": tomorrow}
    (run.store.published / "latest.json").write_json(night)
    assert now <= prepared(tmp_path, rows).as_of.timestamp() <= time.time()
