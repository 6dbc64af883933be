"""A whole night on the barest export: dates with no time of day, and no coordinates."""

import html
import re
from typing import get_args

import pandas as pd
import pytest

from pipelines.config.tables import TableName
from pipelines.io import locate
from pipelines.reader import latest
from pipelines.reading.side_files import read_ids
from pipelines.runner import run_all
from tests.made import SMALL_CITY, read_frame, settings_for

CLOSED = '<script>Joe\'s, "Bar"'


@pytest.fixture(scope="module")
def run(spark, tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("bare"), SMALL_CITY.table().to_pandas()
    is_early = rows["timestamp"] < rows["timestamp"].min() + pd.Timedelta(days=25)
    rows = pd.concat([rows, rows[is_early][::10].assign(poi_id=CLOSED, category="Bar")])
    rows["timestamp"] = rows["timestamp"].dt.strftime("%F")
    (folder / "landing").mkdir()
    rows.drop(columns=["latitude", "longitude"]).to_csv(folder / "landing/dump.csv", index=False)
    changes = {
        "ingest.allow_no_coordinates": True,
        "ingest.timezone": "Asia/Tokyo",
        "recommend.tables": list(get_args(TableName)),
    }
    return run_all(settings_for(folder, changes))


def test_every_table_is_published_and_no_check_fails(run):
    night = latest(run.store.published.url)
    for name in get_args(TableName):
        rows = night.read(name).to_pandas()
        assert rows.empty == (name == "after_area")
        assert rows[["latitude", "distance_km"]].isna().all(axis=None), name
        assert not rows["reason"].str.contains("nearby|usually|next").any(), name
    checks = run.summary["validate"]["checks"] + run.summary["recommend"]["checks"]
    assert {check["status"] for check in checks} == {"passed", "skipped"}
    assert set(read_frame(run.prepared / "history")["utc_offset_seconds"]) == {9 * 3600}


def test_by_time_says_that_it_rests_on_no_clock(run):
    note = latest(run.store.published.url).manifest["tables"]["by_time"]["note"]
    assert "no time of day" in note
    page = (run.folder / "recommendations.html").path.read_text()
    assert note in page.replace("<code>", "`").replace("</code>", "`")


def test_the_page_has_the_dormant_places_ready_to_paste(run, tmp_path):
    page = (run.folder / "recommendations.html").path.read_text()
    (pasted,) = re.findall("<pre>(.*?)</pre>", page, re.S)
    (tmp_path / "closed.txt").write_text(html.unescape(pasted))
    assert read_ids(locate(tmp_path / "closed.txt"), "poi_id", "closed") == [CLOSED]
    assert "<script>" not in page
