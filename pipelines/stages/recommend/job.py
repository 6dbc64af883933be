"""Scoring groups of users, from their check-ins to checked files, here or on Spark's executors."""

import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from math import ceil
from operator import call

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from pyspark.sql import functions as F
from tqdm import tqdm

from expectations.suites import Result
from models.training.devices import torch_threads
from pipelines.config.settings import RecommendSettings, Settings
from pipelines.io.locations import Location
from pipelines.processes import release_freed_memory
from pipelines.reader import Night
from pipelines.scoring.after import MoveLists
from pipelines.scoring.audience import candidates
from pipelines.scoring.for_anyone import popular
from pipelines.scoring.personal import Scorer, after_table, personal_tables
from pipelines.scoring.users import UserBatch, exposure_of, read_offers
from pipelines.spark.executors import with_s3
from pipelines.spark.frames import read_table
from pipelines.spark.session import spark_session
from pipelines.stages.checks import SuiteRunner
from pipelines.stages.recommend.evidence import with_evidence
from pipelines.stages.recommend.page_data import samples
from pipelines.store.formats import FORMAT
from pipelines.store.layout import Run
from pipelines.store.manifests import FileEntry, write_table
from pipelines.store.prepared import GROUP_COLUMNS, group_of

MOST_AFTER_ROWS = 1_600_000  # in one file, which is as many as one of `by_time` has by default
MOST_FILES_AT_ONCE = 4  # Each takes up to a gigabyte.
MOST_USERS_AT_ONCE = 5000  # bounds the memory of scoring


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
        next_rows: How many rows `next` has, whether or not it is published.
    """

    number: int
    files: dict[str, FileEntry]
    rows: dict[str, int]
    users: int
    from_model: int
    checks: list[Result]
    next_rows: int = 0


FileWriter = Callable[[], Written]


@dataclass(frozen=True)
class ScoringJob:
    """What all groups share.

    Attributes:
        scorer: It has the model and the catalogue.
        offered: The published nights whose `discover` counts for rotation.
    """

    settings: Settings
    run: Run
    scorer: Scorer
    offered: tuple[Night, ...] = ()

    def score(self, rows: pa.Table) -> list[Written]:
        """Score, check and write one group, given its rows of the table `history`.

        It may run twice for a group. It then writes the same files again.
        """
        return in_threads(self.writers(rows))

    def writers(self, rows: pa.Table) -> list[FileWriter]:
        """What writes each of that group's files."""
        catalogue = self.scorer.catalogue
        rules = catalogue.rules
        histories, user_ids = group_of(rows, catalogue.places, self.run.prepared)
        number = int(histories.user_index(np.array([0]))[0]) // rules.users_per_file
        exposure = exposure_of([read_offers(night, user_ids) for night in self.offered])
        batch = UserBatch(catalogue, histories, user_ids, exposure)
        moves = self.scorer.move_lists() if "after" in rules.tables else None
        writers: list[FileWriter] = [partial(self._write_lists, batch, moves, number)]
        if moves:
            pieces = _pieces_of_after(rules.for_table("after"), number, len(user_ids))
            write = partial(self.write_rows, "after", partial(after_table, moves, batch))
            writers += [partial(write, users, file, batch) for file, users in pieces]
        return writers

    def _write_lists(self, batch: UserBatch, moves: MoveLists | None, number: int) -> Written:
        scorer = self.scorer
        users = range(len(batch.user_ids))
        tables = _personal_tables(scorer, batch)
        if number == 0:
            (self.run.folder / "samples.json").write_json(samples(batch, users, tables, moves))
            tables["popular"] = popular(scorer.catalogue.for_table("popular"))
        if "audience" in scorer.catalogue.rules.tables:
            found = candidates(scorer.maker("audience"), batch.for_table("audience"), scorer.as_of)
            with self.audience_file(number).writing() as path:
                found.to_parquet(path, index=False)
        return replace(
            self.write(tables, number, batch),
            users=len(tables["next"]["user_id"].unique()),
            from_model=len(tables["next"].select(["source"]).filter(pc.field("source") == "model")),
            next_rows=len(tables["next"]),
        )

    def write_rows(
        self,
        name: str,
        rows_of: Callable[[np.ndarray], pa.Table],
        keys: np.ndarray,
        number: int,
        batch: UserBatch | None = None,
    ) -> Written:
        """Make, check and write the file of a table that has these users, places or areas."""
        return self.write({name: rows_of(keys)}, number, batch)

    def write(
        self, tables: dict[str, pa.Table], number: int, batch: UserBatch | None = None
    ) -> Written:
        """Check and write one file of each of these tables that `recommend.tables` names.

        Args:
            batch: The users whose lists they are, if they are by user.
        """
        tables = {
            name: rows for name, rows in tables.items() if name in self.settings.recommend.tables
        }
        results = []
        release_freed_memory()
        for name, table in tables.items():
            catalogue = self.scorer.catalogue.for_table(name)
            facts = (batch.for_table(name) if batch else catalogue).facts
            checks = SuiteRunner(
                self.settings.model_copy(update={"recommend": catalogue.rules}), self.run
            )
            has_own_checks = not checks.is_built_in("recommendations")
            evidence = with_evidence(name, table, catalogue, facts, has_own_checks)
            checks.run("recommendations", evidence, f"{name}-{number}")
            results += checks.results
            del evidence
        release_freed_memory()
        return Written(
            number=number,
            files={n: write_part(t, self.run, n, number) for n, t in tables.items()},
            rows={name: len(table) for name, table in tables.items()},
            users=0,
            from_model=0,
            checks=results,
        )

    def audience_file(self, number: int) -> Location:
        """Where a group leaves its candidates for `audience`, until all groups are merged."""
        return self.run.folder / "tables" / "audience_candidates" / f"group-{number:05}.parquet"


