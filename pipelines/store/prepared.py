"""A run's prepared Parquet, streamed into the arrays that the models read."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date
from functools import partial
from itertools import groupby

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy import sparse

from models.data.histories import Histories, Part, Places, Users
from models.data.lookups import Ids
from models.data.shards import Shards
from models.features.place_statistics import PlaceStatistics
from pipelines.errors import UserError
from pipelines.io.locations import Entry, Location
from pipelines.store.layout import Store
from pipelines.zones import zones_at

_ARRAYS = {
    "user_index": np.int32,
    "poi_index": np.int32,
    "timestamp": np.int64,
    "utc_offset_seconds": np.int32,
    "gap_hours": np.float32,
    "distance_km": np.float32,
    "part": np.int8,
    "kept": np.bool_,
}
_COLUMNS = [*_ARRAYS, "position"]
GROUP_COLUMNS = [*_COLUMNS, "user_id"]
_OPTIONAL_TEXTS = ["name", "description", "all_categories", "opening_hours"]
_PLACE_COLUMNS = ["poi_id", "latitude", "longitude", "category", "kept", "added_on", "is_gone"]
_PLACE_COLUMNS += _OPTIONAL_TEXTS
CATALOGUE_FILE = "catalogue/part-00000.parquet"
SHARD_ROWS = 1_000_000


@dataclass(frozen=True)
class Prepared:
    """Users' whole histories in memory, as numeric arrays of about 30 bytes per check-in.

    Attributes:
        histories: Every check-in before the cutoff.
        user_ids: [users] Each user's id, by user index.
        zones: [places] The name of each place's time zone.
        place_stats: If the users are only some of all, the statistics of all of them.
    """

    histories: Histories
    user_ids: np.ndarray
    zones: np.ndarray
    place_stats: PlaceStatistics | None = None

    @staticmethod
    def load(folder: Location) -> "Prepared":
        """Read a run's `prepared` folder. Raise a UserError if rows of `history` are missing."""
        counts = _checkins_by_user(folder)
        batches = _batches(folder / "history", _history_files(folder, counts), _COLUMNS)
        histories = _histories(
            _read_places(folder), counts, batches, _users(folder, np.arange(len(counts)))
        )
        return Prepared(histories, _user_ids(folder), _zones(folder))

    @staticmethod
    def of_some(
        folder: Location,
        some: Histories,
        place_stats: PlaceStatistics,
        unvisited: pa.Table | None = None,
    ) -> "Prepared":
        """Add the ids and the zones to some users' histories, as `read_shards` has read them."""
        histories, known = some.renumbered()
        zones = _zones(folder)
        if unvisited:
            zones = np.append(zones, _texts(unvisited["zone"]))
        return Prepared(histories, _user_ids(folder)[known], zones, place_stats)

    def before(self, cutoff: float) -> "Prepared":
        """Only the check-ins before an epoch second, with their users numbered afresh from 0."""
        histories, known = self.histories.select(self.histories.time < cutoff).renumbered()
        place_stats = self.place_stats and self.place_stats.before(cutoff)
        return Prepared(histories, self.user_ids[known], self.zones, place_stats)


