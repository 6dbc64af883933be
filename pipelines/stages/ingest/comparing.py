"""A new dump beside the earlier ones: whether it corrects one, and the zone of its times.

If a file comes again under its name, the earlier rows within the new file's period tell.

| The new file | Is |
|---|---|
| has all of them as they are | no correction: it is cumulative, or a rolling window |
| has most of them, and about as many rows there | a correction, which replaces them |
| has few of them, and lies mostly outside the earlier period | no correction: it has late rows |
| is none of these | refused, since it may as well be cut short |

The zone of times that carry none, unless `ingest.timezone` gives it, is that of the earlier files
with the same columns, or else what the quiet night shows. Where there is neither, or they disagree,
the file is refused.
"""

from collections.abc import Iterable
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.errors import UserError
from pipelines.reading.checkins import CheckinReader
from pipelines.reading.description import Question
from pipelines.reading.values.place_facts import TEXT_ROLES
from pipelines.store.formats import now
from pipelines.store.layout import Store
from pipelines.store.ledger import Dump, record, withdraw
from pipelines.store.manifests import drop_rows

LARGEST_LOSS = 0.01  # A correction may have this share fewer rows than it replaces.
_KEY = ["user_id", "poi_id", "timestamp"]
_FACTS = ["latitude", "longitude", "category"]
_SAY_WHICH = (
    "Say which zone they are in: --set ingest.timezone=UTC, or =local for each place's own, or a "
    "name such as =America/New_York."
)


def replace_corrected(store: Store, dump: Dump, earlier: list[Dump]) -> list[Dump]:
    """Take out the rows that a dump corrects, and return the records that this has changed.

    Args:
        dump: Its rows are written, but it is not recorded yet.
        earlier: The accepted dumps of the same name.

    Raises:
        UserError: If it is in doubt whether the dump corrects one. Nothing is changed then.
    """
    new = _hashed_rows(store, dump) if earlier and dump.accepted else pd.DataFrame()
    corrected = [old for old in earlier if len(new) and _corrects(new, store, old)]
    return [_without_period(store, old, new["time"].min(), new["time"].max()) for old in corrected]


def _corrects(new: pd.DataFrame, store: Store, earlier: Dump) -> bool:
    old = _hashed_rows(store, earlier)
    covered = old[old["time"].between(new["time"].min(), new["time"].max())]
    if covered["row"].isin(new["row"]).all():
        return False
    is_within = new["time"].between(old["time"].min(), old["time"].max())
    if covered["key"].isin(new["key"]).mean() >= 0.5:
        if is_within.sum() >= (1 - LARGEST_LOSS) * covered["key"].nunique():
            return True
    elif is_within.mean() < 0.5:
        return False
    lacked = (~covered["key"].isin(new["key"])).sum()
    raise UserError(
        f"It covers the period of an earlier file of this name again, but lacks {lacked:,} of its "
        f"{len(covered):,} rows there. If it corrects that file, run `nextpoi dumps withdraw "
        f"{earlier.id}`. If it adds to it, give it another name. "
        "If it is cut short, export it again."
    )


def _without_period(store: Store, dump: Dump, first: np.datetime64, last: np.datetime64) -> Dump:
    file = store.checkins / f"{dump.id}.parquet"
    # The record changes first, so that no model of those rows is trusted even after a crash.
    dump = dump.model_copy(update={"ingested": now(), "rereads": dump.rereads + 1})
    record(store, dump)

    def is_replaced(rows: pa.Table) -> np.ndarray:
        time = rows["timestamp"].to_numpy().astype("M8[s]")
        return (first <= time) & (time <= last)

    dropped = drop_rows(file, ["timestamp"], is_replaced)
    if dropped >= dump.accepted:
        return withdraw(store, dump.id)
    left = {"read": dump.read - dropped, "accepted": dump.accepted - dropped}
    record(store, dump := dump.model_copy(update=left))
    return dump


def _hashed_rows(store: Store, dump: Dump) -> pd.DataFrame:
    """Each row's `time` in whole seconds, and hashes of its `key` and of the whole `row`."""
    pieces = []
    with (store.checkins / f"{dump.id}.parquet").reading() as path, pq.ParquetFile(path) as file:
        empty = file.schema_arrow.empty_table().select(_KEY + _FACTS)
        for batch in chain([empty], file.iter_batches(columns=_KEY + _FACTS)):
            rows = batch.to_pandas()
            rows["timestamp"] = rows["timestamp"].to_numpy("M8[us]").astype("M8[s]")
            key, row = (
                pd.util.hash_pandas_object(each, index=False) for each in (rows[_KEY], rows)
            )
            pieces.append(pd.DataFrame({"time": rows["timestamp"], "key": key, "row": row}))
    return pd.concat(pieces)


class ReadAgain(Exception):
    """The file's times were read as UTC, and have turned out to be local."""


def earlier_zone(reader: CheckinReader, dumps: Iterable[Dump]) -> str | None:
    """The zone in which the latest of these dumps with the reader's columns was read."""
    ours = _main_columns(reader.names)
    alike = [each for each in dumps if _main_columns(each.detected.get("columns", {})) == ours]
    latest = max(filter(_chosen_zone, alike), key=lambda dump: dump.ingested, default=None)
    return _chosen_zone(latest) if latest else None


def check_zone(reader: CheckinReader, dumps: list[Dump]) -> None:
    """Judge the zone that a reader has assumed, once it has read the whole file.

    Raises:
        ReadAgain: If it has assumed none, and the times are local.
        Question: If nothing settles the zone, or the store would come to mix two readings.
    """
    if not reader.night.has_clock:
        return
    shown = reader.night.reading()
    if not (shown or reader.assumed_zone):
        raise Question(
            f"Its times carry no zone, and its rows do not show whether they are UTC. {_SAY_WHICH}"
        )
    zone = reader.assumed_zone
    others = {zone} if zone else set(filter(None, map(_chosen_zone, dumps)))
    if differing := sorted(
        each for each in others if shown and (each == "UTC") != (shown == "UTC")
    ):
        raise Question(
            f"Its times carry no zone. Their quiet night shows them to be {shown}, but earlier "
            f"dumps were read as {differing[0]}. {_SAY_WHICH} If those dumps were misread, give "
            "them as input too, and add --set ingest.reread=true."
        )
    if shown == "local" and not zone:
        raise ReadAgain


def _chosen_zone(dump: Dump) -> str | None:
    """The zone of an accepted dump's times, if they had none and its header did not give it."""
    zone, is_assumed, _ = dump.detected.get("timezone", "").partition(" (")
    is_chosen = is_assumed or "ingest.timezone" in (dump.read_with or {})
    return zone if zone and is_chosen and dump.status == "accepted" else None


def _main_columns(names: dict[str, str]) -> dict[str, str]:
    """Which texts are read has changed between releases."""
    texts = ("subcategory", *TEXT_ROLES)
    return {role: name for role, name in names.items() if not role.startswith(texts)}
