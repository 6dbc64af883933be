"""Telling a home by its visits: it lives on a handful of regulars, who come at night."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from models.data.histories import DAY, HOUR, Histories
from pipelines.scoring.statistics.clock import Clock

NIGHT = (21, 6)  # the local hours at which it begins and ends
# A resident has checked in at a place at night this often, and for this share of their visits.
# Bars and stations have their regulars too, so a place with a category needs more of both.
WITHOUT_CATEGORY = 5, 0.25
WITH_CATEGORY = 10, 0.6
MOST_RESIDENTS = 8
RESIDENTS_SHARE = 2 / 3  # of all check-ins at a home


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
