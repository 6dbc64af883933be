"""With `on_spark`, the task itself neither counts nor makes a table by place."""

import os
from functools import partial

import numpy as np
import pytest

from models.features.place_statistics import count_places
from models.features.tally import Tally
from pipelines.io import locate
from pipelines.runner import run_stage
from pipelines.spark.executors import map_on_spark, sum_on_spark
from pipelines.store.prepared import read_shards
from tests.made import assert_same_lists, copy_of, read_frame, settings_for


@pytest.mark.slow
def test_the_executors_count_and_make_the_tables_by_place(night, tmp_path, monkeypatch):
    def refuse(*_):
        raise AssertionError("The task has done this itself.")

    monkeypatch.setattr("pipelines.store.prepared.SHARD_ROWS", 1000)
    assert len(read_shards(night.prepared)) > 1
    here, there = copy_of(night, "here"), copy_of(night, "there")
    run_stage("recommend", settings_for(tmp_path), here)

    monkeypatch.setattr(Tally, "of", refuse)
    for maker in ("for_anyone", "lists"):  # Every table's rows have these columns.
        monkeypatch.setattr(f"pipelines.scoring.{maker}.place_columns", refuse)
    summary = run_stage("recommend", settings_for(tmp_path, {"recommend.on_spark": True}), there)
    assert {"similar", "after_place", "after_area"} < set(summary["tables"])
    for name in summary["tables"]:
        tables = (read_frame(run.folder / "tables" / name) for run in (here, there))
        assert_same_lists(*tables)


@pytest.mark.slow
def test_the_executors_count_for_training(night, tmp_path, monkeypatch):
    monkeypatch.setattr("pipelines.store.prepared.SHARD_ROWS", 1000)
    monkeypatch.setattr(Tally, "of", None)  # The task cannot count by itself.
    on_spark = {"train.on_spark": True}
    assert not run_stage("train", settings_for(tmp_path, on_spark), night)["trained"]
    summary = run_stage("train", settings_for(tmp_path, on_spark | {"train.seed": 1}), night)
    assert summary["trained"] and summary["tables"]["next"]["cases"]


def test_the_executors_sums_are_those_of_one_machine(spark, night, tmp_path, monkeypatch):
    monkeypatch.setattr("pipelines.store.prepared.SHARD_ROWS", 1000)
    shards, count = read_shards(night.prepared), partial(count_places, cutoffs=None)
    assert len(shards) > 1
    theirs = sum_on_spark(settings_for(tmp_path), shards, count)
    np.testing.assert_equal(*([vars(p) for p in each] for each in (theirs, shards.summed(count))))


def write_into(bucket, number):
    (locate(bucket) / str(number)).write_bytes(b"")
    return os.environ["AWS_ENDPOINT_URL"]


def test_executors_reach_a_server_that_their_own_variables_do_not_name(spark, tmp_path, bucket):
    works = [partial(write_into, bucket, number) for number in range(2)]
    theirs = map_on_spark(settings_for(tmp_path, {"publish": bucket}), works)
    assert os.environ["AWS_ENDPOINT_URL"] not in theirs
    assert [entry.path for entry in locate(bucket).files()] == ["0", "1"]
