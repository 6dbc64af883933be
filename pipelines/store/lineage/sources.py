"""The data that a model has learnt from, and whether any of it has been taken back since."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from pipelines.store.digests import digest
from pipelines.store.layout import Run
from pipelines.store.ledger import Dump, list_dumps
from pipelines.store.summaries import DumpsRead, PrepareSummary


@dataclass(frozen=True, kw_only=True)
class Sources:
    """What a run has read, and so what its model may have learnt from.

    Attributes:
        until: Every check-in is before this time.
        opted_out: The result of `opt_out_digest`.
        erasures: How many requests had erased someone's check-ins.
        dumps: Which dumps were read.
    """

    until: datetime
    opted_out: str
    erasures: int
    dumps: DumpsRead

    @staticmethod
    def of(prepared: PrepareSummary) -> "Sources":
        assert prepared.dumps_read
        after_newest = datetime.fromisoformat(prepared.newest) + timedelta(seconds=1)
        return Sources(
            until=min(after_newest, prepared.cutoff),
            opted_out=prepared.opted_out_digest,
            erasures=prepared.erasures,
            dumps=prepared.dumps_read,
        )


@dataclass(frozen=True, kw_only=True)
class Situation:
    """What a model may know on one night.

    Attributes:
        as_of: The night's cutoff.
        opted_out: The result of `opt_out_digest`.
        erasures: How many requests have erased someone's check-ins.
        dumps: The ledger's record of every dump.
    """

    as_of: datetime
    opted_out: str
    erasures: int
    dumps: Sequence[Dump]

    @staticmethod
    def of(run: Run) -> "Situation":
        """That of a run that is prepared, with the ledger as it is now."""
        return Situation.after(run.summary_of(PrepareSummary), list_dumps(run.store))

    @staticmethod
    def after(prepared: PrepareSummary, ledger: Sequence[Dump]) -> "Situation":
        return Situation(
            as_of=prepared.cutoff,
            opted_out=prepared.opted_out_digest,
            erasures=prepared.erasures,
            dumps=ledger,
        )


def opt_out_digest(user_ids: Sequence[str], erasures: int) -> str:
    """A hash of the sorted opt-out list.

    Stored digests have the number of erasures as a last line, so this one must have it too.
    """
    lines = [*user_ids, f"\0{erasures}"] if erasures else user_ids
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:16]


def dumps_read(ledger: Sequence[Dump]) -> DumpsRead:
    """The record of a run that reads every accepted dump of this ledger."""
    newest = max((dump.ingested for dump in ledger if dump.status == "accepted"), default="")
    return DumpsRead(
        newest=newest, accepted=_accepted_by(newest, ledger), withdrawn=_withdrawn(ledger)
    )


def has_lost_a_dump(read: DumpsRead, ledger: Sequence[Dump]) -> bool:
    """Whether any of the dumps that were read has since been withdrawn or read anew."""
    if read.newest is None:
        # An earlier release did not record what it read, so any withdrawal counts.
        return read.withdrawn != _withdrawn(ledger)
    return read.accepted != _accepted_by(read.newest, ledger)


def _accepted_by(time: str, ledger: Sequence[Dump]) -> str:
    """A digest of the accepted dumps that were ingested by then. Reading one anew changes it."""
    dumps = [dump for dump in ledger if dump.status == "accepted" and dump.ingested <= time]
    return digest(sorted((dump.id, dump.ingested) for dump in dumps))


def _withdrawn(ledger: Sequence[Dump]) -> str:
    withdrawn = [dump.id for dump in ledger if dump.status == "withdrawn"]
    reread = [f"{dump.id} {dump.rereads}" for dump in ledger if dump.rereads]
    return digest(withdrawn + reread)
