"""A run's prepared Parquet, streamed into the arrays that the models read."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from models.histories import Histories, Part, Places
from pipelines.locations import Location

_ARRAYS = {
    "user_index": np.int32, "poi_index": np.int32, "timestamp": np.int64,
    "utc_offset_seconds": np.int32, "gap_hours": np.float32, "distance_km": np.float32,
    "part": np.int8, "kept": np.bool_,
}  # fmt: skip


@dataclass(frozen=True)
class Prepared:
    """Every check-in at 30 bytes each. No table of text is ever whole in memory."""

    histories: Histories
    user_ids: np.ndarray
    zones: np.ndarray  # of each place

    @staticmethod
    def load(folder: Location) -> "Prepared":
        users = pa.Table.from_batches(_batches(folder / "users")).sort_by("user_index")
        pois = pa.Table.from_batches(_batches(folder / "pois")).sort_by("poi_index")
        batches = _batches(folder / "history", [*_ARRAYS, "position"])
        histories = _histories(_places(pois), users["checkins"].to_numpy(), batches)
        return Prepared(histories, users["user_id"].to_numpy(), pois["zone"].to_numpy())


def histories_of(rows: pa.Table) -> tuple[Histories, np.ndarray]:
    """Some users' rows of the `history` table, and those users' ids."""
    rows = rows.sort_by([("user_id", "ascending"), ("position", "ascending")])
    ids, starts, user, counts = np.unique(rows["user_id"], True, True, True)
    _, first, place = np.unique(rows["poi_id"], True, True)
    places = _places(rows.take(first))
    numbers = {
        "user_index": user,
        "poi_index": place,
        "position": np.arange(len(rows)) - starts[user],
    }
    rows = pa.table({**dict(zip(rows.column_names, rows.columns, strict=True)), **numbers})
    return _histories(places, counts, rows.to_batches()), ids


def _batches(folder: Location, columns: list[str] | None = None) -> Iterator[pa.RecordBatch]:
    for entry in folder.files():
        if entry.path.startswith("part-"):
            with (folder / entry.path).reading() as path, pq.ParquetFile(path) as file:
                yield from file.iter_batches(1 << 18, columns=columns)


def _places(pois: pa.Table) -> Places:
    names = "poi_id", "latitude", "longitude", "category", "kept"
    return Places(*(pois[name].to_numpy() for name in names))


def _histories(places: Places, counts: np.ndarray, batches: Iterable[pa.RecordBatch]) -> Histories:
    starts = np.cumsum(counts) - counts
    arrays = {name: np.empty(counts.sum(), kind) for name, kind in _ARRAYS.items()}
    for batch in batches:
        columns = {name: batch[name] for name in _ARRAYS}
        columns["part"] = pc.index_in(batch["part"], pa.array(part.name.lower() for part in Part))
        rows = starts[batch["user_index"].to_numpy()] + batch["position"].to_numpy()
        for name, column in columns.items():
            values = column.to_numpy(zero_copy_only=False)
            arrays[name][rows] = values.astype("M8[s]") if name == "timestamp" else values
    return Histories(places, *arrays.values())
