"""Every list in the settings is written in the same two ways."""

import json
import re
from datetime import UTC, datetime
from operator import attrgetter

import pytest

from pipelines.config.loading import fields, load_settings, variable_of
from pipelines.config.tables import SPECS
from pipelines.errors import UserError

ITEMS = {
    "input": ["a.csv", "/dumps/New York"],
    "ingest.only": ["event=visit", "status=paid, in full"],
    "spark.options": ["spark.jars=a.jar,b.jar", "spark.ui.enabled=false"],
    "model.closed_gates": ["T1", "D2"],
    "recommend.tables": ["next", "popular"],
    "recommend.categories": ["Coffee Shop", "Bar"],
    "recommend.exclude_categories": ["Coffee Shop", "Bar"],
    "recommend.sensitive_categories": ["Home (private)", "Gym"],
    "recommend.also_sensitive": ["Casino", "Gym"],
    **{
        f"recommend.per_table.{table}.{key}": ["Coffee Shop", "Bar"]
        for table in SPECS
        for key in ("categories", "exclude_categories")
    },
    "airflow.form_folders": ["/sandbox", "s3://lake/trials"],
    "notify.urls": ["mailto://me@example.org?to=a@example.org,b@example.org", "json://localhost"],
    "study.datasets": ["a=/dumps/x,y.csv", "b=z.csv"],
    "study.experiments": ["models", "gates"],
    "study.models": ["gru", "rnn"],
    "study.rates": [0.1, 0.2],
    "backtest.nights": [datetime(2024, 5, day, 3, tzinfo=UTC) for day in (1, 8)],
}


def read(key, text):
    found = attrgetter(key)(load_settings(overrides={key: text} if text is not None else None))
    return [each.get_secret_value() if key == "notify.urls" else each for each in found]


def test_every_list_is_tried_here():
    assert set(ITEMS) == {
        key for key, f in fields() if re.search(r"list\[|tuple\[", str(f.annotation))
    }


@pytest.mark.parametrize(("key", "items"), ITEMS.items())
def test_a_list_takes_commas_json_or_one_item(key, items, monkeypatch):
    assert read(key, ",".join(map(str, items))) == items
    assert read(key, ", ".join(map(str, items))) == items
    assert read(key, json.dumps(items, default=str, indent=1)) == items
    assert read(key, str(items[0])) == items[:1]
    monkeypatch.setenv(variable_of(key), ",".join(map(str, items)))
    assert read(key, None) == items


@pytest.mark.parametrize("text", ["[Home,Gym]", "['Home', 'Gym']", '["Home", "Gym"'])
def test_what_only_looks_like_json_is_refused(text):
    with pytest.raises(UserError, match=r"recommend\.sensitive_categories: write a list as a,b"):
        read("recommend.sensitive_categories", text)


def test_what_worked_as_a_single_item_still_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Paris, Texas").mkdir()
    (tmp_path / "Paris, Texas/may.csv").touch()
    (tmp_path / "[old]").mkdir()
    for path in ("Paris, Texas", "Paris, Texas/*.csv", "[old]", "[ab].csv", "s3://bucket/a,b"):
        assert read("input", path) == [path]
    assert read("input", "s3://bucket/a,s3://bucket/b") == ["s3://bucket/a", "s3://bucket/b"]
    assert read("recommend.tables", "next popular") == ["next", "popular"]
    assert read("recommend.sensitive_categories", "[]") == read("recommend.categories", "") == []