def _personal_tables(scorer: Scorer, batch: UserBatch) -> dict[str, pa.Table]:
    """The lists of all of the batch's users."""
    users = np.arange(len(batch.user_ids))
    made = []
    for share in np.array_split(users, ceil(len(users) / MOST_USERS_AT_ONCE)):
        release_freed_memory()
        made.append(personal_tables(scorer, batch, share))
    return {name: pa.concat_tables(each[name] for each in made) for name in made[0]}


def _pieces_of_after(
    rules: RecommendSettings, group: int, users: int
) -> list[tuple[int, np.ndarray]]:
    """The number and the users of each of a group's files of `after`."""
    size = max(1, MOST_AFTER_ROWS // ((rules.after_places + 1) * rules.k))
    first = group * ceil(rules.users_per_file / size)
    return list(enumerate(np.split(np.arange(users), range(size, users, size)), first))


def write_part(table: pa.Table, run: Run, name: str, number: int) -> FileEntry:
    """Write one Parquet file of a table, and return its entry for the manifest."""
    table = table.replace_schema_metadata({"nextpoi.format": str(FORMAT)})
    name = f"{name}/part-{number:05}.parquet"
    return {"path": name, **write_table(table, run.folder / "tables" / name)}


def score_on_spark(job: ScoringJob, groups: int) -> list[Written]:
    """Score each group of users in a task of its own. Spark runs a lost task again."""
    with spark_session(job.settings) as spark:
        shared = spark.sparkContext.broadcast(with_s3(job.settings, job.score))

        def score(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            written = shared.value(pa.Table.from_batches(batches))
            yield pa.record_batch({"written": [pickle.dumps(written)]})

        group = F.floor(F.col("user_index") / job.settings.recommend.users_per_file).cast("int")
        history = read_table(spark, job.run, "history").select(GROUP_COLUMNS)
        results = (
            history.repartitionById(groups, group).mapInArrow(score, "written binary").collect()
        )
        shared.destroy()
    by_group = sorted((pickle.loads(row.written) for row in results), key=lambda g: g[0].number)
    return list(chain(*by_group))


def in_threads(files: Sequence[FileWriter]) -> list[Written]:
    """Write files in order. Most of the work uses one core, so several are written at once."""
    at_once = max(1, min(torch.get_num_threads(), len(files), MOST_FILES_AT_ONCE))
    with torch_threads(torch.get_num_threads() // at_once), ThreadPoolExecutor(at_once) as threads:
        done = threads.map(call, files)
        return list(tqdm(done, "files", len(files), leave=False, delay=2, disable=None))
