"""Making the prepared tables from an earlier run's. They equal those of `write_tables`.

Spark describes only the places with new rows or facts, and redoes the users whose rows change.
The other users' rows are copied with Arrow, which is several times quicker than Spark at that.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.io.locations import Location
from pipelines.spark.frames import checkpointed, read_folder, read_table
from pipelines.spark.session import ROW_GROUP_ROWS
from pipelines.stages.prepare.places import Catalogued, with_zones
from pipelines.stages.prepare.sequences import NumberedCheckins, in_order, numbered_checkins
from pipelines.stages.prepare.vocabularies import Vocabularies, updated_vocabularies
from pipelines.stages.prepare.writing import KEY, described_places, write_checkins
from pipelines.store.exclusions import Exclusions
from pipelines.store.formats import digest, settings_record
from pipelines.store.layout import Run
from pipelines.store.ledger import Dump
from pipelines.store.lineage import has_lost_a_dump
from pipelines.store.prepared import count_rows, files_by_task, read_files, read_vocabulary
from pipelines.store.summaries import PrepareSummary

RULES = 3  # Raise it with any change to what this stage writes for the same raw rows.
# Fewer check-ins are as quickly prepared afresh. More are too many for the driver to go through.
FEWEST_CHECKINS = 1_000_000
MOST_CHECKINS = 100_000_000
# With more of the check-ins than this belonging to the users who have new rows, it saves no time.
LARGEST_ACTIVE_SHARE = 1 / 3
MOST_UPDATES = 6  # in a row, so that a change to the time zones' rules reaches every row in a week
# A dictionary of any other column's values would only cost time.
REPEATING = ["user_id", "user_index", "category", "zone", "utc_offset_seconds", "part"]


@dataclass(frozen=True)
class Earlier:
    """An earlier run, and the summary of its prepare stage."""

    run: Run
    prepared: PrepareSummary


def rules_digest(
    settings: Settings, left_out: Exclusions, erasures: int, has_catalogue: bool
) -> str:
    """A hash of all that the tables depend on, but for the raw rows, the facts and the cutoff."""
    section = settings_record("prepare", settings.prepare)
    zone = settings.ingest.named_zone
    return digest(RULES, section, zone, left_out.opted_out, left_out.bots, erasures, has_catalogue)


def find_earlier(run: Run, rules: str, as_of: datetime, ledger: Sequence[Dump]) -> Earlier | None:
    """The latest other run that has read a part of tonight's rows under the same rules."""
    if sum(dump.accepted for dump in ledger) < FEWEST_CHECKINS:  # No summary need be read.
        return None
    for progress in reversed(run.store.kept_runs()):
        other = Run(run.store, progress.run_id)
        if other == run or (prepared := progress.result(PrepareSummary)) is None:
            continue
        if can_be_updated(prepared, rules, as_of, ledger) and not other.has_only_reports:
            return Earlier(other, prepared) if prepared.updates < MOST_UPDATES else None
    return None


def is_worth_updating(earlier: Earlier, active_ids: pa.ChunkedArray) -> bool:
    """Whether the users with these ids have few enough of the earlier run's check-ins."""
    users = read_vocabulary(earlier.run.prepared, "user", ["user_id", "checkins"])
    theirs = users["checkins"].filter(pc.is_in(users["user_id"], active_ids)).to_numpy().sum()
    return theirs <= LARGEST_ACTIVE_SHARE * earlier.prepared.distinct_checkins


def can_be_updated(
    prepared: PrepareSummary, rules: str, as_of: datetime, ledger: Sequence[Dump]
) -> bool:
    """Whether tonight's rows are those of an earlier run's tables, and perhaps more."""
    return (
        prepared.rules_digest == rules
        and prepared.cutoff <= as_of
        and prepared.dumps_read is not None
        and not has_lost_a_dump(prepared.dumps_read, ledger)
        and FEWEST_CHECKINS <= prepared.distinct_checkins <= MOST_CHECKINS
    )


class Update(TypedDict, total=False):
    """The fields of `PrepareSummary` that describe an update. Tables made afresh have none."""

    updated_from: str
    updates: int
    users_redone: int


