"""Writing the tables that have a list for each place, once all groups of users are scored."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import ceil

import numpy as np
import pandas as pd
import pyarrow as pa

from pipelines.scoring.audience import audience_table, best_of
from pipelines.scoring.similar import SimilarPlaces
from pipelines.stages.recommend.job import ScoringJob, Written
from pipelines.stages.recommend.on_spark import map_on_spark
from pipelines.stages.recommend.threads import in_threads


@dataclass(frozen=True)
class PlaceTable:
    """A table by place. It can be sent to a Spark executor.

    Attributes:
        places: The places that have a list, in the order of the rows.
        rows_of: Makes the rows of some of them.
    """

    name: str
    places: np.ndarray
    rows_of: Callable[[np.ndarray], pa.Table]


def write_place_tables(job: ScoringJob, groups: int) -> list[Written]:
    """Check and write the tables by place, with `recommend.users_per_file` places a file."""
    rules, context = job.settings.recommend, job.scorer.context
    similar, moves = SimilarPlaces(context), job.scorer.move_lists()
    tables = []
    if "similar" in rules.tables:
        tables.append(PlaceTable("similar", similar.places, similar.table))
    if "audience" in rules.tables:
        rows_of = partial(_audience_of, job, _merged_audience(job, groups))
        tables.append(PlaceTable("audience", similar.places, rows_of))
    if "after_place" in rules.tables:
        tables.append(PlaceTable("after_place", moves.places, moves.after_place))

    files = [
        (table, number)
        for table in tables
        for number in range(max(1, ceil(len(table.places) / rules.users_per_file)))
    ]
    if not files:
        return []
    write = partial(_write_file, job, files)
    if rules.on_spark:
        return map_on_spark(job.settings, write, len(files))
    return in_threads(write, len(files))


def _write_file(job: ScoringJob, files: list[tuple[PlaceTable, int]], at: int) -> Written:
    table, number = files[at]
    size = job.settings.recommend.users_per_file
    rows = table.rows_of(table.places[number * size : (number + 1) * size])
    return job.write({table.name: rows}, number, job.scorer.context)


def _audience_of(job: ScoringJob, audience: pd.DataFrame, place: np.ndarray) -> pa.Table:
    return audience_table(audience[audience["poi_index"].isin(place)], job.scorer.context)


def _merged_audience(job: ScoringJob, groups: int) -> pd.DataFrame:
    merged: list[pd.DataFrame] = []
    for file in map(job.audience_file, range(groups)):
        with file.reading() as path:
            merged = [best_of([*merged, pd.read_parquet(path)], job.settings.recommend.k)]
        file.delete()
    return merged[0]
