import json
import re

import pytest

from pipelines.errors import UserError
from pipelines.reader import latest
from pipelines.runner import run_stage
from pipelines.store.erasures import record_erasures
from pipelines.tasks.form import DagRun
from pipelines.tasks.pages import serve
from tests.made import HEADER, START, read_frame, settings_for


@pytest.fixture(autouse=True)
def deployment(tmp_path, monkeypatch):
    monkeypatch.setenv("NEXTPOI_STORE", str(tmp_path / "store"))


def get(night, page="lookup.json", **query):
    answer = serve(DagRun(night.id, {}), "nextpoi_nightly", page, query, sees_people=True)
    return json.loads(answer["content"]) if page == "lookup.json" else answer


def test_any_user_or_place_is_found_with_its_published_lists(night):
    published, history = latest(night.store.published.url), read_frame(night.prepared / "history")
    assert get(night, find="user-00007")["matches"][0]["user_id"] == "user-00007"
    user = get(night, user="user-00007")
    theirs = history.query("user_id == 'user-00007'").sort_values("position", ascending=False)
    assert [row["name"] for row in user["history"]] == theirs["name"].tolist()
    assert user["lists"]["next"] == published.read("next", "user-00007").to_pylist()

    place = user["lists"]["discover"][0]
    matches = get(night, find=place["name"].upper())["matches"]
    assert place["name"] in [match["name"] for match in matches]
    similar = published.read("similar", poi_id=place["poi_id"]).to_pylist()
    after_place = published.read("after_place", from_poi_id=place["poi_id"]).to_pylist()
    lists = get(night, place=place["poi_id"])["lists"]
    assert lists == {"similar": similar, "after_place": after_place}
    for after in (
        user["after"],
        get(night, user="user-00007", at=place["poi_id"], when="2024-05-20T12:00Z"),
    ):
        at = after["at"]
        known = {"when": after["when"], "where": (at["latitude"], at["longitude"])}
        assert after["rows"] == published.after("user-00007", at["poi_id"], **known).to_pylist()
    assert after["at"]["name"] == place["name"] and after["rows"]
    east, north = place["longitude"] - 360, place["latitude"]
    around = get(night, box=f"{east - 1e-6},{north - 1e-6},{east + 1e-6},{north + 1e-6}")
    assert [each["poi_id"] for each in around] == [place["poi_id"]]
    assert get(night, find=".*")["total"] == get(night, find="%")["total"] == 0

    record_erasures(night.store.root, ["user-00007"])
    with pytest.raises(UserError, match="no user 'user-00007'"):
        get(night, user="user-00007")
    with pytest.raises(UserError, match="no user 'user-00007'"):
        get(night, user="user-00007", at=place["poi_id"])


def test_the_page_may_reach_no_other_host_than_the_tile_server(night, monkeypatch):
    def hosts():
        policy = get(night, "recommendations.html")["headers"]["Content-Security-Policy"]
        return re.findall(r"\S+://[^\s;]+", policy)

    assert hosts() == []
    assert "script" not in get(night, "quality.html")["headers"]["Content-Security-Policy"]
    monkeypatch.setenv("NEXTPOI_AIRFLOW__MAP_TILES", "https://{s}.tiles.example/{z}/{x}/{y}.png")
    assert hosts() == ["https://*.tiles.example"]


def test_without_the_right_to_see_people_the_pages_have_only_totals(night, tmp_path):
    def seen(page, dag_id="nextpoi_nightly"):
        return serve(DagRun(night.id, {}), dag_id, page, {"user": "user-00007"}, sees_people=False)

    assert "Sample users" in (night.folder.path / "recommendations.html").read_text()
    page = seen("recommendations.html")["content"]
    assert "The gate" in page and "user-0" not in page and "<script" not in page
    assert [seen(each)["status_code"] for each in ("lookup.json", "data_docs/raw.html")] == [
        403
    ] * 2
    with pytest.raises(UserError, match="no such page"):
        seen("quality.json", "nextpoi_backtest")

    rows = f"user-00007,p,never,1,1\nuser-00007's,p,{START},999,1\n"
    for number, line in enumerate(rows.splitlines()):
        (tmp_path / f"landing/bad-{number}.csv").write_text(HEADER + line)
    with pytest.raises(UserError, match="user-00007"):
        run_stage("ingest", settings_for(tmp_path), night)
    run_stage("report", settings_for(tmp_path), night)
    for name in ("quality.html", "quality.json"):
        assert "user-00007" in get(night, name)["content"]
        assert "user-0" not in seen(name)["content"] and "was refused" in seen(name)["content"]
