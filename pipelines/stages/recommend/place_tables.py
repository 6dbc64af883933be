"""Writing the tables that have a list for each place, or for each small area."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np
import pandas as pd
import pyarrow as pa

from pipelines.scoring.audience import audience_table, best_of
from pipelines.scoring.similar import SimilarPlaces
from pipelines.spark.executors import map_on_spark
from pipelines.stages.recommend.job import FileWriter, ScoringJob, Written
from pipelines.stages.recommend.threads import in_threads


@dataclass(frozen=True)
class PlaceTable:
    """A table by place. It can be sent to a Spark executor.

    Attributes:
        places: The places or areas that have a list, in the order of the rows.
        rows_of: Makes the rows of some of them.
    """

    name: str
    places: np.ndarray
    rows_of: Callable[[np.ndarray], pa.Table]


def place_files(job: ScoringJob) -> list[FileWriter]:
    """What writes each file of the tables by place or area that need no user's lists."""
    named = job.settings.recommend.tables
    similar = SimilarPlaces(job.scorer.catalogue.for_table("similar"))
    moves = job.scorer.move_lists()
    files = []
    if "similar" in named:
        files += _files(job, PlaceTable("similar", similar.places, similar.table))
    if "after_place" in named:
        files += _files(job, PlaceTable("after_place", moves.places, moves.after_place))
    if "after_area" in named:
        files += _files(job, PlaceTable("after_area", moves.areas, moves.after_area))
    return files


def write_audience(job: ScoringJob, groups: int) -> list[Written]:
    """Merge the candidates that the groups have left, if the table is wanted, and write it."""
    if "audience" not in job.settings.recommend.tables:
        return []
    rows_of = partial(_audience_of, job, _merged_audience(job, groups))
    places = SimilarPlaces(job.scorer.catalogue.for_table("audience")).places
    return write_files(job, _files(job, PlaceTable("audience", places, rows_of)))


def write_files(job: ScoringJob, files: list[FileWriter]) -> list[Written]:
    """Call each of these, here or on Spark."""
    on_spark = files and job.settings.recommend.on_spark
    return map_on_spark(job.settings, files) if on_spark else in_threads(files)


def _files(job: ScoringJob, table: PlaceTable) -> list[FileWriter]:
    count = max(1, ceil(len(table.places) / job.settings.recommend.users_per_file))
    return [partial(_write_file, job, table, number) for number in range(count)]


def _write_file(job: ScoringJob, table: PlaceTable, number: int) -> Written:
    size = job.settings.recommend.users_per_file
    rows = table.rows_of(table.places[number * size : (number + 1) * size])
    return job.write({table.name: rows}, number)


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
