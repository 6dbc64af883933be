"""What the check-ins' times of day are worth, and the homes that visits at night give away.

An export of dates gives every row the same time of day, which is mostly midnight in some zone.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from models.data.histories import DAY, HOUR, Histories

# A time of day is common if this share of all check-ins, and this many, have it to the second.
COMMON_SHARE = 0.02
FEWEST_COMMON = 20
# Daylight saving turns one placeholder into two. Times that are only rounded have more.
MOST_PLACEHOLDERS = 2
RECENT_SHARE = 0.25  # of the check-ins, which tell what the export is like today
FEW_UNTIMED = 0.2  # Times that are rounded to the hour put up to this share at a midnight.
NIGHT = (21, 6)  # the local hours at which it begins and ends
# A resident has checked in at a place at night this often, and for this share of their visits.
# Bars and stations have their regulars too, so a place with a category needs more of both.
WITHOUT_CATEGORY = 5, 0.25
WITH_CATEGORY = 10, 0.6
MOST_RESIDENTS = 8
RESIDENTS_SHARE = 2 / 3  # of all check-ins at a home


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


@dataclass(frozen=True)
class Residents:
    """Counts [1, place] of the users who often spend their nights there, and of their check-ins."""

    people: sparse.csr_array
    checkins: sparse.csr_array

    @staticmethod
    def of(histories: Histories) -> "Residents":
        """Count some users' whole histories. A check-in that is only a date is not at night."""
        places = len(histories.places)
        local_time = histories.local_time
        hour = local_time % DAY // HOUR
        is_untimed = Clock.of(histories).is_untimed(histories.time, local_time)
        is_night = ((hour >= NIGHT[0]) | (hour < NIGHT[1])) & ~is_untimed
        pairs, pair, visits = np.unique(
            histories.user.astype(np.int64) * places + histories.place,
            return_inverse=True,
            return_counts=True,
        )
        nights = np.bincount(pair[is_night], minlength=len(pairs))
        has_category = histories.places.category_code[pairs % places] > 0
        fewest, share = np.where(has_category[:, None], WITH_CATEGORY, WITHOUT_CATEGORY).T
        is_resident = nights >= np.maximum(fewest, share * visits)
        place = pairs[is_resident] % places
        people, checkins = (
            sparse.csr_array((counts, (np.zeros_like(place), place)), (1, places))
            for counts in (np.ones_like(place), visits[is_resident])
        )
        return Residents(people, checkins)

    def __add__(self, other: "Residents") -> "Residents":
        """The counts of two sets of different users together."""
        return Residents(self.people + other.people, self.checkins + other.checkins)

    def is_home(self, all_checkins: np.ndarray) -> np.ndarray:
        """[place] Whether it is a home, given how many check-ins all users have made at each."""
        people = self.people.toarray()[0]
        is_handful = (people > 0) & (people <= MOST_RESIDENTS)
        return is_handful & (self.checkins.toarray()[0] >= RESIDENTS_SHARE * all_checkins)
