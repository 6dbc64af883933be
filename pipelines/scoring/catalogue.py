"""The places as all users' lists see them tonight: what is known of each, and where it may be."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from models.data.histories import Histories, Places
from models.features.place_statistics import PlaceStatistics
from models.moves.snapshot import Snapshot
from pipelines.config.settings import RecommendSettings
from pipelines.errors import UserError
from pipelines.scoring.activity import Activity, Popularity
from pipelines.scoring.categories import fold
from pipelines.scoring.opening import HourlyVisits, Timetable
from pipelines.scoring.times_of_day import Clock, Residents
from pipelines.scoring.visibility import Facts, Visibility
from pipelines.store.exclusions import Exclusions

POPULAR_QUANTILE = 0.9  # of recent visitors, among the places that are offered to anyone


@dataclass(frozen=True)
class Catalogue:
    """What all users share. Its cached properties take seconds for millions of places.

    Attributes:
        place_stats: The statistics of all users.
        rules: The settings that define the filters and the length of a list.
        visibility: The policy on who may be shown which place.
        excluded: The team's lists, of which the dismissed pairs are read here.
        clock: What the data's times of day are worth.
        timetable: When the places are shut.
        today: What is popular and what is dormant now. None for the popularity of all time.
    """

    places: Places
    place_stats: PlaceStatistics
    rules: RecommendSettings
    visibility: Visibility
    excluded: Exclusions
    clock: Clock
    timetable: Timetable
    today: Popularity | None = None
    _by_table: dict[str, "Catalogue"] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def of(
        histories: Histories,
        rules: RecommendSettings,
        place_stats: PlaceStatistics | None = None,
        excluded: Exclusions | None = None,
        visibility: Visibility | None = None,
        activity: Activity | None = None,
    ) -> "Catalogue":
        """Judge the places by the check-ins of all users, or of a sample of them.

        Args:
            visibility: By default the policy that `rules`, `excluded` and the file of places set.
            activity: That of all users, for publishing. Dormant places are then out, and popular
                means lately.

        Raises:
            UserError: If the filters leave no place.
        """
        places = histories.places
        excluded = excluded or Exclusions()
        place_stats = place_stats or PlaceStatistics.of(histories)
        if visibility is None:
            gone = () if places.is_gone is None else places.ids[places.is_gone]
            visibility = Visibility.of(rules, excluded.closed_places, gone)
        timetable = Timetable(places, activity.by_hour if activity else HourlyVisits.of(histories))
        found = Catalogue(
            places, place_stats, rules, visibility, excluded, Clock.of(histories), timetable
        )
        found._require_open_places("recommend")
        everywhere = np.arange(len(places))
        checkins = place_stats.visits_before(everywhere, np.full(len(places), place_stats.end))
        is_private = (activity.residents if activity else Residents.of(histories)).is_home(checkins)
        if places.all_categories is not None:
            is_private |= visibility.is_sensitive(places.all_categories)
        is_private &= found.is_public
        today = None
        if activity:
            is_listable = found.is_open & found.is_public & ~is_private
            today = Popularity.now(activity, histories, is_listable, rules.dormant_days)
        return replace(found, visibility=visibility.hiding(places.ids[is_private]), today=today)

    def for_table(self, table: str) -> "Catalogue":
        """The same under that table's filters. Raise a UserError if they leave no place."""
        if not self.rules.per_table.has_rules(table) and table not in self.excluded.by_table:
            return self
        if table not in self._by_table:
            rules = self.rules.for_table(table)
            excluded = self.excluded.for_table(table)
            visibility = self.visibility.filtering(rules, excluded.closed_places)
            own = replace(self, rules=rules, excluded=excluded, visibility=visibility)
            own._require_open_places(f"recommend.per_table.{table}")
            self._by_table[table] = own
        return self._by_table[table]

    @property
    def list_length(self) -> int:
        return min(self.rules.k, int(self.is_open.sum()))

    @cached_property
    def popularity(self) -> Popularity:
        return self.today or Popularity.of_all_time(self.place_stats.visitors)

    @cached_property
    def is_open(self) -> np.ndarray:
        """[places] True if the team has not closed it, and its category is allowed."""
        return self.visibility.is_open(self.places.ids, self.places.category)

    @cached_property
    def is_closed(self) -> np.ndarray:
        """[places] True if `recommend.closed_places` names it."""
        return self.visibility.is_closed(self.places.ids)

    @cached_property
    def is_venue(self) -> np.ndarray:
        """[places] True if `recommend.public_places` says that it needs no visitors."""
        is_catalogued = self.places.is_catalogued if self.rules.public_places else None
        return np.zeros(len(self.places), bool) if is_catalogued is None else is_catalogued

    @cached_property
    def has_crowd(self) -> np.ndarray:
        """[places] True if so many have been there that their visits may be spoken of."""
        return self.visibility.is_crowd(self.place_stats.visitors)

    @cached_property
    def is_public(self) -> np.ndarray:
        """[places] True if it may be shown to someone who has not been there, unless filtered."""
        places = self.places
        visitors = self.place_stats.visitors
        return self.visibility.is_public(places.ids, places.category, visitors, self.is_venue)

    @cached_property
    def is_offered(self) -> np.ndarray:
        """[places] True if it may be listed for someone who has not been there."""
        return self.is_open & self.is_public & ~self.popularity.is_dormant

    @cached_property
    def is_scored(self) -> np.ndarray:
        """[places] True if it is offered, and has a visitor. No model has learnt of any other."""
        return self.is_offered & (self.place_stats.visitors > 0)

    @cached_property
    def is_popular(self) -> np.ndarray:
        """[places] True if a reason may call it popular."""
        visitors = self.popularity.visitors
        offered = visitors[self.is_offered & self.has_crowd]
        least = np.quantile(offered, POPULAR_QUANTILE) if len(offered) else 0
        return (visitors >= max(least, 1)) & self.has_crowd

    @cached_property
    def category_code(self) -> np.ndarray:
        """[places] A number for each category, in any letter case, and -1 for none."""
        code, spellings = pd.factorize(self.places.category)
        folded = np.array([*(fold(each) or None for each in spellings), None], object)
        # The code of None is -1, which takes the last entry.
        return pd.factorize(folded)[0].astype(np.int32)[code]

    @cached_property
    def facts(self) -> Facts:
        """What the visibility policy needs to judge rows that are for anyone."""
        return Facts(
            places=self.places.ids,
            category=self.places.category,
            location=(self.places.latitude, self.places.longitude),
            visitors=self.place_stats.visitors,
            is_venue=self.is_venue,
            users=pd.Index([]),
            visits=sparse.csr_array((0, len(self.places))),
            dismissed=self.excluded.dismissed,
            is_dormant=self.popularity.is_dormant,
            moves=self.place_stats.moves.people(len(self.places), self.place_stats.end),
        )

    @cached_property
    def snapshot(self) -> Snapshot:
        """What the lists of moves may know of other people."""
        return Snapshot(
            self.place_stats,
            cutoff=self.place_stats.end,
            is_open=self.is_open,
            is_offered=self.is_scored,
            has_list=self.is_public & ~self.is_closed,
            fewest_people=self.visibility.min_visitors,
        )

    def held_back(self) -> dict[str, int]:
        """By category, the open places that are private although they have enough visitors."""
        is_there = self.is_open & ~self.places.ids.isin(self.visibility.gone_places)
        categories = self.places.category[~self.is_public & is_there & self.has_crowd]
        return dict(Counter(each or "no category" for each in categories).most_common())

    def _require_open_places(self, section: str) -> None:
        if not self.is_open.any():
            raise UserError(
                f"No place is left to recommend. Check {section}.categories, "
                f"{section}.exclude_categories and {section}.closed_places."
            )
