"""A file that comes again under its name: does it go on from the earlier one, or correct it?

The earlier rows within the new file's period tell.

| The new file | Is |
|---|---|
| has all of them as they are | no correction: it is cumulative, or a rolling window |
| has most of them, and about as many rows there | a correction, which replaces them |
| has few of them, and lies mostly outside the earlier period | no correction: it has late rows |
| is none of these | refused, since it may as well be cut short |
"""

from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.errors import UserError
from pipelines.store.formats import now
from pipelines.store.layout import Store
from pipelines.store.ledger import Dump, record, withdraw
from pipelines.store.rewriting import drop_rows

LARGEST_LOSS = 0.01  # A correction may have this share fewer rows than it replaces.
_KEY = ["user_id", "poi_id", "timestamp"]
_FACTS = ["latitude", "longitude", "category"]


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
