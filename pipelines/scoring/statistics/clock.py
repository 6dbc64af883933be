"""Which check-ins have a true time of day, and which were only a date.

An export of dates gives every row the same time of day, which is mostly midnight in some zone.
"""

from dataclasses import dataclass

import numpy as np

from models.data.histories import DAY, Histories

# A time of day is common if this share of all check-ins, and this many, have it to the second.
COMMON_SHARE = 0.02
FEWEST_COMMON = 20
# Daylight saving turns one placeholder into two. Times that are only rounded have more.
MOST_PLACEHOLDERS = 2
RECENT_SHARE = 0.25  # of the check-ins, which tell what the export is like today
FEW_UNTIMED = 0.2  # Times that are rounded to the hour put up to this share at a midnight.


@dataclass(frozen=True)
class Clock:
    """What a data set's times of day are worth. By default, all but midnight are true.

    Attributes:
        placeholders: The seconds of the UTC day that stand for "no time", besides midnight.
        is_missing: Whether most recent check-ins have no time of day.
        orders_a_day: Whether so few have none that the order within a day can be spoken of.
    """

    placeholders: tuple[int, ...] = ()
    is_missing: bool = False
    orders_a_day: bool = True

    @staticmethod
    def of(histories: Histories) -> "Clock":
        """Judge the check-ins of all users, or of a sample of them."""
        if not len(histories):
            return Clock()
        counts = np.bincount(histories.time % DAY)
        common = np.flatnonzero(counts >= max(COMMON_SHARE * len(histories), FEWEST_COMMON))
        placeholders = tuple(common.tolist()) if len(common) <= MOST_PLACEHOLDERS else ()
        is_untimed = Clock(placeholders).is_untimed(histories.time, histories.local_time)
        is_recent = histories.time >= np.quantile(histories.time, 1 - RECENT_SHARE)
        return Clock(
            placeholders=placeholders,
            is_missing=bool(is_untimed[is_recent].mean() > 0.5),
            orders_a_day=bool(is_untimed.mean() <= FEW_UNTIMED),
        )

    def is_untimed(self, time: np.ndarray, local_time: np.ndarray) -> np.ndarray:
        """Whether each check-in may have been only a date. Both times are in epoch seconds."""
        return np.isin(time % DAY, (0, *self.placeholders)) | (local_time % DAY == 0)
