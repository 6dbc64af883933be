"""A batch of users who get lists together, and the filters and the rotation that are their own."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from models.data.geography import EARTH_RADIUS_KM
from models.data.histories import Histories, Places
from models.data.queries import Kind, Queries
from models.recommenders import Scores
from pipelines.reader import Night
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.visibility import Facts

NIGHTS = 7  # An offer is forgotten after this many later nights, so a place comes round again.


@dataclass(frozen=True)
class UserBatch:
    """Some users' histories at the cutoff.

    Attributes:
        catalogue: What they may be shown.
        histories: Their check-ins before the cutoff.
        user_ids: [users] Each one's id, by their index in `histories`.
        exposure: For rotation, how much each pair of `user_id` and `poi_id` was offered lately,
            in the column `exposure`. One night at the top of `discover` counts 1.
    """

    catalogue: Catalogue
    histories: Histories
    user_ids: np.ndarray
    exposure: pd.DataFrame | None = None

    def for_table(self, table: str) -> "UserBatch":
        """The same users under that table's filters."""
        catalogue = self.catalogue.for_table(table)
        return self if catalogue is self.catalogue else replace(self, catalogue=catalogue)

    @cached_property
    def facts(self) -> Facts:
        """What the visibility policy needs to judge these users' rows."""
        return replace(self.catalogue.facts, users=pd.Index(self.user_ids), visits=self.visits)

    @cached_property
    def last_row(self) -> np.ndarray:
        """[users] The row in `histories` of each user's latest check-in."""
        return np.flatnonzero(self.histories.is_last)

    @cached_property
    def last_place(self) -> np.ndarray:
        """[users] Each user's latest place that has a location, if any has."""
        histories = self.histories
        located = ~np.isnan(histories.places.latitude)[histories.place] | histories.is_first
        latest = np.maximum.accumulate(np.where(located, np.arange(len(histories)), 0))
        return histories.place[latest[self.last_row]]

    @cached_property
    def last_point(self) -> np.ndarray:
        """[users, 3] Each user's last known location, in km from the Earth's centre, or NaN."""
        return self.histories.places.points[self.last_place]

    @cached_property
    def visits(self) -> sparse.csr_array:
        """[users, places] How many times each user has checked in at each place."""
        h = self.histories
        shape = (len(self.user_ids), len(h.places))
        return sparse.csr_array((np.ones(len(h), np.int32), (h.user, h.place)), shape)

    @cached_property
    def is_dismissed(self) -> sparse.csr_array:
        """[users, places] 1 for each dismissed pair."""
        return self._by_user_and_place(self.catalogue.excluded.dismissed).sign()

    @cached_property
    def exposures(self) -> sparse.csr_array:
        """[users, places] The values of `exposure`."""
        return self._by_user_and_place(self.exposure)

    def _by_user_and_place(self, pairs: pd.DataFrame | None) -> sparse.csr_array:
        """Sum the pairs' `exposure`, or count them. Other users and unknown places are dropped."""
        shape = len(self.user_ids), len(self.histories.places)
        if pairs is None:
            return sparse.csr_array(shape, dtype=np.float32)
        user = pd.Index(self.user_ids).get_indexer(pairs["user_id"])
        place = self.histories.places.ids.get_indexer(pairs["poi_id"])
        values = np.asarray(pairs.get("exposure", np.ones(len(pairs))), np.float32)
        at = (user >= 0) & (place >= 0)
        return sparse.csr_array((values[at], (user[at], place[at])), shape)

    def apply_filters(self, scores: Scores, queries: Queries) -> None:
        """Set the score of every candidate that must not be listed to -inf, in place.

        Args:
            scores: One block of scores. The places that its queries share must all be open.
            queries: All the queries, which `scores.queries` indexes.
        """
        catalogue = self.catalogue
        block = queries[scores.queries]
        size = len(scores.catalogue)
        user = self.histories.user[block.step]
        wants_new = block.kind == Kind.NEW
        values = scores.values.numpy()
        # A shortlist holds only unvisited places of those that were asked for.
        own = scores.revisits[:, scores.retrieved :]
        values[:, size + scores.retrieved :][~catalogue.is_open[own] | wants_new[:, None]] = -np.inf
        if (radius := catalogue.rules.radius_km) is not None:
            values[too_far(scores, catalogue.places, self.last_point[user], radius)] = -np.inf
        if self.is_dismissed.nnz:
            values[by_candidate(self.is_dismissed[user], scores) > 0] = -np.inf
        if not size:
            return
        # Of the shared places, a user may be shown offered ones and those they have visited.
        # A query for new places excludes the visited ones.
        row, place = self.visits[user].nonzero()
        at, column = scores.find(place)
        visited_scores = np.where(wants_new[row[at]], -np.inf, values[row[at], column])
        values[:, np.flatnonzero(~catalogue.is_offered[scores.catalogue])] = -np.inf
        values[row[at], column] = visited_scores


