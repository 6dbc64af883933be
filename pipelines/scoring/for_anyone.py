"""The tables for anyone: `popular` for each area, and `similar` for each place.

In `similar`, a candidate scores for each person who discovered both places, the more the closer
together in their history. A share of its recent popularity is added, so that a place with few
visitors gets a sound list too. The sum falls with the distance.

The constants were chosen on nights before those of the published figures. More popularity and less
distance predict better, but give every place the same list. So these give up some accuracy for
variety. docs/accuracy.md says how much of the table the ten most listed places fill.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy.spatial import KDTree

from models.data.geography import chord_km, distance_km, geohash_numbers, geohash_texts
from models.data.histories import DAY
from models.features.neighbours import VisitGraph
from models.kernels import kernel
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.lists import distances, in_digits, names, place_columns, texts_at, top_capped
from pipelines.scoring.reasons import reasons_by_visitors, reasons_for_anyone

EVERYWHERE = "all"
LETTERS = 5  # of a geohash: cells of about 5 km
VISITORS = 200  # A place's latest visitors that are looked at.
BESIDE = 50  # How many of a visitor's discoveries before and after it are looked at.
# Further candidates, whoever has been there.
NEAREST = 100
POPULAR = 100
TREND_DAYS = 90  # A first visit counts 1/e as much towards popularity after this long.
POPULARITY_WEIGHT = 0.15
HALF_KM = 1.0  # The distance at which a score is halved.
CITY_KM = 50.0  # Beyond this it falls far faster, to keep out other cities' popular places.


def popular(catalogue: Catalogue) -> pa.Table:
    """The places with the most visitors lately in each area, and in the area `all`.

    Of places with equally many, the one with more visitors of all time comes first.
    """
    places = catalogue.places
    place = np.flatnonzero(catalogue.is_offered & catalogue.has_crowd)
    located = place[~np.isnan(places.latitude[place])]
    cells = geohash_numbers(places.latitude[located], places.longitude[located], LETTERS)
    cell, distinct = pd.factorize(cells)
    order, areas = pd.factorize(np.append(geohash_texts(distinct, LETTERS), EVERYWHERE), sort=True)
    area = order[np.append(np.full(len(place), -1), cell)]
    place = np.concatenate([place, located])
    rows = pd.DataFrame(
        {
            "area": area,
            "visitors": catalogue.popularity.visitors[place],
            "visitors_ever": catalogue.place_stats.visitors[place],
            "place": place,
        }
    )
    rows = rows.sort_values(list(rows.columns), ascending=[True, False, False, True])
    if cap := catalogue.rules.max_per_category:
        category = catalogue.category_code[rows["place"]]
        rows = rows[(category < 0) | (rows.groupby([rows["area"], category]).cumcount() < cap)]
    rows["rank"] = rows.groupby("area").cumcount() + 1
    rows = rows[rows["rank"] <= catalogue.rules.k]
    return pa.table(
        {
            "area": pa.array(areas[rows["area"]], pa.string()),
            **place_columns(
                places, *(rows[name].to_numpy() for name in ("rank", "place", "visitors"))
            ),
            "distance_km": pa.nulls(len(rows), pa.float64()),
            "source": pa.repeat("fallback", len(rows)),
            "reason": reasons_by_visitors(catalogue, rows["place"].to_numpy()),
            "name": names(places, rows["place"].to_numpy()),
        }
    )


@dataclass(frozen=True)
class SimilarPlaces:
    """Makes `similar`. Only places that are offered to anyone have a list, or are in one."""

    catalogue: Catalogue

    @cached_property
    def places(self) -> np.ndarray:
        """The indices of those places, in the order of their ids."""
        place = np.flatnonzero(self.catalogue.is_offered)
        return place[np.argsort(self.catalogue.places.ids[place])]

    def table(self, place: np.ndarray) -> pa.Table:
        """The lists of some of `places`."""
        catalogue = self.catalogue
        places = self.catalogue.places
        rules = catalogue.rules
        k = self._length
        visibility = catalogue.is_offered, catalogue.has_crowd
        known = self._appeal, *visibility, places.points, catalogue.category_code
        cap = rules.max_per_category or k
        limits = k, cap, chord_km(rules.radius_km), catalogue.place_stats.end
        nearest = self._nearest(place, max(NEAREST, k + 1))
        other, score, people = _similar(
            catalogue.place_stats.graph, known, limits, place, nearest, self._popular
        )
        row, position = np.nonzero(other >= 0)
        place = place[row]
        other = other[row, position]
        people = people[row, position]
        km = distance_km(places.points[place], places.points[other])
        # Nothing is said of a group that is small enough to be told apart.
        is_shared = catalogue.visibility.is_crowd(people)
        about_place = reasons_for_anyone(catalogue, other, km)
        reason = pc.if_else(is_shared, "has the same visitors", about_place)
        shared = place_columns(places, position + 1, place, in_digits(score[row, position]))
        return pa.table(
            {
                "poi_id": shared.pop("poi_id"),
                "rank": shared.pop("rank"),
                "similar_poi_id": places.ids.take(other),
                **shared,
                "distance_km": distances(km),
                "source": pa.repeat("fallback", len(place)),
                "reason": reason,
                "name": names(places, place),
                "similar_name": names(places, other),
                "similar_category": texts_at(places.category, other),
                "similar_latitude": pa.array(places.latitude[other], from_pandas=True),
                "similar_longitude": pa.array(places.longitude[other], from_pandas=True),
            }
        )

    @cached_property
    def _appeal(self) -> np.ndarray:
        """[places] What a place scores before anyone's visits to both are counted."""
        stats = self.catalogue.place_stats
        days = (stats.end - stats.graph.time) / DAY
        recent = np.where(days > 0, np.exp(-days.clip(0) / TREND_DAYS), 0)
        return POPULARITY_WEIGHT * (
            0.01 + np.bincount(stats.graph.place, recent, len(stats.places))
        )

    @property
    def _length(self) -> int:
        return max(1, min(self.catalogue.rules.k, len(self.places)))

    @cached_property
    def _popular(self) -> np.ndarray:
        """The most appealing places, with enough of each category to fill a list under a cap."""
        k = self._length
        best = self.places[np.argsort(-self._appeal[self.places], kind="stable")]
        is_wanted = np.arange(len(best)) < max(POPULAR, k + 1)
        if cap := self.catalogue.rules.max_per_category:
            category = self.catalogue.category_code[best]
            number = pd.Series(category).groupby(category).cumcount().to_numpy()
            is_wanted |= number <= np.where(category < 0, k, cap)
        return best[is_wanted]

    @cached_property
    def _tree(self) -> tuple[np.ndarray, KDTree]:
        points = self.catalogue.places.points
        located = self.places[~np.isnan(points[self.places, 0])]
        return located, KDTree(points[located])

    def _nearest(self, place: np.ndarray, count: int) -> np.ndarray:
        """[place, any] The nearest of `places`, or -1 for a place with no location."""
        (located, tree) = self._tree
        here = self.catalogue.places.points[place]
        found = np.full((len(place), min(count, len(located))), -1)
        known = ~np.isnan(here[:, 0])
        if known.any():
            found[known] = located[tree.query(here[known], range(1, found.shape[1] + 1))[1]]
        return found


