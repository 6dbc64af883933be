"""Take one plain file into the store, whole or not at all."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from expectations.wording import counted
from pipelines.config.settings import IngestSettings
from pipelines.io.locations import Location
from pipelines.reading.blocks import NoRows
from pipelines.reading.checkins import NO_STATION, CheckinReader, Rows
from pipelines.reading.values.id_cleaning import ROUNDED_ID
from pipelines.reading.values.place_facts import TEXT_ROLES
from pipelines.stages.ingest.comparing import check_zone
from pipelines.stages.ingest.refusals import RowCounts, check_has_locations, why_refused
from pipelines.store.erasures import Erasures
from pipelines.store.formats import FORMAT
from pipelines.store.layout import Store
from pipelines.store.ledger import Doubt, Dump

_ORIGIN = [("dump", pa.string()), ("file", pa.string()), ("line", pa.int64())]
_VERSION = {"nextpoi.format": str(FORMAT)}
CHECKINS = pa.schema(
    [
        ("user_id", pa.string()),
        ("poi_id", pa.string()),
        ("timestamp", pa.timestamp("us", "UTC")),
        ("latitude", pa.float64()),
        ("longitude", pa.float64()),
        ("category", pa.string()),
        *_ORIGIN,
        ("name", pa.string()),
        ("description", pa.string()),
        ("subcategory", pa.string()),
    ],
    _VERSION,
)
REJECTED = pa.schema(
    [*_ORIGIN, ("text", pa.string()), ("reason", pa.string()), ("user_id", pa.string())], _VERSION
)
WHOLE_DUMP_REFUSED = "in a refused dump"
EXAMPLES = 3


class StillBeingWritten(Exception):
    """The file changed while it was read, and nothing of it was kept."""


class _Refused(Exception):
    """Every row was read, and the dump is not good enough."""

    def __init__(self, doubt: Doubt) -> None:
        self.doubt = doubt


def take_in(
    dump: Dump,
    reader: CheckinReader,
    settings: IngestSettings,
    store: Store,
    is_unchanged: Callable[[], bool],
    erasures: Erasures,
    others: list[Dump],
) -> Dump:
    """Write a dump's rows, and return its record: accepted, or refused with the cause.

    Args:
        dump: The record so far. If it is being read anew, a refusal leaves its stored rows alone.
        reader: The opened file.
        settings: The limit on bad rows, among others.
        store: Where the rows go.
        is_unchanged: Tells, just before the rows are committed, whether the file is as it was.
        erasures: The rows of these users are skipped, as if the file did not have them.
        others: The store's other dumps, with which the reading of its times must agree.

    Raises:
        UserError: If the file cannot be read to its end.
        StillBeingWritten: If it is not as it was.
        ReadAgain: If its times are local, and were not read so.
    """
    name = f"{dump.id}.parquet"
    tally = RowCounts()
    skipped = 0
    check_has_locations(reader, settings)
    try:
        # The inner file is committed first, so rows are never accepted without their rejects.
        with (
            _parquet(store.checkins / name, CHECKINS) as accepted,
            _parquet(store.rejected / name, REJECTED) as rejected,
        ):
            for whole in reader:
                rows = _without(whole, erasures, dump.file)
                skipped += len(whole.good) - len(rows.good)
                good = rows.values.filter(rows.good) if rows.faults else rows.values
                accepted.write_table(_with_origin(good, dump, CHECKINS))
                _reject(rows, rows.faults, dump, rejected, tally)
                tally.count(rows)
            if not is_unchanged():
                raise StillBeingWritten
            if not tally.read + skipped + reader.events.left_out:
                raise NoRows("It has a header and no rows")
            reader.events.check()
            if not tally.read + skipped and not _has_found_visits(settings, others):
                reader.events.check_spelling()
            if tally.read and (question := why_refused(tally, settings, reader)):
                raise _Refused(question.doubt)
            check_zone(reader, others)
    except _Refused as refusal:
        dump = dump.refused(refusal.doubt.text, [refusal.doubt])
        if dump.rereads:
            return dump
        tally = RowCounts(tally.read)
        with _parquet(store.rejected / name, REJECTED) as rejected:
            for rows in (_without(whole, erasures, dump.file) for whole in reader):
                _reject(rows, {**rows.faults, WHOLE_DUMP_REFUSED: rows.good}, dump, rejected, tally)
    warnings = reader.warnings()
    if rounded := tally.reasons[ROUNDED_ID]:
        rows_were = counted(rounded, "row was", "rows were")
        warnings.append(f"{rows_were} rejected for an {ROUNDED_ID}. Export ids as text.")
    if away := tally.reasons[NO_STATION]:
        warnings.append(
            f"{away:,} starts and ends of its trips are at no place, and were rejected."
        )
    return dump.model_copy(
        update={
            "read": tally.read,
            "accepted": tally.read - tally.reasons.total(),
            "rejected": tally.reasons.total(),
            "without_location": 0
            if dump.error
            else tally.read - tally.reasons.total() - tally.located,
            "reasons": dict(tally.reasons.most_common()),
            "examples": tally.examples,
            "detected": reader.detected(),
            "warnings": warnings,
        }
    )


def _has_found_visits(settings: IngestSettings, dumps: list[Dump]) -> bool:
    """Whether `ingest.only` has let rows of another dump through, and so is not mistyped."""
    return any(
        d.accepted and (d.read_with or {}).get("ingest.only") == settings.only for d in dumps
    )


def _without(rows: Rows, erasures: Erasures, file: str) -> Rows:
    """The block without the rows of forgotten users, good or bad."""
    if not erasures.hashes:
        return rows
    users = rows.values["user_id"]
    bad = ~rows.good
    stays = ~erasures.among(users)
    if bad.any():
        stays[bad] = ~erasures.among_rejected(users.filter(bad), rows.text(bad))
    if erasures.is_in_name(file) and not pc.count(users.filter(stays)).as_py():
        stays[:] = False  # The file is their own, so the rows that cannot be read are theirs too.
    return rows.where(stays)


def _reject(
    rows: Rows,
    faults: dict[str, np.ndarray],
    dump: Dump,
    writer: pq.ParquetWriter,
    tally: RowCounts,
) -> None:
    for reason, bad in faults.items():
        if bad.any():
            text = pc.utf8_rtrim(rows.text(bad), "\n")
            table = rows.values.select(["line", "user_id"]).filter(bad).append_column("text", text)
            examples = tally.examples.setdefault(reason, [])
            for row in table[: EXAMPLES - len(examples)].to_pylist():
                examples.append({**row, "text": row["text"][:200]})
            tally.reasons[reason] += len(table)
            table = table.append_column("reason", pa.repeat(reason, len(table)))
            writer.write_table(_with_origin(table, dump, REJECTED))


def _with_origin(table: pa.Table, dump: Dump, schema: pa.Schema) -> pa.Table:
    table = table.append_column("dump", pa.repeat(dump.id, len(table)))
    return table.append_column("file", pa.repeat(dump.file, len(table))).select(schema.names)


@contextmanager
def _parquet(location: Location, schema: pa.Schema) -> Iterator[pq.ParquetWriter]:
    repeated = ["user_id", *TEXT_ROLES, "subcategory", "dump", "file", "reason"]
    with (
        location.writing() as path,
        pq.ParquetWriter(
            path, schema, use_dictionary=repeated, write_statistics=["timestamp"]
        ) as writer,
    ):
        yield writer
