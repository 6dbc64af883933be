"""The table `popular`, for users who have no history and so no list of their own."""

import numpy as np
import pandas as pd
import pyarrow as pa

from models.data.geography import geohash_numbers, geohash_texts
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.lists import names, place_columns
from pipelines.scoring.reasons import reasons_by_visitors

EVERYWHERE = "all"
LETTERS = 5  # of a geohash: cells of about 5 km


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