def read_shards(
    folder: Location, same_ids: Places | None = None, unvisited: pa.Table | None = None
) -> Shards:
    """Split a run's history into shards of about `SHARD_ROWS` rows, each read on demand.

    A shard holds whole users: Spark assigns users to its tasks by a hash, and the files of one task
    have the same number in their names.

    Args:
        same_ids: The places of the run's other folder, if they are in memory. Both folders have the
            same ids, and these are then held only once.
        unvisited: The result of `unvisited_places`, to follow the run's own places.
    """
    places = _read_places(folder, same_ids, unvisited)
    counts = _checkins_by_user(folder)
    files = _history_files(folder, counts)
    everyone = _users(folder, np.arange(len(counts)))
    share = sum(entry.size for entry in files) / max(1, counts.sum() // SHARD_ROWS)
    shards = defaultdict[float, list[Entry]](list)
    before = 0
    for task in files_by_task(folder / "history", files).values():
        size = sum(entry.size for entry in task)
        shards[(before + size / 2) // share] += task
        before += size

    read = partial(_read_shard, folder, places, everyone)
    return Shards([partial(read, files) for files in shards.values()], places)


def _read_shard(folder: Location, places: Places, users: Users, files: list[Entry]) -> Histories:
    batches = list(_batches(folder / "history", files, _COLUMNS))
    user = np.concatenate([np.empty(0, int), *(batch["user_index"] for batch in batches)])
    return _histories(places, np.bincount(user, minlength=len(users.index)), batches, users)


def _parts(table: Location) -> list[Entry]:
    """A table's Parquet files, in the order of their names."""
    return sorted((e for e in table.files() if e.path.startswith("part-")), key=lambda e: e.path)


def files_by_task(table: Location, files: list[Entry] | None = None) -> dict[str, list[Entry]]:
    """A table's files by the number in their names. All rows of a user are under one number."""
    found = groupby(files or _parts(table), lambda entry: entry.path.split("-")[1])
    return {task: list(theirs) for task, theirs in found}


def read_files(
    table: Location,
    files: list[Entry],
    columns: list[str] | None = None,
    where: pc.Expression | None = None,
) -> pa.Table:
    """The rows of some of a table's files. Only row groups that may match `where` are fetched."""
    pieces = []
    for entry in files:
        with (table / entry.path).opening() as file:
            pieces.append(pq.read_table(file, columns=columns, filters=where, partitioning=None))
    return pa.concat_tables(pieces)


def read_vocabulary(folder: Location, kind: str, columns: list[str] | None = None) -> pa.Table:
    """The table `users` or `pois`, for the kind `user` or `poi`, in the order of its index.

    Args:
        columns: By default all. One that an earlier release did not write is left out.
    """
    table = folder / f"{kind}s"
    index = f"{kind}_index"
    wanted = None if columns is None else [*columns, index]
    rows = pa.Table.from_batches(_batches(table, _parts(table), wanted))
    is_in_order = np.all(np.diff(rows[index].to_numpy()) > 0)
    return rows if is_in_order else rows.sort_by(index)


def latest_places(store: Store, columns: list[str]) -> pd.DataFrame:
    """By id, the places of the latest prepared night whose run is still there."""
    for run in store.latest_first():
        if count_rows(run.prepared / "pois"):
            rows = read_vocabulary(run.prepared, "poi", ["poi_id", *columns]).to_pandas()
            rows = rows.set_index("poi_id").reindex(columns=columns)
            if (run.prepared / CATALOGUE_FILE).stat():
                listed = (
                    (run.prepared / CATALOGUE_FILE).read_parquet().to_pandas().set_index("poi_id")
                )
                rows = pd.concat([rows, listed.loc[listed.index.difference(rows.index), columns]])
            return rows
    return pd.DataFrame(columns=columns)


def unvisited_places(folder: Location, day: date, timezone: str) -> pa.Table | None:
    """The catalogued places that are there on that day, and have no check-in, as rows of `pois`.

    Args:
        timezone: The setting `prepare.timezone`.
    """
    if (folder / CATALOGUE_FILE).stat() is None:
        return None
    visited = read_vocabulary(folder, "poi", ["poi_id"])["poi_id"]
    is_there = ~pc.field("is_gone") & (
        pc.field("added_on").is_null() | (pc.field("added_on") <= day)
    )
    rows = (
        (folder / CATALOGUE_FILE)
        .read_parquet()
        .filter(is_there & ~pc.field("poi_id").isin(visited))
    )
    zones = pa.repeat(timezone, len(rows))
    if timezone == "local":
        found = zones_at(rows["latitude"].to_numpy(), rows["longitude"].to_numpy())
        zones = pa.array(found, pa.string()).fill_null("UTC")
    return rows.append_column("zone", zones).append_column("kept", pa.repeat(False, len(rows)))


def count_rows(table: Location, files: list[Entry] | None = None) -> int:
    """The rows of a table, from the footers of its files."""
    rows = 0
    for entry in files or _parts(table):
        with (table / entry.path).opening() as file:
            rows += pq.read_metadata(file).num_rows
    return rows


def count_kept(folder: Location) -> dict[str, int]:
    """How many of the `users`, and of the `pois`, are in the k-core."""
    counts = {}
    for name in ("users", "pois"):
        kept = read_files(folder / name, _parts(folder / name), ["kept"])["kept"]
        counts[name] = pc.sum(kept).as_py()
    return counts


def read_group(folder: Location, users: range) -> pa.Table:
    """The `GROUP_COLUMNS` of the rows of `history` that belong to a range of user indices."""
    return _read_range(folder / "history", users, GROUP_COLUMNS)


def group_of(rows: pa.Table, places: Places, folder: Location) -> tuple[Histories, np.ndarray]:
    """Convert the rows of a range of users, in any order, numbering the users from 0.

    Returns:
        The histories, and [users] each user's id by the new number.
    """
    index, first, user, counts = np.unique(
        rows["user_index"], return_index=True, return_inverse=True, return_counts=True
    )
    rows = rows.drop_columns("user_index").append_column("user_index", pa.array(user))
    histories = _histories(places, counts, rows.to_batches(), _users(folder, index))
    return histories, rows["user_id"].take(first).to_numpy()


def histories_of(rows: pa.Table) -> tuple[Histories, np.ndarray]:
    """Convert rows of the table `history`, numbering their users and places afresh from 0.

    Returns:
        The histories, and [users] each user's id by the new index.
    """
    rows = rows.sort_by([("user_id", "ascending"), ("position", "ascending")])
    ids, starts, user, counts = np.unique(
        rows["user_id"], return_index=True, return_inverse=True, return_counts=True
    )
    _, place = np.unique(rows["poi_id"], return_inverse=True)
    by_place_and_time = np.lexsort((rows["timestamp"].to_numpy(), place))
    latest = by_place_and_time[np.cumsum(np.bincount(place)) - 1]  # The place may have moved.
    pois = rows.take(latest)
    places = _places(pois, Ids(pois["poi_id"]))
    numbers = {
        "user_index": user,
        "poi_index": place,
        "position": np.arange(len(rows)) - starts[user],
    }
    rows = pa.table({**dict(zip(rows.column_names, rows.columns, strict=True)), **numbers})
    return _histories(places, counts, rows.to_batches()), ids


def _checkins_by_user(folder: Location) -> np.ndarray:
    return read_vocabulary(folder, "user", ["checkins"])["checkins"].to_numpy()


def _user_ids(folder: Location) -> np.ndarray:
    return read_vocabulary(folder, "user", ["user_id"])["user_id"].to_numpy()


def _zones(folder: Location) -> np.ndarray:
    return _texts(read_vocabulary(folder, "poi", ["zone"])["zone"])


def _read_places(
    folder: Location, same_ids: Places | None = None, unvisited: pa.Table | None = None
) -> Places:
    wanted = [name for name in _PLACE_COLUMNS if name != "poi_id" or same_ids is None]
    pois = read_vocabulary(folder, "poi", wanted)
    if unvisited:
        pois = pa.concat_tables(
            [pois.select(wanted), unvisited.select(wanted)], promote_options="permissive"
        )
    places = _places(pois, Ids(pois["poi_id"]) if same_ids is None else same_ids.ids)
    del pois
    pa.default_memory_pool().release_unused()
    return places


def _users(folder: Location, index: np.ndarray) -> Users:
    """The users with these consecutive indices, and their friends if the run has any."""
    if not _parts(folder / "friends"):
        return Users(index)
    pairs = _read_range(folder / "friends", range(index[0], index[-1] + 1), None)
    user, friend = (pairs[name].to_numpy() for name in ("user_index", "friend_index"))
    shape = len(index), friend.max(initial=0) + 1
    return Users(
        index, sparse.csr_array((np.ones(len(user), bool), (user - index[0], friend)), shape)
    )


def _read_range(table: Location, users: range, columns: list[str] | None) -> pa.Table:
    user = pc.field("user_index")
    return read_files(table, _parts(table), columns, (user >= users.start) & (user < users.stop))


def _history_files(folder: Location, counts: np.ndarray) -> list[Entry]:
    files = _parts(folder / "history")
    rows = count_rows(folder / "history", files)
    if rows != counts.sum():
        raise UserError(
            f"{folder / 'history'} has {rows:,} rows, not {counts.sum():,}. Run prepare again."
        )
    return files


def _batches(
    folder: Location, files: list[Entry], columns: list[str] | None = None
) -> Iterator[pa.RecordBatch]:
    for entry in files:
        with (folder / entry.path).reading() as path, pq.ParquetFile(path) as file:
            yield from file.iter_batches(1 << 18, columns=columns)


def _places(pois: pa.Table, ids: Ids) -> Places:
    given = [name for name in _OPTIONAL_TEXTS if name in pois.column_names]
    listed = {}
    if "is_gone" in pois.column_names:
        listed = {
            "added_day": pois["added_on"].cast(pa.int32()).cast(pa.float32()).to_numpy(),
            "is_catalogued": pois["is_gone"].is_valid().to_numpy(),
            "is_gone": pois["is_gone"].fill_null(False).to_numpy(),
        }
    return Places(
        ids=ids,
        latitude=pois["latitude"].to_numpy(),
        longitude=pois["longitude"].to_numpy(),
        category=_texts(pois["category"]),
        kept=pois["kept"].to_numpy(),
        **{name: _texts(pois[name]) for name in given if pois[name].null_count < len(pois)},
        **listed,
    )


def _texts(column: pa.ChunkedArray) -> np.ndarray:
    """Texts and Nones. Equal texts are one object, which saves most of the memory."""
    distinct = column.unique()
    return distinct.to_numpy(zero_copy_only=False)[pc.index_in(column, distinct).to_numpy()]


def _histories(
    places: Places,
    counts: np.ndarray,
    batches: Iterable[pa.RecordBatch],
    users: Users | None = None,
) -> Histories:
    starts = np.cumsum(counts) - counts
    arrays = {name: np.empty(counts.sum(), kind) for name, kind in _ARRAYS.items()}
    for batch in batches:
        columns = {name: batch[name] for name in _ARRAYS}
        columns["part"] = pc.index_in(batch["part"], pa.array(part.name.lower() for part in Part))
        rows = starts[batch["user_index"].to_numpy()] + batch["position"].to_numpy()
        for name, column in columns.items():
            values = column.to_numpy(zero_copy_only=False)
            arrays[name][rows] = values.astype("M8[s]") if name == "timestamp" else values
    return Histories(places, *arrays.values(), users=users)  # type: ignore[misc, arg-type]
