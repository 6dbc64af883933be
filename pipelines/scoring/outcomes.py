"""What users did after a night: the cases on which that night's tables are scored.

| Table | A case is | Its targets are |
|---|---|---|
| `next` | a user | the place of their first check-in within 7 days |
| `discover` | a user | all places new to them that they visit within 30 days |
| `by_time` | a user and one of the night's four slots | the place of their first check-in in it |

Only users who had a check-in before the night count. Nobody else and no place is filtered out.
"""

from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from models.data.histories import DAY
from models.data.queries import SLOT
from pipelines.scoring.personal import slots_of
from pipelines.store.prepared import Prepared

# How long after the night a check-in can still be a target. The last slot ends within two days.
WINDOW_DAYS = {"next": 7, "discover": 30, "by_time": 2}


def known_until(night: datetime, newest: datetime | None) -> float:
    """The epoch second from which check-ins were unknown on a night. See `Outcomes.after`."""
    return min(night.timestamp(), newest.timestamp() + 1 if newest else np.inf)


@dataclass(frozen=True)
class Outcomes:
    """The targets of one night's lists.

    Attributes:
        night: The cutoff of the tables.
        past: The check-ins that were known that night.
        targets: For each table, a row for each target. It has `user_id`, `poi_id`, `user` (the
            index in `past`), and for `by_time` also `slot_start`.
    """

    night: datetime
    past: Prepared
    targets: dict[str, pd.DataFrame]

    @staticmethod
    def after(night: datetime, prepared: Prepared, newest: datetime | None = None) -> "Outcomes":
        """Find the targets in check-ins that reach beyond the night.

        Args:
            newest: The newest check-in that had arrived that night. Later ones are left out of
                `past`, so that a baseline knows no more than the published lists did.
        """
        histories, cutoff = prepared.histories, night.timestamp()
        past = prepared.before(known_until(night, newest))
        known = pd.Index(past.user_ids).get_indexer(prepared.user_ids)[histories.user]
        days = (histories.time - cutoff) / DAY
        rows = np.flatnonzero((known >= 0) & (days >= 0) & (days < WINDOW_DAYS["discover"]))
        later = pd.DataFrame({
            "user": known[rows],
            "user_id": prepared.user_ids[histories.user[rows]],
            "poi_id": histories.places.ids[histories.place[rows]],
        })  # fmt: skip

        starts = slots_of(past.histories, past.zones, night)[0][known[rows]]
        since_start = histories.time[rows, None] - starts
        at, slot = np.nonzero((since_start >= 0) & (since_start < SLOT))
        slot_start = pd.to_datetime(starts[at, slot], unit="s", utc=True).as_unit("us")
        timed = later.iloc[at].assign(slot_start=slot_start)
        targets = {
            "next": later[days[rows] < WINDOW_DAYS["next"]].drop_duplicates("user"),
            "discover": later[histories.visit_number[rows] == 1],
            "by_time": timed.drop_duplicates(["user", "slot_start"]),
        }
        return Outcomes(night, past, targets)

    @property
    def users(self) -> np.ndarray:
        """The indices in `past` of the users who have a case, in ascending order."""
        return np.unique(np.concatenate([rows["user"] for rows in self.targets.values()]))

    def sample(self, most_users: int) -> "Outcomes":
        """The cases of at most that many users, who are always drawn in the same way."""
        chosen = np.random.default_rng(0).permutation(self.users)[:most_users]
        targets = {name: rows[rows["user"].isin(chosen)] for name, rows in self.targets.items()}
        return Outcomes(self.night, self.past, targets)
