"""Which places are popular now, over the window that has best predicted new users' check-ins."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from models.data.histories import DAY, Histories, is_busy
from pipelines.scoring.statistics.activity import Activity
from pipelines.store.comparison import compare

# In days, of which the gaps in the data do not count. Another window replaces the usual one only
# if it has clearly done better.
USUAL_WINDOW = 90
OTHER_WINDOWS = (14, 30, 180, 365)
# The windows are tried on this many nights, this many days apart.
TRIAL_NIGHTS = 8
TRIAL_DAYS = 7
TRIAL_LENGTH = 10  # of the lists that are tried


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
