"""Tables that are made from an earlier run's must equal those that are made afresh."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa

from pipelines.operations.forget.erase import forget
from pipelines.runner import run_stage
from pipelines.stages.prepare import update as earlier
from pipelines.stages.prepare.places import LOCATION_COLUMNS
from pipelines.store.exclusions import Exclusions
from pipelines.store.layout import Run
from pipelines.store.ledger import list_dumps, withdraw
from pipelines.store.prepared import read_group, read_shards
from pipelines.store.summaries import PrepareSummary
from tests.made import START, read_frame, settings_for

DAY, FIRST_DAYS = 86400, 40
RULES = {"prepare.min_user_checkins": 4, "prepare.min_poi_checkins": 6}
HOW_IT_WAS_MADE = {"updated_from": None, "updates": 0, "users_redone": None}
TABLES = {
    "users": ["user_index"],
    "pois": ["poi_index"],
    "history": ["user_index", "position"],
    "checkins": ["user_index", "position"],
}


def dump(random, rows, last_day):
    """Rows of any day up to the last, at places with no, one or several locations and texts."""
    user = random.integers(100 + 5 * last_day, size=rows)
    place = (user + random.integers(4, size=rows)) // 2
    kind = place % 10
    latitude = 40 + place / 1000 + np.where(kind == 1, random.random(rows) / 100, 0)
    return pd.DataFrame(
        {
            "user_id": [f"u{each * 7 % 1000}" for each in user],
            "poi_id": [f"é{each * 13 % 1000}" for each in place],
            "timestamp": START
            + random.integers(last_day + 1, size=rows) * DAY
            + random.choice([0, 0, 0.25], rows),
            "latitude": np.where(kind == 0, 0, latitude),
            "longitude": np.select([kind == 0, kind < 5], [0, -74], -105),
            "category": np.where(kind == 2, random.choice(["Bar", "Café", ""], rows), "Park"),
        }
    )


class Nights:
    def __init__(self, folder, monkeypatch, changes=None):
        monkeypatch.setattr(earlier, "FEWEST_CHECKINS", 0)
        monkeypatch.setattr(earlier, "LARGEST_ACTIVE_SHARE", 1)
        self.folder, self.monkeypatch, self.day = folder, monkeypatch, FIRST_DAYS
        self.changes = {**RULES, **(changes or {})}
        (folder / "landing").mkdir()

    @property
    def settings(self):
        as_of = datetime.fromtimestamp(START + self.day * DAY, UTC)
        return settings_for(self.folder, {**self.changes, "as_of": as_of})

    def prepare(self, rows=None):
        self.day += 1
        if rows is not None:
            rows.to_csv(self.folder / f"landing/{self.day}.csv", index=False)
        run = Run.open(self.settings, f"night-{self.day}")
        run_stage("ingest", self.settings, run)
        run_stage("prepare", self.settings, run, hold_out=False)
        return run

    def assert_as_if_afresh(self, run):
        afresh = Run(run.store, "afresh")
        afresh.save({**afresh.summary, "ingest": run.summary["ingest"]})
        with self.monkeypatch.context() as patch:
            patch.setattr(earlier, "MOST_CHECKINS", 0)
            run_stage("prepare", self.settings, afresh, hold_out=False)
        for name, key in TABLES.items():
            found, wanted = (
                read_frame(each.prepared / name).sort_values(key, ignore_index=True)
                for each in (run, afresh)
            )
            pd.testing.assert_frame_equal(found, wanted, check_exact=True)
        summary = replace(run.summary_of(PrepareSummary), warnings=[], **HOW_IT_WAS_MADE)
        assert summary == afresh.summary_of(PrepareSummary)
        assert len(read_group(run.prepared, range(10**6))) == summary.distinct_checkins
        assert sum(map(len, read_shards(run.prepared))) == summary.distinct_checkins
        afresh.folder.delete()


def test_an_update_equals_a_fresh_prepare_whatever_has_arrived_or_gone(
    spark, tmp_path, monkeypatch
):
    random, nights = np.random.default_rng(0), Nights(tmp_path, monkeypatch)
    first = dump(random, 1500, FIRST_DAYS + 1)
    run = nights.prepare(first)

    def arrival():
        """Late rows, rows after the cutoff, new users and places, and repeats of earlier rows."""
        repeats = first.sample(5, random_state=random)
        return pd.concat([dump(random, 40, nights.day + 2), repeats])

    takings_back = [
        None,
        None,
        lambda: withdraw(run.store, f"{nights.day}.csv"),
        lambda: forget(nights.settings, [first["user_id"][0]]),
        None,
    ]
    for take_back in takings_back:
        if take_back:
            take_back()
        before, run = run, nights.prepare(arrival())
        summary = run.summary_of(PrepareSummary)
        assert not summary.warnings
        if take_back:
            assert summary.updated_from != before.id
        else:
            assert summary.updated_from == before.id
            assert 0 < summary.users_redone < summary.all_users
        nights.assert_as_if_afresh(run)


def test_a_night_with_no_new_row_and_one_after_damage(spark, tmp_path, monkeypatch):
    nights = Nights(tmp_path, monkeypatch, {"prepare.timezone": "Asia/Tokyo"})
    first = nights.prepare(dump(np.random.default_rng(0), 1500, FIRST_DAYS).assign(latitude=1))
    fingerprint = first.summary_of(PrepareSummary).fingerprint
    second = nights.prepare()
    summary = second.summary_of(PrepareSummary)
    assert (summary.users_redone, summary.fingerprint) == (0, fingerprint)

    next((second.prepared / "checkins").path.glob("part-*-copied.parquet")).unlink()
    summary = nights.prepare().summary_of(PrepareSummary)
    assert (summary.updated_from, summary.fingerprint) == (None, fingerprint)
    assert "`checkins` does not have" in summary.warnings[0]


def test_a_night_on_which_many_users_are_active_is_prepared_afresh(spark, tmp_path, monkeypatch):
    random, nights = np.random.default_rng(0), Nights(tmp_path, monkeypatch)
    before = nights.prepare(dump(random, 1500, FIRST_DAYS)).summary_of(PrepareSummary)
    monkeypatch.setattr(earlier, "LARGEST_ACTIVE_SHARE", 1 / 3)
    summary = nights.prepare(dump(random, 1500, FIRST_DAYS)).summary_of(PrepareSummary)
    assert (summary.updated_from, summary.warnings) == (None, [])
    assert summary.distinct_checkins > before.distinct_checkins


def test_a_user_is_redone_when_other_people_change_the_commonest_zone(spark, tmp_path, monkeypatch):
    def visits(user, places):
        rows = [
            (user, place, START + day * DAY, *location)
            for place, location in places.items()
            for day in range(10)
        ]
        return pd.DataFrame(rows, columns=["user_id", "poi_id", "timestamp", *LOCATION_COLUMNS])

    nights = Nights(tmp_path, monkeypatch)
    in_new_york = {"park": (40.7, -74), "bar": (40.8, -74), "nowhere": (0, 0)}
    nights.prepare(visits("idle", in_new_york))
    run = nights.prepare(visits("new", {f"denver-{n}": (39.7, -105) for n in range(3)}))
    history = read_frame(run.prepared / "history")
    assert run.summary_of(PrepareSummary).users_redone == 2
    assert set(history[history["poi_id"] == "nowhere"]["utc_offset_seconds"]) == {-6 * 3600}


def test_another_setting_list_or_erasure_gives_other_rules(tmp_path):
    def rules(changes=None, opted_out=(), bots=(), erasures=0):
        left_out = Exclusions(list(opted_out), list(bots))
        return earlier.rules_digest(settings_for(tmp_path, changes), left_out, erasures, False)

    others = [
        rules({"prepare.min_poi_checkins": 11}),
        rules({"prepare.timezone": "UTC"}),
        rules({"ingest.timezone": "Asia/Tokyo"}),
        rules(opted_out=["a"]),
        rules(bots=["a"]),
        rules(erasures=1),
    ]
    assert rules() == rules({"recommend.k": 3})
    assert rules() not in others


def test_the_edges_of_the_rule_for_an_update(night, monkeypatch):
    prepared, ledger = night.summary_of(PrepareSummary), list_dumps(night.store)
    tonight = Run(night.store, "tonight")

    def found(rules=prepared.rules_digest, as_of=prepared.cutoff, ledger=ledger, **limits):
        size = prepared.distinct_checkins
        limits = {"FEWEST_CHECKINS": size, "MOST_CHECKINS": size, "MOST_UPDATES": 1, **limits}
        for name, limit in limits.items():
            monkeypatch.setattr(earlier, name, limit)
        return earlier.find_earlier(tonight, rules, as_of, ledger)

    assert found().run == night
    assert not found(rules="other")
    assert not found(as_of=prepared.cutoff - timedelta(seconds=1))
    assert not found(ledger=[])
    assert not found(FEWEST_CHECKINS=prepared.distinct_checkins + 1)
    assert not found(MOST_CHECKINS=prepared.distinct_checkins - 1)
    assert not found(MOST_UPDATES=0)
    night.keep_only_reports()
    assert not found()


def test_an_update_is_worth_it_up_to_a_share_of_the_checkins(night, monkeypatch):
    prepared = night.summary_of(PrepareSummary)
    some = read_frame(night.prepared / "users").head(3)
    active = pa.chunked_array([[*some["user_id"], *some["user_id"], "a newcomer"]])
    for slack, is_worth_it in {0.5: True, -0.5: False}.items():
        share = (some["checkins"].sum() + slack) / prepared.distinct_checkins
        monkeypatch.setattr(earlier, "LARGEST_ACTIVE_SHARE", share)
        assert earlier.is_worth_updating(earlier.Earlier(night, prepared), active) == is_worth_it


def test_an_update_follows_the_catalogue_at_places_with_no_new_rows(spark, tmp_path, monkeypatch):
    random, file = np.random.default_rng(0), tmp_path / "places.csv"
    nights, first = Nights(tmp_path, monkeypatch, {"pois": str(file)}), dump(random, 1500, 41)
    places = first[["poi_id"]].drop_duplicates()[5:].assign(lat=41.5, lon=-73.5, category="Gym")
    places.to_csv(file, index=False)
    nights.prepare(first)
    places.iloc[0, 1:] = 48.1, 11.5, "Clinic"
    newly_listed = places[:1].assign(poi_id=first["poi_id"][0])
    pd.concat([places[:-1], newly_listed]).to_csv(file, index=False)
    run = nights.prepare(dump(random, 3, nights.day))
    assert run.summary_of(PrepareSummary).updated_from
    pois = read_frame(run.prepared / "pois").set_index("poi_id")
    assert pois.loc[places["poi_id"].iloc[0], "zone"] == "Europe/Berlin"
    assert pois.query("is_gone == True").index.tolist() == [places["poi_id"].iloc[-1]]
    nights.assert_as_if_afresh(run)
