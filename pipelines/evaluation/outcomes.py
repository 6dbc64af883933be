"""What users did after a night: the cases on which that night's tables are scored.

| Cases | One case is | Its targets are |
|---|---|---|
| first check-in | a user | the place of their first check-in |
| new places | a user | all places new to them that they visit |
| slots | a user and one of the night's four slots | the place of their first check-in in it |
| moves | one of a user's first ten moves that start after the night, at a known place | its end |

Each table's specification names its cases, and how long after the night they may be.
Only users who had a check-in before the night count. Nobody else and no place is filtered out.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np
import pandas as pd

from models.data.histories import DAY, Histories
from models.data.queries import SLOT
from pipelines.config.tables import GATED, MEASURES, Cases
from pipelines.scoring.personal import slots_of
from pipelines.store.prepared import Prepared

WINDOW_DAYS = {name: measure.window_days for name, measure in GATED.items()}
MOVES_OF_A_USER = 10  # on one night, so that a few very active people do not make the figure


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
            index in `past`), and the table's other keys. A move also has a number, `move`,
            and the epoch second of the check-in that it starts from, `from_time`.
            Rows that differ only in `poi_id` belong to one case.
        newcomers: The `poi_id` of the first check-in of each user who is new after the night.
    """

    night: datetime
    past: Prepared
    targets: dict[str, pd.DataFrame]
    newcomers: np.ndarray = field(default_factory=lambda: np.empty(0, object))

    @staticmethod
    def after(
        night: datetime,
        prepared: Prepared,
        newest: datetime | None = None,
        window_days: Mapping[str, float] = WINDOW_DAYS,
    ) -> "Outcomes":
        """Find the targets in check-ins that reach beyond the night.

        Args:
            newest: The newest check-in that had arrived that night. Later ones are left out of
                `past`, so that a baseline knows no more than the published lists did.
            window_days: The tables to find targets for, and how long after the night each may be.
        """
        histories = prepared.histories
        cutoff = night.timestamp()
        past = prepared.before(known_until(night, newest))
        known = pd.Index(past.user_ids).get_indexer(prepared.user_ids)[histories.user]
        targets = {}
        for name, days in window_days.items():
            is_inside = (cutoff <= histories.time) & (histories.time < cutoff + days * DAY)
            rows = np.flatnonzero((known >= 0) & is_inside)
            later = {
                "user": known[rows],
                "user_id": prepared.user_ids[histories.user[rows]],
                "poi_id": histories.places.ids[histories.place[rows]],
            }
            window = _Window(night, past, histories, pd.DataFrame(later, index=rows))
            targets[name] = _TARGETS[MEASURES[name].cases](window).reset_index(drop=True)
        days_later = (histories.time - cutoff) / DAY
        is_soon = (days_later >= 0) & (days_later < MEASURES["popular"].window_days)
        newcomers = histories.places.ids[histories.place[histories.is_first & is_soon]]
        return Outcomes(night, past, targets, newcomers)

    @property
    def users(self) -> np.ndarray:
        """The indices in `past` of the users who have a case, in ascending order."""
        return np.unique(np.concatenate([rows["user"] for rows in self.targets.values()]))

    def sample(self, most_users: int) -> "Outcomes":
        """The cases of at most that many users, who are always drawn in the same way."""
        chosen = np.random.default_rng(0).permutation(self.users)[:most_users]
        return self.of_users(chosen)

    def of_users(self, chosen: np.ndarray) -> "Outcomes":
        """The cases of the users with these indices in `past`."""
        targets = {name: rows[rows["user"].isin(chosen)] for name, rows in self.targets.items()}
        return replace(self, targets=targets)


@dataclass(frozen=True)
class _Window:
    """The known users' check-ins in the days after a night, indexed by row of `histories`."""

    night: datetime
    past: Prepared
    histories: Histories
    checkins: pd.DataFrame

    def first_checkins(self) -> pd.DataFrame:
        return self.checkins.drop_duplicates("user")

    def new_places(self) -> pd.DataFrame:
        return self.checkins[self.histories.visit_number[self.checkins.index] == 1]

    def slots(self) -> pd.DataFrame:
        starts, _ = slots_of(self.past.histories, self.past.zones, self.night)
        starts = starts[self.checkins["user"]]
        since_start = self.histories.time[self.checkins.index][:, None] - starts
        at, slot = np.nonzero((since_start >= 0) & (since_start < SLOT))
        slot_start = pd.to_datetime(starts[at, slot], unit="s", utc=True).as_unit("us")
        timed = self.checkins.iloc[at].assign(slot_start=slot_start)
        return timed.drop_duplicates(["user", "slot_start"])

    def moves(self) -> pd.DataFrame:
        histories = self.histories
        past = self.past
        rows = self.checkins.index.to_numpy()
        if past.place_stats:
            is_known = past.place_stats.visitors > 0
        else:
            is_known = np.bincount(past.histories.place, minlength=len(histories.places)) > 0
        origin = histories.place[rows - 1]
        starts_later = histories.time[rows - 1] >= self.night.timestamp()
        start = {"from_poi_id": histories.places.ids[origin], "from_time": histories.time[rows - 1]}
        moves = self.checkins.assign(**start, move=rows)
        moves = moves[histories.is_move[rows] & starts_later & is_known[origin]]
        return moves.groupby("user").head(MOVES_OF_A_USER)


_TARGETS: dict[Cases, Callable[[_Window], pd.DataFrame]] = {
    "first check-in": _Window.first_checkins,
    "new places": _Window.new_places,
    "slots": _Window.slots,
    "moves": _Window.moves,
}
