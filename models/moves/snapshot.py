"""The city as it stood on one night: its places and areas, and the moves of enough people."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from models.data.geography import geohash_centres, geohash_numbers, geohash_texts, points_km
from models.data.histories import Places
from models.data.lookups import entries_at
from models.features.place_statistics import COLUMN, PlaceStatistics, appeal_of
from models.moves.queries import NO_PLACE, at_entries, km_from, padded_entries

# Each length of a geohash that is used, shortest first, and about half the width of its cells.
REACH_KM = {3: 70.0, 4: 14.0, 5: 2.2, 6: 0.4, 7: 0.07}
WELL_KNOWN_SHARE = 0.1  # of the places, by their appeal
QUARTERS = slice(COLUMN.night_visits, COLUMN.evening_visits + 1)  # of a place's statistics
# Values [row, any], and the row of each of the things that were asked about.
ByRow = tuple[np.ndarray, np.ndarray]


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


@dataclass(frozen=True)
class Snapshot:
    """All that a list may know of other people. Nothing from `cutoff` on is counted.

    An origin is a place or, from the number of places on, one of the `areas`.

    Attributes:
        cutoff: An epoch second at which `place_stats` may be asked.
        is_open: [place] Whether it may be listed for someone who has been there.
        is_offered: [place] Whether it may be listed for anyone.
        has_list: [place] Whether it has a list for anyone who is there.
        fewest_people: A move that fewer people have made counts as if nobody had made it.
    """

    place_stats: PlaceStatistics
    cutoff: int
    is_open: np.ndarray
    is_offered: np.ndarray
    has_list: np.ndarray
    fewest_people: int

    @cached_property
    def areas(self) -> Areas:
        places = self.place_stats.places
        return Areas.holding(places.latitude, places.longitude, self.has_list)

    def points(self, origin: np.ndarray) -> np.ndarray:
        """[origin, 3] Where each of these is."""
        points = self.place_stats.places.points.take(origin, 0, mode="clip")
        is_area = origin >= len(self.is_open)
        points[is_area] = self.areas.points(origin[is_area] - len(self.is_open))
        return points

    def km(self, origin: np.ndarray, place: np.ndarray) -> np.ndarray:
        """The distance from each row's `origin` [row] to each of its `place` [row, column]."""
        return km_from(self.place_stats.places.points, self.points(origin), place)

    @cached_property
    def reach_km(self) -> np.ndarray:
        """[origin] About how far from that point someone who is there may be."""
        return np.append(np.zeros(len(self.is_open)), self.areas.reach_km).astype(np.float32)

    def shared_origin(self, place: np.ndarray) -> np.ndarray:
        """Whose list is for anyone at each place: its own, an area's, or `NO_PLACE`."""
        area = self.areas.around(self.place_stats.places, place)
        of_area = np.where(area < 0, NO_PLACE, len(self.is_open) + area)
        return np.where(self.has_list[place], place, of_area)

    @cached_property
    def common_moves(self) -> sparse.csr_array:
        """[origin, destination]: how many people have made each move, or 0 if too few have."""
        people = self.place_stats.moves.people(len(self.reach_km), self.cutoff)
        people.data[people.data < self.fewest_people] = 0
        people.eliminate_zeros()
        return people

    def statistics(self, place: np.ndarray) -> ByRow:
        """The statistics of the distinct ones of some places, and the row of each place there.

        Those of an area are all 0.
        """
        row, distinct = pd.factorize(place.ravel())
        is_area = distinct >= len(self.is_open)
        cutoff = np.full(len(distinct), self.cutoff)
        counts = self.place_stats.statistics(np.where(is_area, 0, distinct.clip(0)), cutoff)
        counts[is_area] = 0
        return counts, row.reshape(place.shape)

    def hours_of(self, place: np.ndarray) -> dict[str, ByRow]:
        """By local hour, the visitors of some places and those of their categories."""
        row, distinct = pd.factorize(place.ravel())
        categories = self._category_hours.copy()
        categories[0] = 0  # Places that have none are not alike.
        return {
            "visitors": (
                self._visitors_by_hour[distinct.clip(0)].toarray(),
                row.reshape(place.shape),
            ),
            "category_visitors": (categories, self.place_stats.places.category_code[place]),
        }

    def hours_of_moves(self, origin: np.ndarray, place: np.ndarray) -> ByRow:
        """When the people behind `common_moves` first set out for `place` [origin, column]."""
        entry = entries_at(self.common_moves, origin.repeat(place.shape[1]), place.ravel())
        row, distinct = pd.factorize(entry)
        return self._move_hours[distinct], row.reshape(place.shape)

    @cached_property
    def city_hours(self) -> np.ndarray:
        """[local hour] Its share of all first visits, which is never near 0."""
        counts = self._category_hours.sum(0) + 1
        return 0.9 * counts / counts.sum() + 0.1 / 24

    @cached_property
    def _visitors_by_hour(self) -> sparse.csr_array:
        visits = self.place_stats.graph
        is_known = visits.time < self.cutoff
        entries = visits.place[is_known], visits.hour[is_known]
        return sparse.csr_array((np.ones(len(entries[0]), "f4"), entries), (len(self.is_open), 24))

    @cached_property
    def _category_hours(self) -> np.ndarray:
        category = self.place_stats.places.category_code
        entries = self._visitors_by_hour.tocoo()
        hours = np.zeros((category.max() + 1, 24), np.float32)
        np.add.at(hours, (category[entries.row], entries.col), entries.data)
        return hours

    @cached_property
    def _move_hours(self) -> np.ndarray:
        """[entry of `common_moves`, local hour], and a last row of zeros for every other move."""
        moves = self.place_stats.moves
        entry = entries_at(self.common_moves, moves.origin, moves.destination)
        is_known = (entry >= 0) & (moves.time < self.cutoff)
        hours = np.zeros((self.common_moves.nnz + 1, 24), np.float32)
        np.add.at(hours, (entry[is_known], moves.hour[is_known]), 1)
        return hours

    @cached_property
    def appeal(self) -> np.ndarray:
        """[place]: about how many new visitors it has had lately; 0 if it is not offered."""
        offered = np.flatnonzero(self.is_offered)
        counts = self.place_stats.statistics(offered, np.full(len(offered), self.cutoff))
        appeal = np.zeros(len(self.is_offered), np.float32)
        appeal[offered] = appeal_of(counts)
        return appeal

    def around(self, origin: np.ndarray, count: int) -> np.ndarray:
        """[origin, any]: the nearest offered places, well-known ones near by, and the best known.

        A place may be in a row twice.
        """
        here = self.points(origin)
        best_known = self._by_appeal[: count // 2]
        return np.hstack(
            [
                self._everything.nearest(here, count),
                self._well_known.nearest(here, count // 2),
                np.broadcast_to(best_known, (len(origin), len(best_known))),
            ]
        )

    def destinations(self, origin: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """[origin, count]: the offered places that most people have moved on to, and how many."""
        starts, place, people = self._by_people
        entry = padded_entries(starts, origin, count)
        return at_entries(place, entry, NO_PLACE), at_entries(people, entry)

    @cached_property
    def _by_people(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        moves = self.common_moves.tocoo()
        order = np.lexsort((-moves.data, moves.row))
        order = order[self.is_offered[moves.col[order]]]
        starts = np.searchsorted(moves.row[order], np.arange(len(self.reach_km) + 1))
        return starts.astype(np.int32), moves.col[order].astype(np.int64), moves.data[order]

    @cached_property
    def _by_appeal(self) -> np.ndarray:
        offered = np.flatnonzero(self.is_offered)
        return offered[np.argsort(-self.appeal[offered], kind="stable")]

    @cached_property
    def _everything(self) -> "_Map":
        return _Map(self.place_stats.places.points, self._by_appeal)

    @cached_property
    def _well_known(self) -> "_Map":
        count = int(WELL_KNOWN_SHARE * len(self._by_appeal))
        return _Map(self.place_stats.places.points, self._by_appeal[:count])


class _Map:
    """Finds the nearest of some places."""

    def __init__(self, points: np.ndarray, place: np.ndarray) -> None:
        self._located = place[~np.isnan(points[place, 0])]
        self._tree = KDTree(points[self._located], balanced_tree=False)

    def nearest(self, here: np.ndarray, count: int) -> np.ndarray:
        """[point, at most count]. An unknown location has none."""
        found = np.full((len(here), min(count, len(self._located))), NO_PLACE)
        is_located = ~np.isnan(here[:, 0])
        if found.size and is_located.any():
            ranks = range(1, found.shape[1] + 1)
            _, at = self._tree.query(here[is_located], ranks)
            found[is_located] = self._located[at]
        return found