@kernel(nogil=True)
def _similar(
    graph: VisitGraph,
    known: tuple,
    limits: tuple,
    anchors: np.ndarray,
    nearest: np.ndarray,
    popular: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """[anchor, k] The listed places or -1, their scores, and how many people have been to both."""
    _, person_starts, person, place, time, _, place_starts, by_place, _ = graph
    appeal, is_allowed, has_crowd, points, category = known
    k, cap, reach_km, cutoff = limits
    listed = np.full((len(anchors), k), -1)
    scores = np.zeros((len(anchors), k))
    shared = np.zeros((len(anchors), k), np.int32)
    together = np.zeros(len(appeal))
    people = np.zeros(len(appeal), np.int32)
    seen_for = np.full(len(appeal), -1)
    candidates = np.empty(len(appeal), np.int64)
    weights = 1 / np.sqrt(np.maximum(np.arange(BESIDE + 1), 1))
    for row, anchor in enumerate(anchors):
        found = 0
        seen_for[anchor] = row
        for other in np.concatenate((popular, nearest[row])):
            if other >= 0 and seen_for[other] != row:
                seen_for[other] = row
                candidates[found] = other
                together[other] = 0
                people[other] = 0
                found += 1
        visits = by_place[place_starts[anchor] : place_starts[anchor + 1]]
        # The list of a venue with one visitor would otherwise be that person's history.
        for visit in visits[(time[visits] < cutoff) & has_crowd[anchor]][-VISITORS:]:
            begin = person_starts[person[visit]]
            end = person_starts[person[visit] + 1]
            for beside in range(max(begin, visit - BESIDE), min(end, visit + BESIDE + 1)):
                other = place[beside]
                if time[beside] >= cutoff or not is_allowed[other]:
                    continue
                if seen_for[other] != row:
                    seen_for[other] = row
                    candidates[found] = other
                    together[other] = 0
                    people[other] = 0
                    found += 1
                together[other] += weights[abs(beside - visit)]
                people[other] += 1
        values = np.empty(found)
        here = points[anchor]
        for at, other in enumerate(candidates[:found]):
            x, y, z = points[other]
            km = np.sqrt((x - here[0]) ** 2 + (y - here[1]) ** 2 + (z - here[2]) ** 2)
            # As in users' lists, a place with no location is outside any radius, and has none.
            if reach_km < np.inf and not np.isnan(here[0]) and not km <= reach_km:
                values[at] = -np.inf
            else:
                km = 5 * HALF_KM if np.isnan(km) else km
                nearness = 1 / (1 + km / HALF_KM) / (1 + (km / CITY_KM) ** 2)
                values[at] = (together[other] + appeal[other]) * nearness
        for rank, at in enumerate(top_capped(values, category[candidates[:found]], k, cap)):
            if at >= 0:
                listed[row, rank] = candidates[at]
                scores[row, rank] = values[at]
                shared[row, rank] = people[candidates[at]]
    return listed, scores, shared
