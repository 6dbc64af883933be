import json
import re

import pytest

from pipelines.errors import UserError
from pipelines.reader import latest
from pipelines.store.erasures import record_erasures
from pipelines.tasks.actions import DagRun
from pipelines.tasks.pages import serve
from tests.made import read_frame


def get(night, page="lookup.json", **query):
    answer = serve(DagRun(night.id, {"store": night.store.root.url}), page, query)
    return json.loads(answer["content"]) if page == "lookup.json" else answer


def test_any_user_or_place_is_found_with_its_published_lists(night):
    published, history = latest(night.store.published.url), read_frame(night.prepared / "history")
    assert get(night, find="user-00007")[0]["user_id"] == "user-00007"
    user = get(night, user="user-00007")
    theirs = history.query("user_id == 'user-00007'").sort_values("position", ascending=False)
    assert [row["name"] for row in user["history"]] == theirs["name"].tolist()
    assert user["lists"]["next"] == published.read("next", "user-00007").to_pylist()

    place = user["lists"]["discover"][0]
    assert place["name"] in [match["name"] for match in get(night, find=place["name"].upper())]
    similar = published.read("similar", poi_id=place["poi_id"]).to_pylist()
    after_place = published.read("after_place", from_poi_id=place["poi_id"]).to_pylist()
    lists = get(night, place=place["poi_id"])["lists"]
    assert lists == {"similar": similar, "after_place": after_place}
    for after in (user["after"], get(night, user="user-00007", at=place["poi_id"])):
        assert after["rows"] == published.after("user-00007", after["at"]["poi_id"]).to_pylist()
    assert after["at"]["name"] == place["name"] and after["rows"]
    east, north = place["longitude"] - 360, place["latitude"]
    around = get(night, box=f"{east - 1e-6},{north - 1e-6},{east + 1e-6},{north + 1e-6}")
    assert [each["poi_id"] for each in around] == [place["poi_id"]]
    assert get(night, find=".*") == get(night, find="%") == []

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
