"""The rows of `next`, `discover` and `by_time`, and the control arm, which gets the baseline's."""

import hashlib
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import TypeVar
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from models.catalog import Model
from models.data.histories import DAY, HOUR, Histories
from models.data.queries import SLOT, Kind, Queries
from pipelines.config.tables import SPECS, Table
from pipelines.scoring import new_places
from pipelines.scoring.after import MoveLists
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.lists import FALLBACK, Lists, Shut, to_table, top_lists
from pipelines.scoring.new_places import with_new_places
from pipelines.scoring.users import UserBatch

SLOTS = DAY // SLOT
KINDS = {"next": Kind.AFTER, "discover": Kind.NEW, "by_time": Kind.SLOT}


@dataclass(frozen=True)
class Scorer:
    """Makes the published tables from a model. It can be sent to a Spark executor.

    Attributes:
        model: The model or heuristic that serves.
        zones: [places] The name of each place's time zone.
        as_of: The cutoff, which is the time that the tables are for.
        baseline_tables: The tables that the heuristic `FALLBACK` serves in place of the model.
    """

    model: Model
    catalogue: Catalogue
    zones: np.ndarray
    as_of: datetime
    baseline_tables: tuple[str, ...] = ()

    def maker(self, table: str) -> Model:
        """Who makes the table with this name: the model, or `FALLBACK`."""
        return maker_of(SPECS[table], self.model, self.baseline_tables)

    def move_lists(self) -> MoveLists:
        """What makes the tables for moves."""
        return MoveLists(self.maker("after"), self.catalogue, self.zones, self.as_of)

    def tables(self, batch: UserBatch, users: range | np.ndarray) -> dict[str, pa.Table]:
        """The rows of `next`, `discover` and `by_time`, for user indices in ascending order.

        `by_time`, which is most of the work, is made only if `recommend.tables` names it.
        """
        waiting = [
            name for name in KINDS if name != "by_time" or name in self.catalogue.rules.tables
        ]
        tables: dict[str, pa.Table] = {}
        while waiting:
            model = self.maker(waiting[0])
            theirs = batch.for_table(waiting[0])
            alike = [
                name
                for name in waiting
                if self.maker(name) == model and batch.catalogue.for_table(name) is theirs.catalogue
            ]
            tables |= self._tables_by(model, theirs, np.asarray(users), alike)
            waiting = [name for name in waiting if name not in alike]
        return tables

    def _tables_by(
        self, model: Model, batch: UserBatch, user: np.ndarray, names: list[str]
    ) -> dict[str, pa.Table]:
        """All of a user's queries are scored together, so each history is encoded only once."""
        last = batch.last_row[user]
        table = np.repeat(names, [SLOTS if name == "by_time" else 1 for name in names])
        kinds = np.array([KINDS[name] for name in table])
        times = np.full((len(user), len(table)), int(self.as_of.timestamp()))
        starts, offsets = slots_of(batch.histories, self.zones, self.as_of, last)
        if self.catalogue.clock.is_missing:
            kinds[table == "by_time"] = Kind.AFTER
        elif "by_time" in names:
            middles = starts + SLOT // 2
            if model.gives_probabilities:
                # A network derives local time from the UTC offset of the last check-in. Daylight
                # saving may have changed since, so each middle is shifted by the difference.
                middles += offsets - batch.histories.utc_offset[last, None]
            times[:, table == "by_time"] = middles
        queries = Queries(np.repeat(last, len(table)), times.ravel(), np.tile(kinds, len(user)))
        table = np.tile(table, len(user))
        lists = top_lists(model, batch, queries, self._shut(table == "by_time", starts))
        made = {}
        for name in names:
            own = lists[table == name]
            if name == "by_time":
                made[name] = to_table(own, batch, user.repeat(SLOTS), starts.ravel())
            elif name == "discover":
                made[name] = self._discover(own, batch, user)
            else:
                made[name] = to_table(own, batch, user)
        return made

    def _shut(self, is_slot: np.ndarray, starts: np.ndarray) -> Shut | None:
        """For queries of which some are for the slots with these starts."""
        if self.catalogue.places.opening_hours is None or not is_slot.any():
            return None
        distinct, at = np.unique(starts.ravel(), return_inverse=True)
        slot = np.full(len(is_slot), len(distinct))
        slot[is_slot] = at
        timetable = self.catalogue.timetable
        by_slot = [timetable.is_shut(each, SLOT, self.zones) for each in distinct.tolist()]
        return Shut(slot, np.stack([*by_slot, np.zeros(len(self.zones), bool)]))

    def _discover(self, lists: Lists, batch: UserBatch, user: np.ndarray) -> pa.Table:
        lists, is_new = with_new_places(lists, batch, user, self.as_of)
        rows = to_table(lists, batch, user)
        reason = pc.if_else(is_new[lists.place >= 0], new_places.REASON, rows["reason"])
        return rows.set_column(rows.column_names.index("reason"), "reason", reason)


