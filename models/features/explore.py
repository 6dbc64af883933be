"""Features of explore candidates: they relate a user to places that they have not been to.

To add one, name it in `NAMES` and fill its row in `_fill`. The names are stored with each model,
so never change a name or what it means.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from models.data.histories import CELL_SIZES_KM, Places
from models.features import neighbours
from models.features.revisit import UNKNOWN_KM, OwnPlaces, RevisitCandidates
from models.kernels import kernel, place_amounts

FROM_LAST_KM = (0.05, 0.5, 5.0)
FROM_HOME_KM = (0.3, 3.0)
NAMES = [
    # log(d² + r²) for the distance d from the latest check-in, or from the most visited place.
    # It is flat within the radius r, and beyond it gives a power law of distance.
    *(f"from_last_{km}_km" for km in FROM_LAST_KM),
    *(f"from_home_{km}_km" for km in FROM_HOME_KM),
    # The log of how much the user has been in the candidate's grid cell, or at its category.
    *(f"familiar_{km}_km" for km in CELL_SIZES_KM),
    "familiar_category",
    *neighbours.NAMES,
]
DECAYS = len(FROM_LAST_KM + FROM_HOME_KM)
GROUPINGS = len(CELL_SIZES_KM) + 1
FEATURES = len(NAMES)
UNFAMILIAR = 0.5  # the amount that a cell or category starts from, which keeps its log finite


class ExploreCandidates(NamedTuple):
    """Candidate places [row, column], with a row for each query or one that they all share."""

    place: np.ndarray
    points: np.ndarray  # [row, axis, column], so that a loop over the columns vectorises
    groups: np.ndarray  # [row, grouping, column]
    prior: np.ndarray  # [row, column]: the logit that an untrained ranker gives

    @staticmethod
    def of(places: Places, place: np.ndarray, prior: np.ndarray) -> "ExploreCandidates":
        points, groups = (
            np.ascontiguousarray(values.take(place, 0).swapaxes(1, 2))
            for values in (places.points, places.groups)
        )
        return ExploreCandidates(place.astype(np.uint32), points, groups, prior.astype(np.float32))


def explore_features(
    places: Places,
    revisits: RevisitCandidates,
    query: np.ndarray,
    last: np.ndarray,
    candidates: ExploreCandidates,
    votes: neighbours.Votes,
) -> np.ndarray:
    """Compute the features of every candidate for some queries.

    Args:
        places: All places.
        revisits: The users' own places, for a batch of queries.
        query: [query]: positions in that batch.
        last: [query]: the place of the user's latest check-in.
        candidates: One row for each query, or one that they all share.
        votes: Those of the same queries.

    Returns:
        [query, NAMES + 1, candidate]. The last is the prior, or -inf at a revisit candidate.
    """
    out = np.empty((len(query), FEATURES + 1, candidates.place.shape[1]), np.float32)
    anchors = places.points[last], places.points[revisits.home[query]]
    _fill(out, query, *anchors, revisits.own, candidates, places.groups, place_amounts(len(places)))
    votes.fill(out[:, DECAYS + GROUPINGS : FEATURES], candidates.place, len(places))
    return out


@njit(inline="always", error_model="numpy")
def _log(x: np.float32) -> np.float32:
    """The log of a positive number, within 1e-6. Unlike the C library's log, it vectorises."""
    f = np.float32
    # x = m * 2**e with m between √½ and √2; then log m = 2 artanh((m - 1) / (m + 1)).
    bits = f(x).view(np.int32)
    e = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))
    m = np.int32(bits - np.int32(e << np.int32(23))).view(np.float32)
    t = (m - f(1)) / (m + f(1))
    s = t * t
    return f(e) * f(np.log(2)) + t * (f(2) + s * (f(2 / 3) + s * (f(2 / 5) + s * f(2 / 7))))


@kernel(nogil=True, error_model="numpy", fastmath={"contract"})
def _decays(out: np.ndarray, points: np.ndarray, origin: np.ndarray, radii: tuple) -> None:
    """Fill the first rows of `out` with log(d² + r²). Its last row is used as scratch space."""
    squared = out[-1]
    x = points[0]
    y = points[1]
    z = points[2]
    a = origin[0]
    b = origin[1]
    c = origin[2]
    for column in range(len(squared)):
        total = (x[column] - a) ** 2 + (y[column] - b) ** 2 + (z[column] - c) ** 2
        squared[column] = total if total == total else UNKNOWN_KM**2
    for at in range(len(radii)):
        row = out[at]
        flat = np.float32(radii[at] ** 2)
        for column in range(len(row)):
            row[column] = _log(squared[column] + flat)


@kernel(nogil=True, error_model="numpy")
def _fill(
    out: np.ndarray,
    queries: np.ndarray,
    last: np.ndarray,
    home: np.ndarray,
    own: OwnPlaces,
    candidates: ExploreCandidates,
    groups: np.ndarray,
    scratch: np.ndarray,
) -> None:
    starts, own_place, visits, _ = own
    places, points, their_groups, priors = candidates
    # By group, of which there are never more than places.
    weight = scratch[0]
    log = scratch[1]
    floor = np.float32(np.log(UNFAMILIAR))
    for at, query in enumerate(queries):
        row = at % len(places)
        pairs = range(starts[query], starts[query + 1])
        _decays(out[at], points[row], last[at], FROM_LAST_KM)
        _decays(out[at, len(FROM_LAST_KM) :], points[row], home[at], FROM_HOME_KM)

        # How well the user knows the candidate's cells, and its category.
        for kind in range(GROUPINGS):
            for pair in pairs:
                group = groups[own_place[pair], kind]
                weight[group] += 0.3 + min(visits[pair], 2)
                log[group] = _log(np.float32(weight[group] + UNFAMILIAR)) - floor
            feature = out[at, DECAYS + kind]
            theirs = their_groups[row, kind]
            for column in range(len(feature)):
                feature[column] = floor + log[theirs[column]]
            for pair in pairs:
                weight[groups[own_place[pair], kind]] = 0
                log[groups[own_place[pair], kind]] = 0

        visited = scratch[0]
        for pair in pairs:
            visited[own_place[pair]] = 1
        offset = out[at, FEATURES]
        place = places[row]
        prior = priors[row]
        for column in range(len(offset)):
            offset[column] = -np.inf if visited[place[column]] else prior[column]
        for pair in pairs:
            visited[own_place[pair]] = 0
