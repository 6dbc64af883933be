"""Scoring one group of users: from their check-ins to checked files, wherever it runs."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from expectations.validation import Result
from pipelines.config.settings import Settings
from pipelines.scoring.personal import Scorer
from pipelines.stages.checks import Checks
from pipelines.stages.recommend.evidence import with_evidence
from pipelines.stages.recommend.samples import samples
from pipelines.store.formats import FORMAT
from pipelines.store.layout import Run
from pipelines.store.prepared import group_of
from pipelines.store.rewriting import write_table
from pipelines.store.summaries import Summary


@dataclass(frozen=True)
class Written:
    """What a group has written. It is all that comes back from an executor.

    Attributes:
        number: The group's, which orders the files.
        files: For each table, the file's entry for the manifest.
        rows: For each table, the file's rows.
        users: How many users have a list in `next`.
        from_model: How many rows of `next` the model made.
        checks: The results of the checks on the files.
    """

    number: int
    files: dict[str, Summary]
    rows: dict[str, int]
    users: int
    from_model: int
    checks: list[Result]


@dataclass(frozen=True)
class ScoringJob:
    """What all groups share. Its `scorer` has the model and the place statistics, but no users."""

    settings: Settings
    run: Run
    scorer: Scorer

    def score(self, rows: pa.Table) -> Written:
        """Score, check and write one group, given its rows of the table `history`.

        It may run twice for a group. It then writes the same files again.
        """
        shared = self.scorer.context
        histories, user_ids = group_of(rows, shared.histories.places, self.run.prepared)
        number = int(histories.user_index(np.array([0]))[0]) // shared.rules.users_per_file
        scorer = replace(self.scorer, context=shared.for_users(histories, user_ids))
        users = range(len(user_ids))
        tables, checks = scorer.tables(users), Checks(self.settings, self.run)
        if number == 0:
            (self.run.folder / "samples.json").write_json(samples(scorer.context, users, tables))
            tables |= scorer.shared_tables()
        for name, table in tables.items():
            evidence = with_evidence(name, table, scorer.context)
            checks.run("recommendations", evidence, f"{name}-{number}")
        return Written(
            number=number,
            files={n: write_part(t, self.run, n, number) for n, t in tables.items()},
            rows={name: len(table) for name, table in tables.items()},
            users=len(tables["next"]["user_id"].unique()),
            from_model=len(tables["next"].select(["source"]).filter(pc.field("source") == "model")),
            checks=checks.results,
        )


def write_part(table: pa.Table, run: Run, name: str, number: int) -> Summary:
    """Write one Parquet file of a table, and return its entry for the manifest."""
    table = table.replace_schema_metadata({"nextpoi.format": str(FORMAT)})
    name = f"{name}/part-{number:05}.parquet"
    return {"path": name, **write_table(table, run.folder / "tables" / name)}