def statistics_cutoffs(model: Model, as_of: datetime) -> list[int]:
    """The nights before the data's end at which the model may ask for place statistics.

    A change of daylight saving can move a slot's query up to an hour before `as_of`.
    """
    night = model.task.night
    return [(int(as_of.timestamp()) - early - night) // DAY * DAY + night for early in (HOUR, 0)]


def slots_of(
    histories: Histories, zones: np.ndarray, as_of: datetime, last: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The starts and UTC offsets of `slots`, each [users, SLOTS], where each user was last.

    Args:
        zones: [places] The name of each place's time zone.
        last: [users] The row of each user's latest check-in. By default, that of every user.
    """
    place = histories.place[histories.is_last if last is None else last]
    names, zone = np.unique(zones[place], return_inverse=True)
    found = np.array([slots(as_of, name) for name in names], np.int64).reshape(-1, SLOTS, 2)[zone]
    return found[..., 0], found[..., 1]


def slots(as_of: datetime, zone: str) -> list[tuple[int, int]]:
    """The next four time slots in a zone. Slots begin at 0, 6, 12 and 18 o'clock local time.

    Returns:
        For each slot, its start in epoch seconds and its UTC offset in seconds.
    """
    midnight = as_of.astimezone(ZoneInfo(zone)).replace(hour=0, minute=0, second=0, microsecond=0)
    starts = (midnight + timedelta(seconds=SLOT * n) for n in range(2 * SLOTS + 1))
    coming = [start for start in starts if start.timestamp() >= as_of.timestamp()][:SLOTS]
    return [
        (int(s.timestamp()), int((s.utcoffset() or timedelta()).total_seconds())) for s in coming
    ]


def maker_of(table: Table, model: Model, baseline_tables: Collection[str] = ()) -> Model:
    """The serving model, or `FALLBACK` for the table's baseline.

    Args:
        baseline_tables: The tables that the gate or a lasting fall keeps from the model.
    """
    is_kept_from_it = (table.follows or table.name) in baseline_tables
    skills = {"order": True, "probabilities": model.gives_probabilities, "moves": model.moves}
    return model if table.needs and skills[table.needs] and not is_kept_from_it else FALLBACK


_Maker = TypeVar("_Maker", Scorer, MoveLists)


def in_control(user_ids: np.ndarray, share: float) -> np.ndarray:
    """[user] Whether each is in the control arm. Published nights depend on this very rule.

    >>> in_control(np.array(["a", "b", "c", "d"]), 0.6).tolist()
    [True, False, True, False]
    """
    if not share:
        return np.zeros(len(user_ids), bool)
    hashes = (hashlib.sha256(f"nextpoi:{each}".encode()).digest()[:4] for each in user_ids)
    return np.frombuffer(b"".join(hashes), ">u4") < share * 2**32


def personal_tables(scorer: Scorer, batch: UserBatch, users: np.ndarray) -> dict[str, pa.Table]:
    """`Scorer.tables` as they are published."""
    return _by_arm(scorer, batch, users, lambda maker, some: maker.tables(batch, some))


def after_table(moves: MoveLists, batch: UserBatch, users: np.ndarray) -> pa.Table:
    """`MoveLists.after` as it is published."""
    made = _by_arm(moves, batch, users, lambda maker, some: {"after": maker.after(batch, some)})
    return made["after"]


def _by_arm(
    maker: _Maker,
    batch: UserBatch,
    users: np.ndarray,
    make: Callable[[_Maker, np.ndarray], dict[str, pa.Table]],
) -> dict[str, pa.Table]:
    """Each arm's rows from its own maker, with the column `arm`, in the order of the users."""
    if not (share := batch.catalogue.rules.control_share):
        return make(maker, users)
    ids = batch.user_ids[users]
    is_control = in_control(ids, share)
    arms = {
        "model": (maker, users[~is_control]),
        "control": (replace(maker, model=FALLBACK), users[is_control]),
    }
    pieces: dict[str, list[pa.Table]] = {}
    for arm, (theirs, some) in arms.items():
        for name, rows in make(theirs, some).items() if len(some) else ():
            pieces.setdefault(name, []).append(rows.append_column("arm", pa.repeat(arm, len(rows))))
    tables = {name: pa.concat_tables(both) for name, both in pieces.items()}
    return {
        name: rows.take(pc.sort_indices(pc.index_in(rows["user_id"], pa.array(ids, pa.string()))))
        for name, rows in tables.items()
    }
