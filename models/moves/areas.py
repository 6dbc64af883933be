"""The areas that have a list of where people go on to, for those who are at a place with none."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from models.data.geography import geohash_centres, geohash_numbers, geohash_texts, points_km
from models.data.histories import Places

# Each length of a geohash that is used, shortest first, and about half the width of its cells.
REACH_KM = {3: 70.0, 4: 14.0, 5: 2.2, 6: 0.4, 7: 0.07}


@dataclass(frozen=True)
class Areas:
    """Geohash cells that hold a public place. No other place has any effect on them.

    Attributes:
        number: [area] In ascending order, as `geohash_numbers` gives them.
        letters: [area] The length of its geohash.
    """

    number: np.ndarray
    letters: np.ndarray

    @staticmethod
    def holding(latitude: np.ndarray, longitude: np.ndarray, is_public: np.ndarray) -> "Areas":
        """The areas of the public ones of some places. One with no location is in none."""
        place = np.flatnonzero(is_public & np.isfinite(latitude))
        where = latitude[place], longitude[place]
        cells = [np.unique(geohash_numbers(*where, letters)) for letters in REACH_KM]
        letters = np.array(list(REACH_KM), np.int8).repeat([len(each) for each in cells])
        return Areas(np.concatenate(cells), letters)

    @cached_property
    def names(self) -> np.ndarray:
        """[area] Its geohash."""
        return np.concatenate([geohash_texts(self.number[self.letters == n], n) for n in REACH_KM])

    def points(self, area: np.ndarray) -> np.ndarray:
        """[area, 3] The centres of some, as points in space."""
        centres = np.empty((len(area), 2))
        for letters in np.unique(self.letters[area]).tolist():
            at = self.letters[area] == letters
            centres[at] = geohash_centres(self.number[area[at]], letters)
        return points_km(*centres.T)

    @property
    def reach_km(self) -> np.ndarray:
        return np.interp(self.letters, list(REACH_KM), list(REACH_KM.values()))

    def around(self, places: Places, place: np.ndarray) -> np.ndarray:
        """The smallest area in which each of these places lies, or -1."""
        found = np.full(len(place), -1)
        at = np.flatnonzero(np.isfinite(places.latitude[place]))
        for letters in REACH_KM:
            cell = geohash_numbers(places.latitude[place[at]], places.longitude[place[at]], letters)
            area = np.searchsorted(self.number, cell)
            is_there = np.append(self.number, -1)[area] == cell
            found[at[is_there]] = area[is_there]
        return found
