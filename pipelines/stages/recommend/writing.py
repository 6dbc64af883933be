"""Writing all of a night's files: those by user in groups, and those by place or area."""

from collections.abc import Callable
from functools import partial
from math import ceil

import numpy as np
import pandas as pd
import pyarrow as pa

from pipelines.scoring.audience import audience_table, best_of
from pipelines.scoring.for_anyone import SimilarPlaces
from pipelines.spark.executors import map_on_spark
from pipelines.stages.recommend.job import (
    FileWriter,
    ScoringJob,
    Written,
    in_threads,
    score_on_spark,
)
from pipelines.store.prepared import read_group


def write_all(job: ScoringJob, users: int) -> list[Written]:
    """Write the files of each group of users in order, and those of the tables by place."""
    rules = job.settings.recommend
    size = rules.users_per_file
    groups = [range(begin, begin + size) for begin in range(0, users, size)]
    in_parallel = partial(map_on_spark, job.settings) if rules.on_spark else in_threads
    files = _place_files(job)
    if rules.on_spark:
        written = score_on_spark(job, len(groups)) + (in_parallel(files) if files else [])
    else:
        # The files by place keep the other cores busy while a group's users are scored.
        written = []
        share = ceil(len(files) / len(groups))
        for at, group in enumerate(groups):
            theirs = job.writers(read_group(job.run.prepared, group))
            written += in_threads(theirs + files[at * share : (at + 1) * share])
    if "audience" in rules.tables:
        rows_of = partial(_audience_of, job, _merged_audience(job, len(groups)))
        places = SimilarPlaces(job.scorer.catalogue.for_table("audience")).places
        written += in_parallel(_files(job, "audience", places, rows_of))
    return written


def _place_files(job: ScoringJob) -> list[FileWriter]:
    """What writes each file of the tables by place or area that need no user's lists."""
    named = job.settings.recommend.tables
    similar = SimilarPlaces(job.scorer.catalogue.for_table("similar"))
    moves = job.scorer.move_lists()
    files = []
    if "similar" in named:
        files += _files(job, "similar", similar.places, similar.table)
    if "after_place" in named:
        files += _files(job, "after_place", moves.places, moves.after_place)
    if "after_area" in named:
        files += _files(job, "after_area", moves.areas, moves.after_area)
    return files


def _files(
    job: ScoringJob, name: str, places: np.ndarray, rows_of: Callable[[np.ndarray], pa.Table]
) -> list[FileWriter]:
    """What writes each file of a table, given the places or areas that have a list, in order."""
    size = job.settings.recommend.users_per_file
    pieces = np.split(places, range(size, len(places), size))
    return [
        partial(job.write_rows, name, rows_of, some, number) for number, some in enumerate(pieces)
    ]


def _audience_of(job: ScoringJob, audience: pd.DataFrame, place: np.ndarray) -> pa.Table:
    return audience_table(audience[audience["poi_index"].isin(place)], job.scorer.catalogue.places)


def _merged_audience(job: ScoringJob, groups: int) -> pd.DataFrame:
    merged: list[pd.DataFrame] = []
    k = job.settings.recommend.for_table("audience").k
    for file in map(job.audience_file, range(groups)):
        with file.reading() as path:
            merged = [best_of([*merged, pd.read_parquet(path)], k)]
        file.delete()
    return merged[0]
