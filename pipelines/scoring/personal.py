"""The rows of `next`, `discover` and `by_time`, which are made together, and of `popular`."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from models.catalog import Model
from models.data.histories import DAY, HOUR, Histories
from models.data.queries import SLOT, Kind, Queries
from models.recommenders.heuristics import Heuristic
from models.recommenders.network import Network
from pipelines.config.tables import SPECS
from pipelines.scoring.after import MoveLists
from pipelines.scoring.context import ServingContext
from pipelines.scoring.lists import FALLBACK, Lists, to_table, top_lists
from pipelines.scoring.makers import maker_of
from pipelines.scoring.popular import popular

SLOTS = DAY // SLOT
# The queries that each user gets, in order: `next`, `discover`, then each slot of `by_time`.
KINDS = [Kind.AFTER, Kind.NEW, *[Kind.SLOT] * SLOTS]


@dataclass(frozen=True)
class Scorer:
    """Makes the published tables from a model. It can be sent to a Spark executor.

    Attributes:
        model: The model or heuristic that serves.
        context: The histories and the filters.
        zones: [places] The name of each place's time zone.
        as_of: The cutoff, which is the time that the tables are for.
        baseline_tables: The tables that the heuristic `FALLBACK` serves in place of the model.
    """

    model: Model
    context: ServingContext
    zones: np.ndarray
    as_of: datetime
    baseline_tables: tuple[str, ...] = ()

    def maker(self, table: str) -> Model:
        """Who makes the table with this name: the model, or `FALLBACK`."""
        return maker_of(SPECS[table], self.model, self.baseline_tables)

    def tables(self, users: range | np.ndarray) -> dict[str, pa.Table]:
        """The rows of `next`, `discover` and `by_time`, for user indices in ascending order.

        `by_time`, which is most of the work, has no rows unless `recommend.tables` names it.
        If the check-ins have no time of day, each of its slots has the list of `next`.
        """
        tables = self._tables_by(self.model, np.asarray(users))
        if behind := [name for name in tables if self.maker(name) != self.model]:
            counted = self._tables_by(FALLBACK, np.asarray(users))
            tables |= {name: counted[name] for name in behind}
        return tables

    def move_lists(self) -> MoveLists:
        """What makes `after` and `after_place`."""
        return MoveLists(self.maker("after"), self.context)

    def _tables_by(self, model: Model, user: np.ndarray) -> dict[str, pa.Table]:
        """All of a user's queries are scored together, so each history is encoded only once."""
        histories = self.context.histories
        last = self.context.last_row[user]
        starts, offsets = slots_of(histories, self.zones, self.as_of, last)
        middles = starts + SLOT // 2
        if not isinstance(model, Heuristic):
            # A network derives local time from the UTC offset of the last check-in. Daylight
            # saving may have changed since, so each middle is shifted by the difference.
            middles += offsets - histories.utc_offset[last, None]
        no_slots = np.empty((len(user), 0), np.int64)
        if "by_time" not in self.context.rules.tables:
            starts = no_slots
            middles = no_slots
        if self.context.clock.is_missing:  # Each slot then gets the list of `next`, below.
            middles = no_slots
        times = np.column_stack([np.full((len(user), 2), int(self.as_of.timestamp())), middles])
        kinds = KINDS[: times.shape[1]]
        queries = Queries(np.repeat(last, len(kinds)), times.ravel(), np.tile(kinds, len(user)))
        slot_user = user.repeat(starts.shape[1])
        lists = top_lists(model, self.context, queries)

        def of(kind: Kind) -> Lists:
            return lists[queries.kind == kind]

        by_slot = of(Kind.SLOT)
        if self.context.clock.is_missing:
            by_slot = of(Kind.AFTER)[np.arange(len(user)).repeat(starts.shape[1])]
        return {
            "next": to_table(of(Kind.AFTER), self.context, user),
            "discover": to_table(of(Kind.NEW), self.context, user),
            "by_time": to_table(by_slot, self.context, slot_user, starts.ravel()),
        }

    def shared_tables(self) -> dict[str, pa.Table]:
        """The tables that are not by user, by name. They are made once for the whole run."""
        return {"popular": popular(self.context)}


def statistics_cutoffs(model: Model, as_of: datetime) -> list[int]:
    """The nights before the data's end at which the model may ask for place statistics.

    A change of daylight saving can move a slot's query up to an hour before `as_of`.
    """
    night = (model.task.night or 0) if isinstance(model, Network) else 0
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
