"""What users did after a night: the cases on which that night's tables are scored.

| Cases | One case is | Its targets are |
|---|---|---|
| first check-in | a user | the place of their first check-in |
| new places | a user | all places new to them that they visit |
| slots | a user and one of the night's four slots | the place of their first check-in in it |
| moves | one of a user's first ten moves that start after the night, at a known place | its end |

Each table's specification names its cases, and how long after the night they may be. Only users who
had a check-in before the night count. Nobody else and no place is filtered out.

The tables by place or area have other cases, and their baselines are here too:

| Cases | One case is | Its targets are |
|---|---|---|
| new users | a new user, with the list for everywhere | their first check-in |
| new places after it | a user, with the list of their latest public place | their new places |
| first visitors | a public place | the known users who come for the first time |
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa

from models.data.geography import distance_km, geohash
from models.data.histories import DAY, Histories
from models.data.lookups import values_at
from models.data.queries import SLOT
from pipelines.config.tables import GATED, MEASURES, Cases
from pipelines.evaluation.metrics import K
from pipelines.scoring.audience import audience_table, candidates
from pipelines.scoring.for_anyone import EVERYWHERE, LETTERS, popular
from pipelines.scoring.lists import FALLBACK, texts_at
from pipelines.scoring.personal import slots_of
from pipelines.scoring.users import UserBatch
from pipelines.store.prepared import Prepared

WINDOW_DAYS = {name: measure.window_days for name, measure in GATED.items()}
MOVES_OF_A_USER = 10  # on one night, so that a few very active people do not make the figure
_TargetsAndBaseline = tuple[pd.DataFrame, pa.Table]
_SIMILAR_ROWS = pa.schema(
    {"poi_id": pa.string(), "rank": pa.int64(), "similar_poi_id": pa.string()}
)
HALF_KM = 30.0  # A place's visitors count half at this distance from the user's last location.
AROUND = 200  # The candidates are twice this many: the nearest places, and the best known.
USERS_AT_ONCE = 2000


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


def cases_by_place(cases: Cases, outcomes: Outcomes, batch: UserBatch) -> _TargetsAndBaseline:
    """The targets of one kind of case, and the baseline's rows for them."""
    return _CASES[cases](outcomes, batch)


def _new_places_after_it(outcomes: Outcomes, batch: UserBatch) -> _TargetsAndBaseline:
    histories = batch.histories
    found = outcomes.targets["discover"]
    rows = (batch.catalogue.is_open & batch.catalogue.is_public)[histories.place]
    visited = pd.Series(histories.places.ids[histories.place[rows]])
    latest = visited.groupby(histories.user[rows]).last()
    targets = pd.DataFrame(
        {
            "user": found["user"],
            "poi_id": found["user"].map(latest).astype(object),
            "similar_poi_id": found["poi_id"],
        }
    ).dropna()
    return targets, _popular_around(targets["poi_id"].unique(), batch)


def _first_visitors(outcomes: Outcomes, batch: UserBatch) -> _TargetsAndBaseline:
    listed = batch.catalogue.places.ids[batch.catalogue.is_scored]
    found = outcomes.targets["discover"]
    targets = found[found["poi_id"].isin(listed)]
    baseline = audience_table(candidates(FALLBACK, batch, outcomes.night), batch.catalogue.places)
    return targets[["poi_id", "user_id"]], baseline


def _new_users(outcomes: Outcomes, batch: UserBatch) -> _TargetsAndBaseline:
    targets = pd.DataFrame({"poi_id": outcomes.newcomers}, dtype=object)
    return targets.assign(area=EVERYWHERE, newcomer=targets.index), popular(batch.catalogue)


_CASES: dict[Cases, Callable[[Outcomes, UserBatch], _TargetsAndBaseline]] = {
    "new places after it": _new_places_after_it,
    "first visitors": _first_visitors,
    "new users": _new_users,
}


def _popular_around(ids: np.ndarray, batch: UserBatch) -> pa.Table:
    """For each of these places, `popular` for its area and then for everywhere."""
    places = batch.catalogue.places
    table = popular(batch.catalogue).to_pandas()
    place = places.ids.get_indexer(ids)
    located = place[~np.isnan(places.latitude[place])]
    areas = pd.DataFrame(
        {
            "place": places.ids[np.append(located, place)],
            "area": [*geohash(places.latitude[located], places.longitude[located], LETTERS)]
            + [EVERYWHERE] * len(place),
        },
        dtype=object,
    )
    rows = areas.merge(table, on="area").query("place != poi_id")
    rows = rows.assign(is_far=rows["area"] == EVERYWHERE).sort_values(["is_far", "rank"])
    rows = rows.drop_duplicates(["place", "poi_id"])
    rank = rows.groupby("place").cumcount() + 1
    return pa.table([rows["place"], rank, rows["poi_id"]], schema=_SIMILAR_ROWS)


def popular_nearby(batch: UserBatch, user: np.ndarray) -> list[pa.Table]:
    """The `user_id`, `rank` and `poi_id` of these users' top rows."""
    groups = np.split(user, range(USERS_AT_ONCE, len(user), USERS_AT_ONCE))
    return [_top_rows(batch, some) for some in groups if len(some)]


def _top_rows(batch: UserBatch, user: np.ndarray) -> pa.Table:
    catalogue = batch.catalogue
    place = np.sort(catalogue.snapshot.around(batch.last_place[user], AROUND), axis=1)
    km = distance_km(batch.last_point[user, None], catalogue.places.points[place])
    score = catalogue.place_stats.visitors[place] / (1 + np.nan_to_num(km, nan=HALF_KM) / HALF_KM)
    known = values_at(batch.visits + batch.is_dismissed, user.repeat(place.shape[1]), place.ravel())
    is_repeat = np.diff(place, axis=1, prepend=-1) == 0  # The padding of -1 is one too.
    is_too_far = km > (catalogue.rules.radius_km or np.inf)
    score[is_repeat | is_too_far | (known.reshape(place.shape) > 0)] = 0
    best = np.argsort(-score, axis=1)[:, :K]
    row, rank = np.nonzero(np.take_along_axis(score, best, 1))
    return pa.table(
        {
            "user_id": texts_at(batch.user_ids, user[row]),
            "rank": rank + 1,
            "poi_id": catalogue.places.ids.take(place[row, best[row, rank]]),
        }
    )