def update_tables(
    earlier: Earlier,
    raw: DataFrame,
    new: DataFrame,
    settings: Settings,
    folder: Location,
    span: tuple[int, int],
    catalogue: Catalogued | None,
) -> Update | None:
    """Write `users`, `pois`, `history` and `checkins` into an empty folder.

    Args:
        raw: All raw rows before the cutoff.
        new: Those of them that the earlier run has not read.
        span: The epoch second of the first check-in, and the one after the last.

    Returns:
        None, with nothing written, if the users with new rows have too many of the check-ins for
        an update to pay.

    Raises:
        UserError: If the earlier run's tables were not whole from start to end.
    """
    _require_whole(earlier)
    spark = raw.sparkSession
    new = new.select(KEY).transform(checkpointed)
    new_rows = new.toArrow()
    if not is_worth_updating(earlier, new_rows["user_id"]):
        return None
    changed = new.select("poi_id")
    if catalogue:
        known = read_table(spark, earlier.run, "pois")
        changed = changed.union(catalogue.changed_places(earlier.run.prepared, known))
    tonight = updated_vocabularies(
        earlier.run.prepared,
        new_rows,
        _describe_anew(changed, raw, settings, catalogue),
        settings.prepare,
        settings.ingest.named_zone,
    )
    _write_file(tonight.users, folder / "users/part-00000.parquet")
    _write_file(tonight.pois, folder / "pois/part-00000.parquet")

    was_redone = tonight.is_redone[tonight.renumbering.user_index]
    theirs = _only(read_table(spark, earlier.run, "history"), "user_index", was_redone)
    for table in ("history", "checkins"):
        _copy_others(earlier.run.prepared / table, tonight, folder / table)
    _redo(theirs.select(KEY).union(new), tonight, folder, span)
    _require_whole(earlier)
    return {
        "updated_from": earlier.run.id,
        "updates": earlier.prepared.updates + 1,
        "users_redone": int(tonight.is_redone.sum()),
    }


def _require_whole(earlier: Earlier) -> None:
    """Retention, or another `prepare` of that run, may remove its tables at any time."""
    said = earlier.prepared
    rows = {
        "users": said.all_users,
        "pois": said.all_pois,
        "history": said.distinct_checkins,
        "checkins": said.checkins,
    }
    for table, count in rows.items():
        if count_rows(earlier.run.prepared / table) != count:
            raise UserError(f"Its table `{table}` does not have {count:,} rows.")
    if earlier.run.summary_of(PrepareSummary) != said:
        raise UserError("It was prepared again meanwhile.")


def _describe_anew(
    poi_ids: DataFrame, raw: DataFrame, settings: Settings, catalogue: Catalogued | None
) -> pa.Table:
    """These places, each described from all of its rows."""
    there = raw.join(F.broadcast(poi_ids.distinct()), "poi_id", "semi")
    there = there.drop("dump", "file", "line").transform(checkpointed)
    with numbered_checkins(there) as checkins:
        places, _ = with_zones(
            described_places(checkins, None, catalogue), settings.prepare.timezone
        )
        return places.toArrow()


def _redo(rows: DataFrame, tonight: Vocabularies, folder: Location, span: tuple[int, int]) -> None:
    """Write the rows of `history` and `checkins` for all rows of some users."""
    spark = rows.sparkSession
    users = _only(read_folder(spark, folder / "users"), "user_index", tonight.is_redone)
    places = _only(read_folder(spark, folder / "pois"), "poi_index", tonight.is_needed)
    user_count = int(tonight.is_redone.sum())
    place_count = int(tonight.is_needed.sum())
    user_ids = users.select("user_id", "user_index")
    poi_ids = places.select("poi_id", "poi_index")
    zones = sorted(tonight.pois["zone"].unique().to_pylist())
    with in_order(rows, user_ids, user_count, poi_ids, place_count) as ordered:
        checkins = NumberedCheckins(ordered, user_ids, poi_ids, None, user_count, place_count)
        write_checkins(checkins, users, places, zones, folder, span, None, with_k_core=True)


def _copy_others(source: Location, tonight: Vocabularies, target: Location) -> None:
    """Copy the rows of the users who are not redone. They stay in the files of the same task."""
    for task, files in files_by_task(source).items():
        rows = tonight.renumbering.apply(read_files(source, files))
        user = rows["user_index"].to_numpy()
        others = np.flatnonzero(~tonight.is_redone[user])
        rows = rows.take(others[np.argsort(user[others], kind="stable")])
        if len(rows):
            _write_file(rows, target / f"part-{task}-copied.parquet")


def _only(table: DataFrame, index: str, is_wanted: np.ndarray) -> DataFrame:
    """The rows whose value in the column `index` is a position at which `is_wanted` is true."""
    wanted = pa.table({index: np.flatnonzero(is_wanted).astype(np.int32)})
    return table.join(F.broadcast(table.sparkSession.createDataFrame(wanted)), index, "semi")


def _write_file(table: pa.Table, file: Location) -> None:
    with file.writing() as path:
        pq.write_table(table, path, row_group_size=ROW_GROUP_ROWS, use_dictionary=REPEATING)
