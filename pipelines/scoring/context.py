"""The serving context: the histories to score, and the filters on what users may be shown."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from models.data.geography import EARTH_RADIUS_KM
from models.data.histories import Histories
from models.data.queries import Kind, Queries
from models.features.place_statistics import PlaceStatistics
from models.moves.snapshot import Snapshot
from models.recommenders.scores import Scores
from pipelines.config.settings import RecommendSettings
from pipelines.errors import UserError
from pipelines.scoring.categories import fold
from pipelines.scoring.statistics.activity import Activity
from pipelines.scoring.statistics.clock import Clock
from pipelines.scoring.statistics.homes import Residents
from pipelines.scoring.statistics.popularity import Popularity
from pipelines.scoring.visibility import Facts, Visibility
from pipelines.store.exclusions import Exclusions

# These cached properties take seconds for millions of places, so all groups of users share them.
_SAME_FOR_ALL_USERS = (
    "is_offered",
    "is_public",
    "is_closed",
    "category_code",
    "moves",
    "snapshot",
)


@dataclass(frozen=True)
class ServingContext:
    """The users' histories at the cutoff, with the filters of the `recommend.*` settings.

    Attributes:
        histories: Every check-in before the cutoff.
        user_ids: [users] Each user's id, by user index.
        rules: The settings that define the filters and the length of a list.
        is_open: [places] True if the place is not closed and its category is allowed.
        place_stats: The statistics of all users, of whom `histories` may hold only some.
        visibility: The policy on who may be shown which place.
        dismissed: Pairs of `user_id` and `poi_id` that are never listed.
        exposure: For rotation, how much each pair of `user_id` and `poi_id` was offered lately,
            in the column `exposure`. One night at the top of `discover` counts 1.
        clock: What the data's times of day are worth.
        today: What is popular and what is dormant now. None for the popularity of all time.
    """

    histories: Histories
    user_ids: np.ndarray
    rules: RecommendSettings
    is_open: np.ndarray
    place_stats: PlaceStatistics
    visibility: Visibility
    dismissed: pd.DataFrame | None = None
    exposure: pd.DataFrame | None = None
    clock: Clock = field(default_factory=Clock)
    today: Popularity | None = None

    @staticmethod
    def of(
        histories: Histories,
        user_ids: np.ndarray,
        rules: RecommendSettings,
        place_stats: PlaceStatistics | None = None,
        excluded: Exclusions | None = None,
        visibility: Visibility | None = None,
        residents: Residents | None = None,
    ) -> "ServingContext":
        """Build the context.

        Args:
            visibility: By default the policy that `rules` and `excluded` set.
            residents: Those of all users. By default they are counted in `histories`.

        Raises:
            UserError: If the filters leave no place.
        """
        places = histories.places
        excluded = excluded or Exclusions()
        visibility = visibility or Visibility.of(rules, excluded.closed_places)
        is_open = visibility.is_open(places.position, places.category)
        if not is_open.any():
            raise UserError(
                "No place is left to recommend. Check recommend.categories, "
                "recommend.exclude_categories and recommend.closed_places."
            )
        place_stats = place_stats or PlaceStatistics.of(histories)
        everywhere = np.arange(len(places))
        checkins = place_stats.visits_before(everywhere, np.full(len(places), place_stats.end))
        is_private = (residents or Residents.of(histories)).is_home(checkins)
        if places.all_categories is not None:
            is_private |= visibility.is_sensitive(places.all_categories)
        is_private &= visibility.is_public(places.position, places.category, place_stats.visitors)
        return ServingContext(
            histories,
            user_ids,
            rules,
            is_open,
            place_stats,
            visibility.hiding(places.ids[is_private]),
            excluded.dismissed,
            clock=Clock.of(histories),
        )

    def up_to_date(self, activity: Activity) -> "ServingContext":
        """The same context for publishing: dormant places are out, and popular means lately."""
        is_listable = self.is_open & self.is_public
        today = Popularity.now(activity, self.histories, is_listable, self.rules.dormant_days)
        return replace(self, today=today)

    def for_users(
        self, histories: Histories, user_ids: np.ndarray, exposure: pd.DataFrame | None = None
    ) -> "ServingContext":
        """The same filters and statistics, for other users of the same data.

        Args:
            exposure: Theirs. By default this context's.
        """
        exposure = self.exposure if exposure is None else exposure
        theirs = replace(self, histories=histories, user_ids=user_ids, exposure=exposure)
        vars(theirs).update({name: getattr(self, name) for name in _SAME_FOR_ALL_USERS})
        return theirs

    @cached_property
    def popularity(self) -> Popularity:
        return self.today or Popularity.of_all_time(self.place_stats.visitors)

    @cached_property
    def is_offered(self) -> np.ndarray:
        """[places] True if it may be listed for someone who has not been there."""
        return self.is_open & self.is_public & ~self.popularity.is_dormant

    @cached_property
    def is_public(self) -> np.ndarray:
        """[places] True if showing it to someone who has not been there gives nobody away."""
        places = self.histories.places
        return self.visibility.is_public(
            places.position, places.category, self.place_stats.visitors
        )

    @cached_property
    def is_closed(self) -> np.ndarray:
        """[places] True if `recommend.closed_places` names it."""
        return self.visibility.is_closed(self.histories.places.position)

    @cached_property
    def facts(self) -> Facts:
        """What the visibility policy needs to judge these users' rows."""
        return Facts(
            places=self.histories.places.position,
            category=self.histories.places.category,
            visitors=self.place_stats.visitors,
            users=pd.Index(self.user_ids),
            visits=self.visits,
            dismissed=self.dismissed,
            is_dormant=self.popularity.is_dormant,
            moves=self.moves,
        )

    @cached_property
    def moves(self) -> sparse.csr_array:
        """[places, places] How many people have moved from one to the other."""
        return self.place_stats.moves.people(len(self.is_open), self.place_stats.end)

    @cached_property
    def snapshot(self) -> Snapshot:
        """What the lists of moves may know of other people."""
        return Snapshot(
            self.place_stats,
            cutoff=self.place_stats.end,
            is_open=self.is_open,
            is_offered=self.is_offered,
            fewest_people=self.visibility.min_visitors,
        )

    def held_back(self) -> dict[str, int]:
        """By category, the open places that are private although they have enough visitors."""
        has_visitors = self.visibility.is_crowd(self.place_stats.visitors)
        categories = self.histories.places.category[~self.is_public & self.is_open & has_visitors]
        return dict(Counter(each or "no category" for each in categories).most_common())

    @cached_property
    def last_row(self) -> np.ndarray:
        """[users] The row in `histories` of each user's latest check-in."""
        return np.flatnonzero(self.histories.is_last)

    @cached_property
    def last_point(self) -> np.ndarray:
        """[users, 3] Each user's last known location, in km from the Earth's centre, or NaN."""
        histories = self.histories
        points = self.histories.places.points
        located = ~np.isnan(points[:, 0])[histories.place] | histories.is_first
        latest = np.maximum.accumulate(np.where(located, np.arange(len(histories)), 0))
        return points[histories.place[latest[self.last_row]]]

    @cached_property
    def visits(self) -> sparse.csr_array:
        """[users, places] How many times each user has checked in at each place."""
        h = self.histories
        shape = (len(self.user_ids), len(self.histories.places))
        return sparse.csr_array((np.ones(len(h), np.int32), (h.user, h.place)), shape)

    @cached_property
    def is_dismissed(self) -> sparse.csr_array:
        """[users, places] 1 for each pair in `dismissed`."""
        return self._by_user_and_place(self.dismissed).sign()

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
        place = self.histories.places.position.get_indexer(pairs["poi_id"])
        values = np.asarray(pairs.get("exposure", np.ones(len(pairs))), np.float32)
        at = (user >= 0) & (place >= 0)
        return sparse.csr_array((values[at], (user[at], place[at])), shape)

    @cached_property
    def category_code(self) -> np.ndarray:
        """[places] A number for each category, in any letter case, and -1 for none."""
        code, spellings = pd.factorize(self.histories.places.category)
        folded = np.array([*(fold(each) or None for each in spellings), None], object)
        # The code of None is -1, which takes the last entry.
        return pd.factorize(folded)[0].astype(np.int32)[code]

    def apply_filters(self, scores: Scores, queries: Queries) -> None:
        """Set the score of every candidate that must not be listed to -inf, in place.

        Args:
            scores: One batch of scores. Its catalogue must hold only open places.
            queries: All the queries, which `scores.queries` indexes.
        """
        batch = queries[scores.queries]
        size = len(scores.catalogue)
        user = self.histories.user[batch.step]
        wants_new = batch.kind == Kind.NEW
        values = scores.values.numpy()
        # A shortlist holds only unvisited places of the catalogue that was asked for.
        own = scores.revisits[:, scores.retrieved :]
        values[:, size + scores.retrieved :][~self.is_open[own] | wants_new[:, None]] = -np.inf
        if self.rules.radius_km is not None:
            values[self.too_far(scores, self.last_point[user], self.rules.radius_km)] = -np.inf
        if self.is_dismissed.nnz:
            values[by_candidate(self.is_dismissed[user], scores) > 0] = -np.inf
        if not size:
            return
        # In the catalogue, a user may be shown offered places and places they have visited.
        # A query for new places excludes the visited ones.
        row, place = self.visits[user].nonzero()
        at, column = scores.find(place)
        visited_scores = np.where(wants_new[row[at]], -np.inf, values[row[at], column])
        values[:, np.flatnonzero(~self.is_offered[scores.catalogue])] = -np.inf
        values[row[at], column] = visited_scores

    def too_far(self, scores: Scores, here: np.ndarray, radius_km: float) -> np.ndarray:
        """[queries, candidates] True where a candidate is outside the radius around `here`.

        A place with no location counts as too far. A user with no location has no radius.
        """
        points = self.histories.places.points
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
