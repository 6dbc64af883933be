"""Choosing an earlier run whose prepared tables tonight's can be made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.settings import Settings
from pipelines.store.digests import digest, settings_record
from pipelines.store.exclusions import Exclusions
from pipelines.store.layout import Run
from pipelines.store.ledger import Dump
from pipelines.store.lineage import has_lost_a_dump
from pipelines.store.prepared import read_vocabulary
from pipelines.store.summaries import PrepareSummary

RULES = 3  # Raise it with any change to what this stage writes for the same raw rows.
# Fewer check-ins are as quickly prepared afresh. More are too many for the driver to go through.
FEWEST_CHECKINS = 1_000_000
MOST_CHECKINS = 100_000_000
# With more of the check-ins than this belonging to the users who have new rows, it saves no time.
LARGEST_ACTIVE_SHARE = 1 / 3
MOST_UPDATES = 6  # in a row, so that a change to the time zones' rules reaches every row in a week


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
