"""Today's code on the stores of both releases of model format 3. See `write_format_3.py`."""

import json

import mlflow
import pandas as pd
import polars as pl
import pytest

from pipelines.cli import main
from pipelines.reader import latest
from pipelines.store.iceberg.catalog import open_catalog
from pipelines.store.layout import Store
from pipelines.store.registry import Registry
from pipelines.store.scorecard import read_scorecard, series
from tests.made import QUICK_FLAGS, settings_for
from tests.traces import files_with
from tests.upgrade.conftest import FORMAT_3

pytestmark = pytest.mark.stack
WARM_NIGHT, NEXT_NIGHT = "2024-05-27T18:00:00Z", "2024-05-29T18:00:00Z"


class Site:
    """The store, with the command and the settings that it was written with."""

    def __init__(self, folder, public, capsys):
        self.folder, self.capsys = folder, capsys
        self.given = {
            "publish": f"{public}/tables",
            "iceberg.uri": f"sqlite:///{public}/catalog.db",
            "retention.forget_wait_seconds": 0,
        }
        self.settings = settings_for(folder, self.given)
        self.store = Store.open(self.settings)
        self.registry = Registry(self.settings, self.store)

    def __call__(self, *arguments):
        flags = [f"--set={key}={value}" for key, value in self.given.items()]
        self.capsys.readouterr()
        assert main([*arguments, f"--store={self.store.root}", *flags, *QUICK_FLAGS]) == 0
        output = self.capsys.readouterr().out
        return json.loads(output) if "--json" in arguments else output

    def night(self, as_of, *flags):
        return self("run", f"--input={self.folder}/landing", f"--as-of={as_of}", "--json", *flags)

    def stored(self, name):
        return json.loads((self.folder / f"{name}.json").read_text())

    def published(self, table="next"):
        return latest(self.store.published.url).read(table).to_pandas()

    def in_catalog(self, tag=None, table="next"):
        with open_catalog(self.settings.iceberg, self.store.published) as catalog:
            table = catalog.load_table(f"nextpoi.{table}")
            snapshot = tag and table.snapshot_by_name(tag).snapshot_id
            return pl.scan_iceberg(table, snapshot_id=snapshot).collect().to_pandas()


@pytest.fixture
def site(format_3, capsys):
    return Site(*format_3, capsys)


def test_the_store_opens_as_it_was_left(site, release):
    full, warm = site.stored("full"), site.stored("warm")
    assert (full["train"]["continued_from"], warm["train"]["continued_from"]) == (None, "2")
    assert site("show", "user-00007", "--json") == site.stored("warm-list")
    assert site.registry.champion().number == "3"
    pd.testing.assert_frame_equal(site.in_catalog(), site.published())
    gates = series(read_scorecard(site.store), "gate", "next")
    measured = full if release == FORMAT_3 else warm  # That release measured no warm start.
    assert gates[-1].ratio == measured["promote"]["gate"]["next"]["ratio"]


def test_the_champion_gives_its_lists_through_mlflow_and_is_not_trained_again(site, spark):
    summary = site.night(WARM_NIGHT)
    assert (summary["train"]["trained"], summary["promote"]["serving"]["version"]) == (False, "3")
    mlflow.set_tracking_uri(site.registry.uri)
    history = pd.read_parquet(site.folder / f"store/runs/{summary['run_id']}/prepared/history")
    model = mlflow.pyfunc.load_model("models:/nextpoi@champion")
    lists = model.predict(history, {"as_of": WARM_NIGHT})
    pd.testing.assert_frame_equal(lists, site.published(), rtol=1e-4)


def test_a_further_night_goes_on_from_the_warm_champion(site, spark, release):
    before, scored = site.published(), len(read_scorecard(site.store))
    summary = site.night(NEXT_NIGHT)
    assert (summary["train"]["continued_from"], summary["train"]["version"]) == ("3", "4")
    assert summary["promote"]["serving"]["version"] == "4"
    served = {name: table["served_by"] for name, table in summary["recommend"]["tables"].items()}
    moves = "baseline" if release == FORMAT_3 else "model"  # It had no move ranker.
    assert [served[name] for name in ("next", "after", "after_area")] == ["model", moves, moves]
    pd.testing.assert_frame_equal(site.in_catalog(table="after"), site.published("after"))
    assert site.published("after")["by_hour"].isna().all()  # No earlier ranker knows the hours.
    assert ("model" in set(site.published("after")["source"])) == (moves == "model")
    assert len(read_scorecard(site.store)) > scored
    pd.testing.assert_frame_equal(site.in_catalog(), site.published())
    pd.testing.assert_frame_equal(site.in_catalog("night-2024-05-27"), before)


def test_a_rollback_restores_a_model_only_if_it_is_from_after_the_erasure(site):
    site("rollback")
    assert latest(site.store.published.url).manifest["run_id"] == site.stored("full")["run_id"]
    assert site.registry.champion().number == "2"
    pd.testing.assert_frame_equal(site.in_catalog(), site.published())
    site("rollback")
    assert site.registry.champion() is None
    assert "user-00003" not in set(site.in_catalog()["user_id"])


def test_the_forgotten_user_stays_out_and_another_can_be_forgotten(site):
    rows = pd.read_csv(site.folder / "landing/city.csv").query("user_id == 'user-00003'")
    rows.to_csv(site.folder / "again.csv", index=False)
    assert site("ingest", f"--input={site.folder}/again.csv", "--json")["read"] == 0 < len(rows)
    assert site("forget", "user-00007", "--json")["found"] == 1
    assert (
        files_with(["user-00003", "user-00007"], site.folder / "store", site.store.published.path)
        == []
    )
    (left,) = pd.read_parquet(site.folder / "store/raw/rejected")["text"]
    assert "user-00008" in left
    pd.testing.assert_frame_equal(site.in_catalog(), site.published())


def test_a_sensitive_category_among_several_in_the_stored_text_now_counts(site, release):
    clinic = site.stored("clinic")
    assert (clinic in set(site.published("popular")["poi_id"])) == (release == FORMAT_3)
    site("rollback")
    for table in ("popular", "similar"):
        assert not site.published(table).isin([clinic]).any(axis=None)
    visitors = pd.read_csv(site.folder / "landing/city.csv").query("poi_id == @clinic")["user_id"]
    shown = pd.concat(map(site.published, ["next", "discover"])).query("poi_id == @clinic")
    assert set() < set(shown["user_id"]) <= set(visitors)


def test_a_wrecked_warm_start_from_its_champion_is_rejected(site, spark):
    promoted = site.night(NEXT_NIGHT, "--set=train.learning_rate=40")["promote"]
    assert (promoted["decision"], promoted["serving"]["version"]) == ("rejected", "3")
    measured = [each for each in promoted["figures"] if each["describes"] == "version 3"]
    assert measured[0]["ratio"] > 0.8
