"""The list of dormant places, for the recommendations page."""

from typing import TypedDict

import numpy as np

from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.statistics.activity import Activity


class DormantPlace(TypedDict):
    """An entry of a run's `dormant.json`. `last_visit` is a date."""

    poi_id: str
    name: str | None
    category: str | None
    visitors: int
    last_visit: str


def dormant_places(catalogue: Catalogue, activity: Activity) -> list[DormantPlace]:
    """The places that only their silence keeps from strangers' lists, the best known first."""
    places = catalogue.places
    visitors = catalogue.place_stats.visitors
    found = np.flatnonzero(
        catalogue.is_open & catalogue.is_public & catalogue.popularity.is_dormant
    )
    return [
        {
            "poi_id": places.ids[place],
            "name": None if places.name is None else places.name[place],
            "category": places.category[place],
            "visitors": int(visitors[place]),
            "last_visit": str(np.datetime64(int(activity.last_day[place]), "D")),
        }
        for place in found[np.argsort(-visitors[found], kind="stable")]
    ]
