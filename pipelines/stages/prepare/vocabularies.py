"""Bringing an earlier run's `users` and `pois` up to date, and finding whose rows change."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.settings import PrepareSettings
from pipelines.io.locations import Location
from pipelines.stages.prepare.places import commonest_zone
from pipelines.stages.prepare.sequences import MICROS
from pipelines.stages.prepare.writing import k_core_of
from pipelines.store.places import differs
from pipelines.store.prepared import files_by_task, read_files, read_vocabulary

PAIR = ["user_index", "poi_index"]
CHECKIN = [*PAIR, "timestamp"]
# The columns of `pois` that a check-in's row is made from.
_IN_CHECKINS = [
    "latitude",
    "longitude",
    "category",
    "name",
    "moved_at",
    "former_latitude",
    "former_longitude",
    "zone",
    "kept",
]


@dataclass(frozen=True)
class Renumbering:
    """[earlier index] Tonight's index of each user, and of each place. New ids shift them."""

    user_index: np.ndarray
    poi_index: np.ndarray

    def apply(self, rows: pa.Table) -> pa.Table:
        for name, tonight in zip(PAIR, (self.user_index, self.poi_index), strict=True):
            at = rows.schema.get_field_index(name)
            rows = rows.set_column(at, rows.field(at), pa.array(tonight[rows[name].to_numpy()]))
        return rows


@dataclass(frozen=True)
class Vocabularies:
    """Tonight's `users` and `pois`.

    Attributes:
        is_redone: [user] Whether any of the user's rows may differ from the earlier run's in more
            than its indices.
        is_needed: [place] Whether such a user has been there.
    """

    users: pa.Table
    pois: pa.Table
    renumbering: Renumbering
    is_redone: np.ndarray
    is_needed: np.ndarray


def updated_vocabularies(
    earlier: Location, new: pa.Table, described: pa.Table, settings: PrepareSettings, zone: str
) -> Vocabularies:
    """Add new rows to the vocabularies of an earlier run's `prepared` folder.

    Args:
        new: The `user_id`, `poi_id` and `timestamp` of raw rows that the earlier run has not read.
        described: The columns of `pois` but for `kept` and the index, for the places of those rows.
        zone: The time zone if no place has a location.
    """
    old_users = read_vocabulary(earlier, "user")
    old_pois = read_vocabulary(earlier, "poi")
    user_ids = pa.chunked_array([*old_users["user_id"].chunks, *new["user_id"].chunks]).unique()
    user_ids = user_ids.sort()
    pois = old_pois.filter(pc.invert(pc.is_in(old_pois["poi_id"], described["poi_id"])))
    pois = pois.drop_columns(["kept", "poi_index"])
    pois = pa.concat_tables([pois, described.select(pois.column_names).cast(pois.schema)])
    pois = pois.sort_by("poi_id")
    if settings.timezone == "local":
        pois = _with_commonest_zone(pois, zone)

    renumbering = Renumbering(
        user_index=_positions(old_users["user_id"], user_ids),
        poi_index=_positions(old_pois["poi_id"], pois["poi_id"]),
    )
    new = pa.table(
        {
            "user_index": _positions(new["user_id"], user_ids),
            "poi_index": _positions(new["poi_id"], pois["poi_id"]),
            "timestamp": new["timestamp"],
        }
    )
    is_active = _mask(new["user_index"], len(user_ids))
    pairs = _pairs(earlier / "history", renumbering, new, is_active)
    user, place, visits = (pairs[name].to_numpy() for name in (*PAIR, "visits"))
    kept = k_core_of(pairs, settings)
    users = pa.table(
        {
            "user_id": user_ids,
            "checkins": np.bincount(user, visits).astype(np.int64),
            "kept": _mask(kept["user_index"], len(user_ids)),
            "user_index": np.arange(len(user_ids), dtype=np.int32),
        }
    )
    pois = pois.append_column("kept", pa.array(_mask(kept["poi_index"], len(pois))))
    pois = pois.append_column("poi_index", pa.array(np.arange(len(pois), dtype=np.int32)))

    # A user enters the k-core only through new rows, or with one of their places.
    has_changed = _mask(renumbering.poi_index[_differs(old_pois, pois, renumbering)], len(pois))
    is_redone = is_active | _mask(user[has_changed[place]], len(users))
    is_needed = _mask(place[is_redone[user]], len(pois))
    return Vocabularies(users, pois, renumbering, is_redone, is_needed)


def _with_commonest_zone(pois: pa.Table, otherwise: str) -> pa.Table:
    """Give the places with no location the zone of most others."""
    is_located = pois["latitude"].is_valid()
    counts = pois["zone"].filter(is_located).value_counts()
    names = counts.field("values").to_numpy(zero_copy_only=False)
    votes = counts.field("counts").to_numpy()
    commonest = commonest_zone(names, votes, otherwise)
    zone = pc.if_else(is_located, pois["zone"], commonest)
    return pois.set_column(pois.schema.get_field_index("zone"), "zone", zone)


def _pairs(
    history: Location, renumbering: Renumbering, new: pa.Table, is_active: np.ndarray
) -> pa.Table:
    """Each pair of a user and a place, with its distinct `visits` in the earlier and new rows."""

    def counted(rows: pa.Table) -> pa.Table:
        counts = rows.group_by(PAIR).aggregate([([], "count_all")])
        return counts.rename_columns({"count_all": "visits"})

    pairs = []
    of_active = [new]
    for files in files_by_task(history).values():
        rows = renumbering.apply(read_files(history, files, CHECKIN)).cast(new.schema)
        is_theirs = is_active[rows["user_index"].to_numpy()]
        pairs.append(counted(rows.filter(~is_theirs)))
        of_active.append(rows.filter(is_theirs))
    distinct = pa.concat_tables(of_active).group_by(CHECKIN).aggregate([])
    return pa.concat_tables([*pairs, counted(_without_rounded_repeats(distinct))])


def _without_rounded_repeats(rows: pa.Table) -> pa.Table:
    """As the function of that name in `sequences.py`."""
    rows = rows.sort_by([(name, "ascending") for name in CHECKIN])
    user, place, time = (rows[name].to_numpy().astype(np.int64) for name in CHECKIN)
    is_close = (np.diff(user) == 0) & (np.diff(place) == 0) & (np.diff(time) < MICROS)
    has_close = np.append(is_close, False) | np.append(False, is_close)
    return rows.filter(~has_close[: len(rows)] | (time % MICROS != 0))


def _differs(old_pois: pa.Table, pois: pa.Table, renumbering: Renumbering) -> np.ndarray:
    """[earlier place] Whether its check-ins would have other values tonight."""
    tonight = pois.select(_IN_CHECKINS).take(renumbering.poi_index)
    return differs(old_pois.select(_IN_CHECKINS), tonight).to_numpy()


def _positions(ids: pa.ChunkedArray, among: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return pc.index_in(ids, among).to_numpy()


def _mask(indices: np.ndarray | pa.ChunkedArray, size: int) -> np.ndarray:
    mask = np.zeros(size, bool)
    mask[np.asarray(indices)] = True
    return mask
