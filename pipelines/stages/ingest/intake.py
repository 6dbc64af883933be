"""Take one plain file into the store, whole or not at all."""

from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from pipelines.config.settings import IngestSettings
from pipelines.errors import UserError
from pipelines.io.base import Location
from pipelines.stages.ingest.coordinates import LATITUDE_OUT_OF_RANGE, is_known
from pipelines.stages.ingest.places import PlaceList
from pipelines.stages.ingest.reader import UNREADABLE_TIME, CheckinReader, Rows
from pipelines.store.formats import FORMAT
from pipelines.store.layout import Store
from pipelines.store.ledger import Dump

_ORIGIN = [("dump", pa.string()), ("file", pa.string()), ("line", pa.int64())]
_VERSION = {"nextpoi.format": str(FORMAT)}
CHECKINS = pa.schema([
    ("user_id", pa.string()), ("poi_id", pa.string()), ("timestamp", pa.timestamp("us", "UTC")),
    ("latitude", pa.float64()), ("longitude", pa.float64()), ("category", pa.string()), *_ORIGIN,
], _VERSION)  # fmt: skip
REJECTED = pa.schema([*_ORIGIN, ("text", pa.string()), ("reason", pa.string())], _VERSION)
WHOLE_DUMP_REFUSED = "in a refused dump"
EXAMPLES = 3


@dataclass
class _Tally:
    read: int = 0
    located: int = 0
    swappable: int = 0  # rows whose latitude is too large, but would do as a longitude
    wide: int = 0  # rows whose longitude would not do as a latitude
    reasons: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[dict[str, object]]] = field(default_factory=dict)


def take_in(
    dump: Dump, path: Path, settings: IngestSettings, places: PlaceList | None, store: Store
) -> Dump:
    """Write the rows, and give the dump's record: accepted, or refused with the cause."""
    name = f"{dump.id}.parquet"
    try:
        reader, tally = CheckinReader(path, settings, places), _Tally()
        if not reader.has_locations:
            raise UserError(
                "It has no coordinates. Give the file of places with --pois, or name the columns "
                "with ingest.columns.latitude and ingest.columns.longitude."
            )
        # The inner file is committed first, so rows are never accepted without their rejects.
        with (
            _parquet(store.checkins / name, CHECKINS) as accepted,
            _parquet(store.rejected / name, REJECTED) as rejected,
        ):
            for rows in _read_ahead(iter(reader)):
                good = rows.values.filter(rows.good) if rows.faults else rows.values
                accepted.write_table(_with_origin(good, dump, CHECKINS))
                _reject(rows, rows.faults, dump, rejected, tally)
                _count(rows, tally)
            if cause := _why_refused(tally, settings, reader):
                raise _Refused(cause)
    except _Refused as refusal:
        tally = _Tally(tally.read)
        with _parquet(store.rejected / name, REJECTED) as rejected:
            for rows in reader:
                _reject(rows, {**rows.faults, WHOLE_DUMP_REFUSED: rows.good}, dump, rejected, tally)
        dump = dump.refused(str(refusal))
    except UserError as error:
        return dump.refused(str(error))
    return dump.model_copy(update={
        "read": tally.read,
        "accepted": tally.read - tally.reasons.total(),
        "rejected": tally.reasons.total(),
        "without_location": 0 if dump.error else tally.read - tally.reasons.total() - tally.located,
        "reasons": dict(tally.reasons.most_common()),
        "examples": tally.examples,
        "detected": reader.detected(),
    })  # fmt: skip


class _Refused(Exception):
    """Every row was read, and the dump is not good enough."""


def _why_refused(tally: _Tally, settings: IngestSettings, reader: CheckinReader) -> str | None:
    bad = tally.reasons.total()
    if not tally.read:
        return "It has a header and no rows. Check the export that wrote it."
    if tally.swappable > max(tally.read / 100, min(5, tally.read - 1), 20 * tally.wide):
        named = reader.detected()["columns"]
        mend = "Name the column as ingest.columns.lon_lat, or as lat_lon"
        if "latitude" in named:
            mend = (
                f"Swap them with --set ingest.columns.latitude={named['longitude']} "
                f"--set ingest.columns.longitude={named['latitude']}"
            )
        return (
            f"Latitude and longitude seem swapped: {tally.swappable:,} latitudes exceed 90. {mend}."
        )
    if bad > settings.max_bad_share * tally.read or bad == tally.read:
        reason, count = tally.reasons.most_common(1)[0]
        example = tally.examples[reason][0]
        hint = "set ingest.time_format" if reason == UNREADABLE_TIME else "check ingest.columns"
        return (
            f"{bad:,} of its {tally.read:,} rows are bad, and ingest.max_bad_share allows "
            f"{settings.max_bad_share:.0%}. The commonest reason, in {count:,}, is: {reason} "
            f"(line {example['line']}: {example['text']!r}). Mend the export, or {hint}."
        )
    if not tally.located:
        return (
            "No row has a location: latitude and longitude are empty or 0,0 throughout. "
            "Export them, or give a file of places with the same POI ids as --pois."
        )
    return None


def _count(rows: Rows, tally: _Tally) -> None:
    latitude, longitude = (rows.values[name].to_numpy() for name in ("latitude", "longitude"))
    tally.read += len(rows.good)
    tally.located += int((is_known(latitude, longitude) & rows.good).sum())
    tally.wide += int((np.abs(longitude) > 90).sum())
    if (too_large := rows.faults.get(LATITUDE_OUT_OF_RANGE)) is not None:
        tally.swappable += int((too_large & is_known(longitude, latitude)).sum())


def _reject(
    rows: Rows, faults: dict[str, np.ndarray], dump: Dump, writer: pq.ParquetWriter, tally: _Tally
) -> None:
    for reason, bad in faults.items():
        if bad.any():
            text = pc.utf8_rtrim(rows.text(bad), "\n")
            table = pa.table({"line": rows.values["line"].filter(bad), "text": text})
            examples = tally.examples.setdefault(reason, [])
            for row in table[: EXAMPLES - len(examples)].to_pylist():
                examples.append({"line": row["line"], "text": row["text"][:200]})
            tally.reasons[reason] += len(table)
            table = table.append_column("reason", pa.repeat(reason, len(table)))
            writer.write_table(_with_origin(table, dump, REJECTED))


def _with_origin(table: pa.Table, dump: Dump, schema: pa.Schema) -> pa.Table:
    table = table.append_column("dump", pa.repeat(dump.id, len(table)))
    return table.append_column("file", pa.repeat(dump.file, len(table))).select(schema.names)


@contextmanager
def _parquet(location: Location, schema: pa.Schema) -> Iterator[pq.ParquetWriter]:
    repeated = ["user_id", "category", "dump", "file", "reason"]
    with (
        location.writing() as path,
        pq.ParquetWriter(
            path, schema, use_dictionary=repeated, write_statistics=["timestamp"]
        ) as writer,
    ):
        yield writer


def _read_ahead(blocks: Iterator[Rows]) -> Iterator[Rows]:
    """Parse the next block while this one is written."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, blocks, None)
        while (rows := coming.result()) is not None:
            coming = thread.submit(next, blocks, None)
            yield rows
