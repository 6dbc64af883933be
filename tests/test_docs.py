"""The manual against the product."""

import re
import tomllib

import duckdb
import numpy as np
import pandas as pd
import psycopg2
import pytest
from psycopg2.extras import execute_values

from models.data.geography import geohash
from pipelines.config.loading import fields
from pipelines.reader import latest
from pipelines.runner import run_stage
from pipelines.store.move_lookup import KEYS
from tests.made import ROOT, another_night, read_frame, settings_for

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def test_the_settings_page_has_every_setting_as_it_is():
    rows = re.findall(
        r"^\| `([\w.]+)` \| `?(.*?)`? \| (.*) \|$", (ROOT / "docs/settings.md").read_text(), re.M
    )

    def shown(value):
        if isinstance(value, list | tuple):
            return ",".join(map(str, value[:6])) + ",…" * (len(value) > 6)
        return "" if value is None else str(value).lower()

    wanted = [
        (key, shown(f.default), f.description)
        for key, f in fields()
        if not re.search("poi_columns|per_table", key)
    ]
    assert rows == wanted


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_way_to_read_the_tables_gives_the_same_rows(night, spark):
    where, ways = night.store.published.url, snippets("tables.md", "python")
    assert len(ways) == 4
    for snippet in ways:
        exec(snippet, names := {"where": where, "spark": spark})
        pd.testing.assert_frame_equal(names["rows"], latest(where).read().to_pandas())


def in_duckdb(tables, query, request):
    database = duckdb.connect()
    for name, rows in tables.items():
        database.register(name, rows)
    return lambda given: database.execute(query, given).fetchall()


def in_postgresql(tables, query, request):
    database = psycopg2.connect(request.getfixturevalue("postgresql"))
    request.addfinalizer(database.close)
    cursor = database.cursor()
    types = {"string": "text", "int32": "integer", "double": "float8"}
    for name, rows in tables.items():
        columns = (f"{each.name} {types.get(str(each.type), 'real[]')}" for each in rows.schema)
        cursor.execute(f"create table {name} ({', '.join(columns)})")
        values = [tuple(row.values()) for row in rows.to_pylist()]
        execute_values(cursor, f"insert into {name} values %s", values)

    def ask(given):
        cursor.execute(re.sub(r"\$(\w+)", r"%(\1)s", query), given)
        return cursor.fetchall()

    return ask


@pytest.mark.parametrize("engine", [in_duckdb, in_postgresql])
def test_the_lookup_in_sql_gives_what_the_reader_gives(night, tmp_path, engine, request):
    best = latest(night.store.published.url).read("after_place").to_pandas().query("rank == 1")
    pairs = best[["poi_id"]].merge(
        pd.DataFrame({"user_id": ["user-00007", "someone new"]}), "cross"
    )
    pairs.to_csv(tmp_path / "dismissed.csv", index=False)
    settings = settings_for(tmp_path, {"recommend.dismissed": str(tmp_path / "dismissed.csv")})
    for stage in ("recommend", "publish"):
        run_stage(stage, settings, night)
    published = latest(night.store.published.url)
    tables = {name: published.read(name) for name in KEYS}
    ask = engine(tables, *snippets("tables.md", "sql"), request)
    own = set(published.read("after", "user-00007")["from_poi_id"].drop_null().to_pylist())
    others = set(tables["after_place"]["from_poi_id"].to_pylist()) - own
    places = min(own), *sorted(others)[:5], *["nowhere"] * 4
    spots = best[["latitude", "longitude"]].to_numpy()[:10] + np.geomspace(1e-5, 0.2, 10)[:, None]
    for user in ("user-00007", "someone new"):
        for place, where, hour in zip(places, spots[::-1].tolist(), range(1, 24, 2), strict=False):
            given = dict(zip(("latitude", "longitude"), where, strict=True))
            given |= {"geohash": geohash(*np.transpose([where]), 7)[0], "hour": hour}
            given |= published.manifest["tables"]["after"]["near"]
            found = ask({"user": user, "place": place, **given})
            wanted = published.after(user, place, when=f"2024-05-20T{hour:02}:59Z", where=where)
            assert dict(found) == pytest.approx(
                dict(wanted.to_pandas()[["poi_id", "score"]].values)
            )
            assert [score for _, score in found] == pytest.approx(wanted["score"].to_pylist())
            nothing_known = dict.fromkeys(given) | {"user": user, "place": place}
            assert len(ask(nothing_known)) == len(published.after(user, place))


def test_the_iceberg_example_reads_a_night_that_was_published_without_the_catalog(night, tmp_path):
    uri = f"sqlite:///{tmp_path}/catalog.db"
    run_stage(
        "publish", settings_for(tmp_path, {"iceberg.uri": uri}), another_night(night, 1, ["next"])
    )
    exec(*snippets("iceberg.md", "python"), names := {"uri": uri})
    assert set(names["tonight"]["score"]) == {1}
    assert names["then"].to_pandas().equals(read_frame(night.folder / "tables/next"))


@pytest.mark.stack
def test_the_example_of_own_checks_loads():
    from expectations.suites import load_suites

    own = tomllib.loads(*snippets("quality.md", "toml"))
    suites = load_suites(own, {"min_user_checkins": 1, "min_poi_checkins": 1, "k": 1})
    assert (suites["raw"][-1].severity, suites["profile"][0].severity) == ("warning", "blocking")