def too_far(scores: Scores, places: Places, here: np.ndarray, radius_km: float) -> np.ndarray:
    """[queries, candidates] True where a candidate is outside the radius around `here`.

    A place with no location counts as too far. A user with no location has no radius.
    """
    points = places.points
    to_revisits = np.einsum("qc,qoc->qo", here, points[scores.revisits])
    cosine = np.hstack([here @ points[scores.catalogue].T, to_revisits]) / EARTH_RADIUS_KM**2
    is_near = cosine >= np.cos(min(radius_km / EARTH_RADIUS_KM, np.pi)) - 1e-15
    return ~is_near & ~np.isnan(here[:, :1])


def by_candidate(by_place: sparse.csr_array, scores: Scores) -> np.ndarray:
    """Rearrange a matrix [queries, places] into the shape and the columns of `scores.values`."""
    found = np.zeros(scores.values.shape, np.float32)
    entries = by_place.tocoo()
    at, column = scores.find(entries.col)
    found[entries.row[at], column] = entries.data[at]
    row, column = np.nonzero(scores.revisits >= 0)
    if len(row):
        found[row, len(scores.catalogue) + column] = by_place[row, scores.revisits[row, column]]
    return found


def recent_nights(nights: list[Night], as_of: datetime) -> list[Night]:
    """Of published nights, newest first, those whose offers count for the cutoff `as_of`."""
    return [n for n in nights if n.as_of < as_of and "discover" in n.manifest["tables"]][:NIGHTS]


def read_offers(night: Night, user_ids: np.ndarray) -> pd.DataFrame:
    """The `user_id`, `poi_id` and `rank` of these users' rows in a night's `discover`."""
    first = min(user_ids)
    last = max(user_ids)
    table = night.manifest["tables"]["discover"]
    files = [
        file
        for file in table["files"]
        if file.get("first_user", first) <= last and first <= file.get("last_user", last)
    ]
    some = Night(night.root, {**night.manifest, "tables": {"discover": {**table, "files": files}}})
    columns = ["user_id", "poi_id", "rank"]
    parts = [part.to_pandas() for part in some.parts("discover", columns=columns)]
    return pd.concat(parts) if parts else pd.DataFrame(columns=columns).astype({"rank": int})


def exposure_of(offers: list[pd.DataFrame]) -> pd.DataFrame | None:
    """`UserBatch.exposure`, from some nights' offers. One that was lower down counts less."""
    if not offers:
        return None
    rows = pd.concat(offers)
    return rows.assign(exposure=1 / np.log2(1 + rows["rank"]))


def rotate(scores: Scores, queries: Queries, batch: UserBatch, is_heuristic: bool) -> None:
    """Lower the scores of queries for new places by their exposure, in place."""
    if not batch.exposures.nnz:
        return
    block = queries[scores.queries]
    values = scores.values.numpy()
    exposure = by_candidate(batch.exposures[batch.histories.user[block.step]], scores)
    exposure[block.kind != Kind.NEW] = 0
    log_share = np.log1p(-batch.catalogue.rules.rotation) * exposure
    if is_heuristic:  # Its score for an unvisited place is minus the place's rank by visitors.
        values *= np.exp(-log_share)
    else:
        values += log_share
