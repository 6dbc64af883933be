"""How busy each place has been, day by day: which are popular now, and which are dormant."""

from dataclasses import dataclass, fields
from functools import cached_property, reduce
from itertools import chain
from operator import add

import numpy as np
import pandas as pd
from scipy import sparse

from models.data.geography import grid_cells
from models.data.histories import DAY, Histories, Places, is_busy
from models.data.shards import Shards
from pipelines.processes import release_freed_memory
from pipelines.scoring.opening import HourlyVisits
from pipelines.scoring.times_of_day import Residents
from pipelines.store.comparison import compare

DAYS = 100_000  # since 1970, which is beyond any time that ingest accepts
RATE_DAYS = 30  # A place's own rate is that of this many of its latest days with a visit.
# A silence is unexplained if the place's own rate gives it less than this chance. Visits come in
# bursts, so the true chance is higher, and a laxer limit takes out places that people still go to.
UNEXPLAINED = 1e-5
AREA_SIZES_KM = (5, 50)
FEWEST_NEIGHBOURS = 5  # With fewer other places in an area, all of them may well have closed.
# In days, of which the gaps in the data do not count. Another window replaces the usual one only
# if it has clearly done better.
USUAL_WINDOW = 90
OTHER_WINDOWS = (14, 30, 180, 365)
# The windows are tried on this many nights, this many days apart.
TRIAL_NIGHTS = 8
TRIAL_DAYS = 7
TRIAL_LENGTH = 10  # of the lists that are tried


