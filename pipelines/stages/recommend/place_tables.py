"""Writing the tables that have a list for each place, once all groups of users are scored."""

import pandas as pd

from pipelines.scoring.audience import audience_table, best_of
from pipelines.scoring.similar import SimilarPlaces
from pipelines.stages.recommend.job import ScoringJob, Written
from pipelines.stages.recommend.threads import in_threads


def write_place_tables(job: ScoringJob, groups: int) -> list[Written]:
    """Check and write the tables by place, with `recommend.users_per_file` places a file."""
    return _write_similar_and_audience(job, groups) + _write_after_place(job)


def _write_after_place(job: ScoringJob) -> list[Written]:
    moves, rules = job.scorer.move_lists(), job.settings.recommend
    if "after_place" not in rules.tables:
        return []
    begins = range(0, max(len(moves.places), 1), rules.users_per_file)

    def write(number: int) -> Written:
        place = moves.places[begins[number] :][: rules.users_per_file]
        return job.write({"after_place": moves.after_place(place)}, number, moves.context)

    return in_threads(write, len(begins))


def _write_similar_and_audience(job: ScoringJob, groups: int) -> list[Written]:
    context, rules = job.scorer.context, job.settings.recommend
    similar = SimilarPlaces(context)
    audience = _merged_audience(job, groups) if "audience" in rules.tables else None
    begins = range(0, max(len(similar.places), 1), rules.users_per_file)

    def write(number: int) -> Written:
        place, tables = similar.places[begins[number] :][: rules.users_per_file], {}
        if "similar" in rules.tables:
            tables["similar"] = similar.table(place)
        if audience is not None:
            tables["audience"] = audience_table(
                audience[audience["poi_index"].isin(place)], context
            )
        return job.write(tables, number, context)

    return in_threads(write, len(begins))


def _merged_audience(job: ScoringJob, groups: int) -> pd.DataFrame:
    merged: list[pd.DataFrame] = []
    for file in map(job.audience_file, range(groups)):
        with file.reading() as path:
            merged = [best_of([*merged, pd.read_parquet(path)], job.settings.recommend.k)]
        file.delete()
    return merged[0]
