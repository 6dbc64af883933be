import re
import tomllib

import pandas as pd
import pytest

from expectations.suites import SuiteError, load_suites, run_suite
from tests.browser import chromium, needs_chromium

pytestmark = pytest.mark.stack
VALUES = {"min_user_checkins": 10, "min_poi_checkins": 10, "k": 2}


def outcome(suite, frame, own=""):
    results, page = run_suite(suite, load_suites(tomllib.loads(own), VALUES)[suite], frame)
    return {result.name: result for result in results}, page


def unbroken(results):
    return [name for name, result in results.items() if result.status != "failed"]


def test_every_raw_check_can_fail(spark):
    frame = spark.sql(
        "select string(null) user_id, string(null) poi_id, timestamp(null) timestamp, "
        "91d latitude, 181d longitude"
    )
    assert unbroken(outcome("raw", frame)[0]) == ["The store holds rows"]
    assert outcome("raw", frame.limit(0))[0]["The store holds rows"].blocks


def test_every_prepared_check_can_fail(spark):
    from pipelines.stages.validate.stage import with_evidence

    frame = spark.sql("""
        select 'u' user_id, 'p' poi_id, timestamp_seconds(second) timestamp, double(null) latitude,
            0 user_index, int(null) poi_index, -1d gap_hours, 30000d distance_km, part
        from values (9, 'train'), (9, 'train'), (5, 'test') rows(second, part)
    """)
    results, _ = outcome("prepared", with_evidence(frame))
    assert unbroken(results) == ["Check-ins are left after the filter"]
    repeated = results["No check-in is repeated"]
    assert repeated.observed == "the most copies of one check-in are 2"


def test_every_profile_check_can_fail_and_only_warns(caplog):
    columns = [check.expectation.column for check in load_suites({}, VALUES)["profile"]]
    figures = {"size_ratio": 0.5, "burst_share": 0.0486, "bot_users": 12.0, "too_fast_users": 1.0}
    results, _ = outcome("profile", pd.DataFrame([dict.fromkeys(columns, 99.0) | figures]))
    assert not unbroken(results)
    observed = {result.observed for result in results.values()}
    assert not [text for text in observed if "_" in text or text.startswith("found")]
    assert all(result.effect and result.advice for result in results.values())
    assert results["At most 1% of check-ins come in bursts"].observed.startswith(
        "12 users look like bots, and 4.9% of all check-ins"
    )
    assert "data docs rendering" not in caplog.text
    assert not any(result.blocks for result in results.values())
    results, _ = outcome("profile", pd.DataFrame([dict.fromkeys(columns)], dtype=float))
    assert {result.status for result in results.values()} == {"skipped"}


OWN = """
[[raw]]
name = "Only cafés"
type = "expect_column_values_to_be_in_set"
column = "category"
value_set = ["Café"]
severity = "warning"

[[raw]]
name = "A crash"
type = "expect_column_values_to_not_be_null"
column = "absent"
severity = "warning"

[[raw]]
name = "Latitudes lie within 90°"
min_value = 50

[[raw]]
name = "Longitudes lie within 180°"
column = "latitude"

[[raw]]
name = "Every row has a time"
says = "{unknown}"
"""


def test_a_users_file_adds_and_changes_checks_and_data_stays_text():
    row = {"user_id": "u", "poi_id": "p", "timestamp": 1, "latitude": 1.0, "longitude": 1.0}
    results, page = outcome(
        "raw", pd.DataFrame([{**row, "category": "<b onclick=x>=1+1</b>"}]), OWN
    )
    assert (results["Only cafés"].status, results["Only cafés"].blocks) == ("failed", False)
    assert (results["A crash"].status, results["A crash"].blocks) == ("crashed", True)
    assert results["Latitudes lie within 90°"].blocks
    assert [results[name].observed for name in list(results)[3:6]] == [
        "0 of 1 rows break it",
        "1 of 1 rows have a latitude outside 50° to 90°",
        "0 of 1 rows break it",
    ]
    assert "&lt;b onclick=x&gt;" in page
    assert not re.search(r"<b onclick|<script|(src|href)=.http", page)


@needs_chromium
def test_a_browser_shows_the_failed_check_and_what_was_observed():
    row = {"user_id": "u", "poi_id": "p", "timestamp": 1, "latitude": 1.0, "longitude": 1.0}
    _, html = outcome("raw", pd.DataFrame([row, row | {"latitude": 91.5}]))
    with chromium() as browser:
        page = browser.new_page()
        page.set_content(html)
        visible = page.inner_text("body")
        failed = page.locator("tr:has(.fa-times)").first
        assert failed.locator(".fa-times").is_visible()
    assert all(text in visible for text in ("less than or equal to 90.0", "91.5", "50% unexpected"))


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ("[[rows]]\nname = 'a'", r"\[\[raw\]\]"),
        ("[[raw]]\nname = 'The store holds row'", "The store holds rows"),
        ("[[raw]]\ntype = 'expect_magic'", "expect_magic"),
        ("[[raw]]\ntype = 'expect_column_to_exist'\ncolum = 'a'", "colum"),
        ("[[raw]]\nname = 'The store holds rows'\nseverity = 'fatal'", "blocking"),
    ],
)
def test_a_wrong_file_is_explained(own, words):
    with pytest.raises(SuiteError, match=words):
        load_suites(tomllib.loads(own), VALUES)


@pytest.mark.parametrize(
    "rule",
    [
        'type = "expect_column_values_to_be_in_set"\ncolumn = "kind"\nvalue_set = ["a"]\n'
        'row_condition = "size < 2"\ncondition_parser = "pandas"',
        'type = "expect_table_column_count_to_equal"\nvalue = 3',
        'type = "expect_compound_columns_to_be_unique"\ncolumn_list = ["kind", "size"]',
    ],
)
def test_a_check_on_pandas_has_every_column_that_it_reads(rule):
    own = tomllib.loads(f'[[recommendations]]\nname = "Own"\n{rule}')
    checks = [c for c in load_suites(own, VALUES)["recommendations"] if c.name == "Own"]
    frame = pd.DataFrame({"kind": ["a", "b"], "size": [1, 2], "other": 0})
    (result,), _ = run_suite("recommendations", checks, frame)
    assert result.status == "passed", result.observed