@dataclass(frozen=True)
class Activity:
    """Counts [place, day] of all users' check-ins. A day is a UTC date, counted from 1970.

    Attributes:
        checkins: The check-ins at the place on that day.
        last_visits: The people whose latest visit to the place was on that day.
        residents: Who spends their nights at each place, whatever the day.
        by_hour: The recent visits to the places that state their hours.
    """

    checkins: sparse.csr_array
    last_visits: sparse.csr_array
    residents: Residents
    by_hour: HourlyVisits

    @staticmethod
    def of(histories: Histories | Shards) -> "Activity":
        """Count the check-ins, a shard at a time."""
        return Shards.of(histories).summed(lambda shard: [_count(shard)])[0]

    @staticmethod
    def join(pieces: list["Activity"]) -> "Activity":
        """The counts of several sets of different users together."""
        release_freed_memory()
        columns = ([getattr(piece, each.name) for piece in pieces] for each in fields(Activity))
        return Activity(*(reduce(add, reversed(column)) for column in columns))  # smallest first

    def __len__(self) -> int:
        """How many pairs of a place and a day have a check-in."""
        return self.checkins.nnz

    @cached_property
    def by_day(self) -> np.ndarray:
        """[day] The check-ins at all places, up to the day of the newest."""
        return np.trim_zeros(np.ones(self.checkins.shape[0], np.int32) @ self.checkins, "b")

    @cached_property
    def last_day(self) -> np.ndarray:
        """[place] The day of its latest check-in, or 0 if it has none."""
        starts = self.checkins.indptr
        return np.where(np.diff(starts), self.checkins.indices[starts[1:] - 1], 0)

    def visitors_since(self, day: int) -> np.ndarray:
        """[place] How many people have been there on that day or later."""
        return self.last_visits[:, day:].sum(axis=1).astype(np.int32)

    def is_dormant(self, fewest_days: int, places: Places) -> np.ndarray:
        """[place] Whether its silence is far longer than its own rate explains.

        A pause or a lull in the whole data, or in the place's area, is no silence. So a silence
        counts only for as many days as it would have taken there, while the place was in use, to
        make the check-ins since then.

        Args:
            fewest_days: No shorter silence counts, however busy the place was.
        """
        starts = self.checkins.indptr
        visited = np.flatnonzero(np.diff(starts))
        end = starts[visited + 1]
        begin = np.maximum(starts[visited], end - RATE_DAYS)
        first_day = self.checkins.indices[begin]
        last_day = self.checkins.indices[end - 1]
        days_in_use = last_day - first_day + 1

        total = np.cumsum(self.checkins.data, dtype=np.int32)
        own = total[end - 1] - total[begin] + self.checkins.data[begin]
        del total
        silence = len(self.by_day) - 1 - last_day
        areas = (grid_cells(places.latitude, places.longitude, km) for km in AREA_SIZES_KM)
        for area in (pd.factorize(each)[0] for each in chain([np.zeros(len(places))], areas)):
            during, since = self._in_area(area, visited, first_day, last_day)
            pace = since * days_in_use / np.maximum(during - own, 1)
            has_company = np.bincount(area[visited])[area[visited]] > FEWEST_NEIGHBOURS
            can_tell = (has_company & (during > own)) | (not area.any())
            silence = np.where(can_tell, np.minimum(silence, pace), silence)

        # The chance that visits at one steady rate would all have come before the silence.
        chance = (days_in_use / (days_in_use + silence)) ** (end - begin)
        is_dormant = np.zeros(self.checkins.shape[0], bool)
        is_dormant[visited] = (silence >= fewest_days) & (chance < UNEXPLAINED)
        return is_dormant

    def _in_area(
        self, area: np.ndarray, place: np.ndarray, first_day: np.ndarray, last_day: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The check-ins in each place's area from its first day to its last, and those since."""
        entries = area.astype(np.int32), np.arange(len(area), dtype=np.int32)
        member = sparse.csr_array((np.ones(len(area), np.int32), entries))
        counts = (member @ self.checkins).sorted_indices().tocoo()
        key = counts.row.astype(np.int64) * DAYS + counts.col
        total = np.append(0, np.cumsum(counts.data))
        first, last, end = (
            total[np.searchsorted(key, area[place] * DAYS + day)]
            for day in (first_day, last_day + 1, DAYS)
        )
        return last - first, end - last


def _count(histories: Histories) -> Activity:
    place = histories.place.astype(np.int32)
    day = (histories.time // DAY).astype(np.int32)
    pair = histories.user.astype(np.int64) * len(histories.places) + place
    is_last = ~pd.Index(pair).duplicated(keep="last")

    def counts(rows: np.ndarray | slice) -> sparse.csr_array:
        ones = np.ones(len(place[rows]), np.int32)
        return sparse.csr_array((ones, (place[rows], day[rows])), (len(histories.places), DAYS))

    return Activity(
        counts(slice(None)), counts(is_last), Residents.of(histories), HourlyVisits.of(histories)
    )


@dataclass(frozen=True)
class Popularity:
    """The places as they are at the end of the data.

    Attributes:
        window_days: The window of `visitors`, or None if it holds all of the data.
        visitors: [places] How many people have been there within the window.
        is_dormant: [places] Whether it has been silent for far longer than its rate explains.
    """

    window_days: int | None
    visitors: np.ndarray
    is_dormant: np.ndarray

    @staticmethod
    def of_all_time(visitors: np.ndarray) -> "Popularity":
        """What the baselines go by: every visitor counts, and no place is dormant."""
        return Popularity(None, visitors, np.zeros(len(visitors), bool))

    @staticmethod
    def now(
        activity: Activity, sample: Histories, is_listable: np.ndarray, dormant_days: int
    ) -> "Popularity":
        """What the published tables go by.

        Args:
            sample: Some users' whole histories, on which the window is chosen.
            is_listable: [places] Whether it could be in the table `popular`.
            dormant_days: The setting `recommend.dormant_days`.
        """
        busy_days = np.flatnonzero(is_busy(activity.by_day[::-1])[::-1])
        window = choose_window(sample, busy_days, is_listable)
        return Popularity(
            window_days=window if window < len(busy_days) else None,
            visitors=activity.visitors_since(_first_day(busy_days, window)),
            is_dormant=activity.is_dormant(dormant_days, sample.places),
        )


def choose_window(histories: Histories, busy_days: np.ndarray, is_listable: np.ndarray) -> int:
    """The window whose lists have best predicted new users' first check-ins in the last weeks.

    Args:
        busy_days: The days that are not gaps in the data, in ascending order.
    """
    scores = _trial_scores(histories, busy_days, is_listable)
    best = max(OTHER_WINDOWS, key=lambda window: scores[window].sum())
    gain = compare(scores[best], scores[USUAL_WINDOW])
    return best if gain.is_clearly_above(1) else USUAL_WINDOW


def _trial_scores(
    histories: Histories, busy_days: np.ndarray, is_listable: np.ndarray
) -> dict[int, np.ndarray]:
    """For each window, the reciprocal rank of each new user's first check-in."""
    day = histories.time // DAY
    places = len(histories.places)
    pair = histories.user.astype(np.int64) * places + histories.place
    next_visit = pd.Series(day).groupby(pair).shift(-1).fillna(np.inf).to_numpy()
    scores = {window: np.empty(0) for window in (USUAL_WINDOW, *OTHER_WINDOWS)}
    end = np.inf
    for night in busy_days[1:][::-1][TRIAL_DAYS - 1 :: TRIAL_DAYS][:TRIAL_NIGHTS]:
        targets = histories.place[histories.is_first & (night <= day) & (day < end)]
        end = night
        is_latest_by_then = (day < night) & (night <= next_visit) & is_listable[histories.place]
        place = histories.place[is_latest_by_then]
        last_day = day[is_latest_by_then]
        visited, place = np.unique(place, return_inverse=True)
        ever = np.bincount(place)
        for window in scores:
            is_recent = last_day >= _first_day(busy_days[busy_days < night], window)
            recent = np.bincount(place[is_recent], minlength=len(visited))
            listed = visited[np.lexsort((-ever, -recent))[:TRIAL_LENGTH]]
            gain = np.zeros(places)
            gain[listed] = 1 / np.arange(1, len(listed) + 1)
            scores[window] = np.append(scores[window], gain[targets])
    return scores


def _first_day(busy_days: np.ndarray, window: int) -> int:
    """The day on which a window begins that ends with the last of these days."""
    return int(busy_days[-window]) if window < len(busy_days) else 0
