"""The list of dormant places, for the recommendations page."""

import numpy as np

from pipelines.scoring.context import ServingContext
from pipelines.scoring.statistics.activity import Activity
from pipelines.store.summaries import Summary


def dormant_places(context: ServingContext, activity: Activity) -> list[Summary]:
    """The places that only their silence keeps from strangers' lists, the best known first."""
    places = context.histories.places
    visitors = context.place_stats.visitors
    found = np.flatnonzero(context.is_open & context.is_public & context.popularity.is_dormant)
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
