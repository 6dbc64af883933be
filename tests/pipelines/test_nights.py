"""Whole runs, night after night."""

import json
import re
import time

import mlflow
import pandas as pd
import pytest

from pipelines.cli import main
from pipelines.errors import UserError
from pipelines.operations.forget.erase import forget
from pipelines.operations.rollback import rollback
from pipelines.reader import latest
from pipelines.runner import conclude, run_all, run_stage
from pipelines.store.registry import Registry
from pipelines.store.summaries import STAGES
from tests.made import (
    FINISHED_NIGHT,
    FIRST_NIGHT,
    HEADER,
    SECOND_NIGHT,
    copy_of,
    read_frame,
    settings_for,
)
from tests.servers import http_server

TABLES = ["next", "discover", "by_time", "popular", "similar", "after", "after_place", "after_area"]
LATER_STAGES = ("train", "promote", "recommend", "publish")


def again(night, folder, changes=None, **prepared):
    """The stages after validation, as a new run on the same check-ins."""
    run = copy_of(night, f"again-{time.time_ns()}", **prepared)
    for stage in LATER_STAGES:
        run_stage(stage, settings_for(folder, changes), run)
    return run.summary


def table(run, name="next"):
    return latest(run.store.published.url).read(name).to_pandas()


def test_a_night_publishes_seven_tables_for_everyone(night, tmp_path, capsys):
    summary, rows = night.summary, table(night)
    assert (summary["status"], summary["promote"]["decision"]) == ("succeeded", "promoted")
    assert all(summary[stage]["peak_memory_mb"] > 0 for stage in STAGES)
    assert (
        rows["user_id"].nunique() == summary["prepare"]["all_users"] > summary["prepare"]["users"]
    )
    assert all(len(table(night, name)) for name in TABLES)
    assert list(rows) == [
        "user_id",
        "rank",
        "poi_id",
        "score",
        "latitude",
        "longitude",
        "category",
        "distance_km",
        "source",
        "reason",
        "name",
    ]
    assert list(latest(night.store.published.url).manifest["tables"]) == TABLES
    named = pd.read_csv(tmp_path / "landing/city.csv").groupby("poi_id")["name"].first()
    for name in TABLES:
        found = table(night, name)
        assert found["name"].tolist() == named[found["poi_id"]].tolist()
    assert main(["show", "user-00007", "--store", night.store.root.url, "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == rows.query("user_id == 'user-00007'").to_dict(
        "records"
    )


def test_the_champion_loads_by_alias_and_gives_the_same_lists(night, tmp_path):
    registry = Registry(settings_for(tmp_path), night.store)
    mlflow.set_tracking_uri(registry.uri)
    run = mlflow.get_run(night.summary["train"]["mlflow_run"])
    assert run.info.artifact_uri.startswith(tmp_path.as_uri())  # the store was moved here
    assert run.data.metrics["test.acc_at_10"] == night.summary["train"]["test"]["acc@10"]
    assert run.data.params["data.fingerprint"] == night.summary["prepare"]["fingerprint"]
    model = mlflow.pyfunc.load_model("models:/nextpoi@champion")
    lists = model.predict(read_frame(night.prepared / "history"), {"as_of": FIRST_NIGHT})
    pd.testing.assert_frame_equal(lists, table(night))


def test_order_later_rows_and_the_hosts_zone_change_nothing(night, tmp_path, spark, monkeypatch):
    rows = pd.read_csv(tmp_path / "landing/city.csv", dtype=str)
    rows = rows[pd.to_datetime(rows["timestamp"]) < FIRST_NIGHT].sample(frac=1, random_state=0)
    (tmp_path / "other/landing").mkdir(parents=True)
    rows[:3000].to_csv(tmp_path / "other/landing/a.csv", index=False)
    rows[2000:].to_csv(tmp_path / "other/landing/b.csv", index=False)
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Asia/Tokyo")
        time.tzset()
        other = run_all(settings_for(tmp_path / "other", FINISHED_NIGHT))
    time.tzset()
    for name in TABLES:
        pd.testing.assert_frame_equal(table(other, name), table(night, name), check_exact=True)


@pytest.mark.draws
def test_a_second_night_goes_on_scores_the_first_and_can_be_rolled_back(night, tmp_path):
    first, hostile = table(night), "<script>alert(1)</script>"
    late = f"newcomer,{hostile},2024-05-30T01:00:00Z,35.7,139.7\n"
    (tmp_path / "landing/late.csv").write_text(HEADER + late * 20 + f"{hostile},p,never,1,1\n")
    settings = settings_for(tmp_path, {"as_of": SECOND_NIGHT, "train.full_every_days": 30})
    run = run_all(settings)
    summary, history = run.summary, read_frame(run.prepared / "history")
    since = history[history["timestamp"] >= FIRST_NIGHT]
    assert (summary["train"]["continued_from"], summary["train"]["full_because"]) == ("1", None)
    assert 0 < summary["train"]["test"]["cases"] <= since["kept"].sum()
    assert (run.holdout_tables.files(), len(summary["train"]["curve"])) == ([], 1)
    assert summary["validate"]["figures"]["hour_drift"] < 0.25
    assert 0.5 < summary["validate"]["figures"]["volume_ratio"] < 2
    assert table(run).query("user_id == 'newcomer'")["poi_id"].iloc[0] == hostile

    truth = since.sort_values("position").groupby("user_id").head(1)
    truth = truth[truth["user_id"].isin(first["user_id"])]
    hits = truth.merge(first, on=["user_id", "poi_id"]).query("rank <= 10")
    assert summary["recommend"]["reality"]["next"]["acc@10"] == pytest.approx(
        len(hits) / len(truth)
    )
    pages = [
        (run.folder.path / f"{name}.html").read_text() for name in ("quality", "recommendations")
    ]
    assert "&lt;script&gt;" in pages[0]
    assert "It is text in utf-8, separated by commas" in pages[0]
    assert "of the baseline on <code>next</code>" in pages[1]
    full, warm = ((each.folder / "quality.json").read_json()["funnel"][-1] for each in (night, run))
    assert full["rows"] == night.summary["prepare"]["distinct_checkins"]
    learnt = history["timestamp"] < summary["train"]["holdout"]
    assert warm["rows"] == (learnt & (history["timestamp"] >= FIRST_NIGHT)).sum()
    assert "new to version 1" in warm["step"]
    assert not any(re.search(r'<script|(src|href)="http', page) for page in pages)

    assert rollback(settings)["run_id"] == night.id
    assert table(night).equals(first)
    assert Registry(settings, run.store).champion().number == "1"
    assert (
        again(run, tmp_path, {"train.full_every_days": 30})["promote"]["serving"]["version"] == "1"
    )


def test_a_full_training_says_why_it_was_no_warm_start_and_used_no_gpu(
    night, tmp_path, monkeypatch
):
    monkeypatch.setattr("pipelines.stages.train.stage.unusable_gpu", lambda: "Its driver is old.")
    run = copy_of(night, "again", plan=None)  # as an earlier release prepared it
    trained = run_stage(
        "train", settings_for(tmp_path, {"train.seed": 1, "as_of": FIRST_NIGHT}), run
    )
    assert trained["warnings"] == ["The model was trained on the CPU. Its driver is old."]
    assert night.summary["train"]["full_because"] == "There is no champion."
    assert trained["full_because"] == "There are 0 new check-ins, and a warm start needs 30."
    assert (trained["continued_from"], trained["holdout"]) == (None, "2024-05-13T18:00:00Z")


def test_a_night_with_nothing_new_trains_nothing(night, tmp_path):
    summary = again(night, tmp_path, as_of="2024-05-21T18:00:00Z")
    assert (summary["train"]["trained"], summary["promote"]["serving"]["version"]) == (False, "1")
    assert summary["train"]["warnings"]
    assert latest(night.store.published.url).manifest["as_of"] == "2024-05-21T18:00:00Z"


@pytest.mark.parametrize(
    ("prepared", "version", "source"),
    [({}, "1", "model"), ({"opted_out_digest": "other"}, "rule", "fallback")],
    ids=["the champion serves", "unless it was trained on someone who has opted out"],
)
def test_a_rejected_model_does_not_cost_the_night(night, tmp_path, prepared, version, source):
    summary = again(night, tmp_path, {"model.name": "rnn", "train.learning_rate": 1e-9}, **prepared)
    assert (summary["promote"]["decision"], summary["promote"]["serving"]["version"]) == (
        "rejected",
        version,
    )
    assert summary["publish"]["published"]
    assert set(table(night)["source"]) == {source}


def test_a_leaking_model_is_never_trained_for_publishing(night, tmp_path):
    with pytest.raises(UserError, match="never published"):
        again(night, tmp_path, {"model.name": "st-clstm", "model.leak": True})


@pytest.mark.parametrize(
    "rows", ["", "u,p,1333476009,999,1\n"], ids=["header only", "latitude 999"]
)
def test_a_bad_dump_stops_the_run_wakes_someone_and_leaves_the_tables(night, tmp_path, rows):
    before, told = (night.store.published.path / "latest.json").read_text(), []
    (tmp_path / "landing/bad.csv").write_text(HEADER + rows)
    with http_server(lambda request: told.append(request.body()) or (200, {}, b"")) as url:
        hook = url.replace("http://", "json://me:hook-password@")
        with pytest.raises(UserError, match=r"bad\.csv was refused"):
            run_all(settings_for(tmp_path, {"notify.urls": hook}))
    message = json.loads(told[0])["message"]
    assert "bad.csv was refused" in message
    with open(message.rpartition("Report: ")[2]) as page:
        assert "The run stopped at ingest" in page.read()
    assert (night.store.published.path / "latest.json").read_text() == before
    for path in (tmp_path / "store").rglob("*.*"):
        assert path.is_dir() or not re.search(b"hook-password|testing-secret", path.read_bytes())


def test_a_teams_own_check_sees_the_text_of_a_table(night, tmp_path):
    (tmp_path / "own.toml").write_text(
        '[[recommendations]]\nname = "Ids"\ntype = "expect_column_values_to_not_be_null"\n'
        'column = "poi_id"'
    )
    settings = settings_for(tmp_path, {"quality.expectations": str(tmp_path / "own.toml")})
    checks = run_stage("recommend", settings, copy_of(night, "b"))["checks"]
    assert [check["status"] for check in checks if check["name"] == "Ids"] == ["passed"]


def test_a_table_that_fails_a_check_cannot_be_published(night, tmp_path):
    (tmp_path / "own.toml").write_text(
        '[[recommendations]]\nname = "No list is longer than k"\nmax_value = 2'
    )
    settings, run = (
        settings_for(tmp_path, {"quality.expectations": str(tmp_path / "own.toml")}),
        copy_of(night, "b"),
    )
    with pytest.raises(UserError, match=r"No list is longer than k.*, in next-0"):
        run_stage("recommend", settings, run)
    with pytest.raises(UserError, match="publish needs recommend"):
        run_stage("publish", settings, run)
    assert conclude(settings, run.id).startswith("recommend: ")
    assert (run.folder / "quality.json").read_json()["verdict"] == "failed"


def test_the_tables_are_chosen_and_the_controls_reach_them(night, tmp_path, capsys):
    before = table(night, "discover")
    dismissed = before.query("rank == 20")[["user_id", "poi_id"]]
    dismissed.to_csv(tmp_path / "dismissed.csv", index=False)
    changes = {
        "recommend.tables": "discover,audience",
        "recommend.dismissed": str(tmp_path / "dismissed.csv"),
        "recommend.rotation": 0.9,
        "recommend.users_per_file": 50,
    }
    settings, run = (
        settings_for(tmp_path, changes),
        copy_of(night, "b", as_of="2024-05-21T18:00:00Z"),
    )
    for stage in ("recommend", "publish", "report"):
        run_stage(stage, settings, run)
    assert list(latest(run.store.published.url).manifest["tables"]) == [
        "discover",
        "audience",
        "dismissed",
    ]
    after, audience = table(run, "discover"), table(run, "audience")
    assert after.merge(dismissed).empty and audience.merge(dismissed).empty
    tops = (rows.query("rank == 1")[["user_id", "poi_id"]] for rows in (before, after))
    assert len(pd.merge(*tops)) < len(dismissed) / 4

    first = audience.iloc[0]
    assert main(["show", first["poi_id"], "--table=audience", "--store", run.store.root.url]) == 0
    assert re.search(rf"{first['name']}.*\n.*\n1 +{first['user_id']}", capsys.readouterr().out)
    forget(settings_for(tmp_path, {"retention.forget_wait_seconds": 0}), [first["user_id"]])
    left = table(run, "audience")
    assert left["user_id"].tolist() == [u for u in audience["user_id"] if u != first["user_id"]]
    assert left["rank"].tolist() == (left.groupby("poi_id").cumcount() + 1).tolist()


def test_a_model_is_reused_only_under_the_same_tables_filters_and_patience(night, tmp_path):
    def trained(changes):
        run = copy_of(night, f"again-{time.time_ns()}")
        return run_stage("train", settings_for(tmp_path, changes), run)

    assert not trained({"recommend.k": 5})["trained"]
    assert trained({"recommend.tables": "next"})["trained"]
    assert trained({"train.patience": 2})["trained"]
    only_parks = trained({"recommend.categories": "Park"})
    usual = night.summary["train"]["tables"]["next"]
    for side in ("model", "baseline"):
        assert only_parks["tables"]["next"][side] < usual[side] / 2
