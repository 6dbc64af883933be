"""Features that relate a user to places they have not been to."""

import numpy as np
from numba import njit

from models.histories import CELL_SIZES_KM, Places
from models.own_places import SLOW, OwnPlaces, squared_km

GRIDS = len(CELL_SIZES_KM)
FEATURES = 5 + GRIDS + 1


def new_place_features(
    places: Places, own: OwnPlaces, query: np.ndarray, last: np.ndarray, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Positive features [query, FEATURES, candidate], and which candidates are own places.

    `candidates` has a row for each of `query`, or one row that they all share.
    """
    groups = np.column_stack([places.cells, places.category_code])
    return _features(
        query, last.astype(np.int64), candidates.astype(np.int64), own.starts, own.place,
        own.features, own.home, places.points, groups, int(groups.max()) + 1,
    )  # fmt: skip


@njit(cache=True, nogil=True)
def _features(
    queries: np.ndarray,
    last: np.ndarray,
    candidates: np.ndarray,
    starts: np.ndarray,
    own: np.ndarray,
    own_features: np.ndarray,
    home: np.ndarray,
    points: np.ndarray,
    groups: np.ndarray,
    group_count: int,
) -> tuple[np.ndarray, np.ndarray]:
    out = np.empty((len(queries), FEATURES, candidates.shape[1]), np.float32)
    is_own = np.empty((len(queries), candidates.shape[1]), np.bool_)
    familiar = np.zeros((GRIDS + 1, group_count), np.float32)
    visited = np.zeros(len(points), np.bool_)
    for at in range(len(queries)):
        query = queries[at]
        for pair in range(starts[query], starts[query + 1]):
            visited[own[pair]] = True
            for grid in range(GRIDS + 1):
                weight = 0.3 + min(own_features[pair, SLOW], 2)
                familiar[grid, groups[own[pair], grid]] += weight
        listed = candidates[at % len(candidates)]
        for column in range(len(listed)):
            place = listed[column]
            is_own[at, column] = visited[place]
            # The log of each is a distance decay that is flat inside its own radius.
            from_last = squared_km(points, place, last[at])
            from_home = squared_km(points, place, home[query])
            out[at, 0, column] = from_last + 0.05**2
            out[at, 1, column] = from_last + 0.5**2
            out[at, 2, column] = from_last + 5.0**2
            out[at, 3, column] = from_home + 0.3**2
            out[at, 4, column] = from_home + 3.0**2
            for grid in range(GRIDS + 1):
                out[at, 5 + grid, column] = familiar[grid, groups[place, grid]] + 0.5
        for pair in range(starts[query], starts[query + 1]):
            visited[own[pair]] = False
            for grid in range(GRIDS + 1):
                familiar[grid, groups[own[pair], grid]] = 0
    return out, is_own
