"""The rows of every published table.

To add a table, name it in `pipelines.store.manifests.TABLES`, and return its rows from
`Scorer.tables` if it has lists for each user, or else from `Scorer.shared_tables`.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from models.catalog import Model
from models.data.histories import DAY
from models.data.queries import SLOT, Kind, Queries
from pipelines.scoring.context import ServingContext
from pipelines.scoring.lists import Lists, to_table, top_lists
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
    """

    model: Model
    context: ServingContext
    zones: np.ndarray
    as_of: datetime

    def tables(self, users: range) -> dict[str, pa.Table]:
        """The rows of each per-user table, by its name, for a range of user indices.

        All of a user's queries are scored together, so each history is encoded only once.
        """
        histories, user = self.context.histories, np.asarray(users)
        last = self.context.last_row[user]
        zones, zone = np.unique(self.zones[histories.place[last]], return_inverse=True)
        zone_slots = np.array([slots(self.as_of, name) for name in zones])
        starts, offsets = zone_slots[zone].transpose(2, 0, 1)  # each [users, SLOTS]
        # The model derives local time from the UTC offset of the last check-in. Daylight saving
        # may have changed since, so the middle of each slot is shifted by the difference.
        middles = starts + SLOT // 2 + offsets - histories.utc_offset[last, None]
        times = np.column_stack([np.full((len(user), 2), int(self.as_of.timestamp())), middles])
        queries = Queries(np.repeat(last, len(KINDS)), times.ravel(), np.tile(KINDS, len(user)))
        lists = top_lists(self.model, self.context, queries)

        def of(kind: Kind) -> Lists:
            return lists[queries.kind == kind]

        return {
            "next": to_table(of(Kind.AFTER), self.context, user),
            "discover": to_table(of(Kind.NEW), self.context, user),
            "by_time": to_table(of(Kind.SLOT), self.context, user.repeat(SLOTS), starts.ravel()),
        }

    def shared_tables(self) -> dict[str, pa.Table]:
        """The tables that are not by user, by name. They are made once for the whole run."""
        return {"popular": popular(self.context)}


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
