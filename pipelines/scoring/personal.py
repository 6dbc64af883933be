"""The three tables that have lists for each user."""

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
    """All that scoring needs. It can be sent to a Spark executor."""

    model: Model
    context: ServingContext
    zones: np.ndarray
    as_of: datetime

    def tables(self, users: range) -> dict[str, pa.Table]:
        """One pass answers all of a user's questions, so the history is read once."""
        histories, user = self.context.histories, np.asarray(users)
        last = self.context.last_row[user]
        zones, zone = np.unique(self.zones[histories.place[last]], return_inverse=True)
        starts, offsets = np.array([slots(self.as_of, name) for name in zones])[zone].transpose(
            2, 0, 1
        )
        # The model reads the clock at the last check-in's offset, which may be last season's.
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
    """The start and UTC offset of the coming slots, which begin at 0, 6, 12 and 18 local time."""
    midnight = as_of.astimezone(ZoneInfo(zone)).replace(hour=0, minute=0, second=0, microsecond=0)
    starts = (midnight + timedelta(seconds=SLOT * n) for n in range(2 * SLOTS + 1))
    coming = [start for start in starts if start.timestamp() >= as_of.timestamp()][:SLOTS]
    return [
        (int(s.timestamp()), int((s.utcoffset() or timedelta()).total_seconds())) for s in coming
    ]
