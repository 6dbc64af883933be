"""The one policy on who may be shown which place.

Scoring, the checks of the tables, rollback and a model's `predict` all ask it.

| A place that | Is shown to |
|---|---|
| is closed, or whose category is filtered out | nobody |
| has few visitors or a sensitive category, or is a home | those who have been there |
| has closed or gone, as the file of places says | those who have been there |
| is dormant, as `activity.py` defines it | those who have been there |
| a user has dismissed | not that user |

A move that few people have made is shown only to them. A closed place has no list of where to go
from it, and a rare or sensitive one has a list only for those who have been there. An area has such
a list only if it holds a public place. The filters on categories say where people may be sent, and
not where they may be.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import BaseModel, ConfigDict
from scipy import sparse

from models.data.lookups import Ids, values_at
from models.moves.snapshot import Areas
from pipelines.config.settings import RecommendSettings
from pipelines.scoring.categories import has_any, has_sensitive_words

POLICY_FILE = "visibility.json"  # in a run's folder, and beside a model's weights in MLflow
# Each column of a published table that names a place, with the column of that place's category.
_PLACE_COLUMNS = {"poi_id": "category", "similar_poi_id": "similar_category"}
# The reasons of a row that other people's moves count towards, if the user has made none. The
# second pair is for data with dates alone.
ABOUT_OTHERS = [
    "people often go there next",
    "others have gone there next",
    "people often visit both within a day",
    "others have visited both within a day",
]


class Visibility(BaseModel):
    """The settings of the policy. They hold no user's id, so they can be stored with a model.

    Attributes:
        by_words: Whether the default words make a category sensitive, beside the named ones.
        private_places: Those that are private for a cause that their `category` does not show.
        gone_places: Those that the file of places marks as closed, or no longer has.
    """

    model_config = ConfigDict(frozen=True)

    format: Literal[1, 2] = 2
    min_visitors: int
    sensitive_categories: tuple[str, ...]
    by_words: bool = False
    categories: tuple[str, ...]
    exclude_categories: tuple[str, ...]
    closed_places: tuple[str, ...]
    private_places: tuple[str, ...] = ()
    gone_places: tuple[str, ...] = ()

    @staticmethod
    def of(
        rules: RecommendSettings, closed_places: Sequence[str], gone: Iterable[str] = ()
    ) -> "Visibility":
        return Visibility(
            min_visitors=rules.min_visitors,
            sensitive_categories=(*(rules.sensitive_categories or ()), *rules.also_sensitive),
            by_words=rules.sensitive_categories is None,
            categories=tuple(rules.categories),
            exclude_categories=tuple(rules.exclude_categories),
            closed_places=tuple(closed_places),
            gone_places=tuple(gone),
        )

    def filtering(self, rules: RecommendSettings, closed_places: Sequence[str]) -> "Visibility":
        """The same policy with the filters of one table."""
        return Visibility.of(rules, closed_places, self.gone_places).hiding(self.private_places)

    def hiding(self, ids: Iterable[str]) -> "Visibility":
        """The same policy with further private places."""
        private = tuple(sorted({*self.private_places, *ids}))
        return self.model_copy(update={"private_places": private})

    def is_closed(self, ids: Ids | pd.Index) -> np.ndarray:
        """[places] Whether each is on the list of closed places."""
        return ids.isin(self.closed_places)

    def is_open(self, ids: Ids | pd.Index, category: np.ndarray) -> np.ndarray:
        """[places] Whether each may be shown to anyone at all."""
        is_open = ~self.is_closed(ids) & ~has_any(category, self.exclude_categories)
        if self.categories:
            is_open &= has_any(category, self.categories)
        return is_open

    def is_sensitive(self, category: np.ndarray) -> np.ndarray:
        """[places] Whether any of its categories is sensitive."""
        is_named = has_any(category, self.sensitive_categories)
        return is_named | has_sensitive_words(category) if self.by_words else is_named

    def is_crowd(self, people: np.ndarray) -> np.ndarray:
        """Whether each number of people is too large to give one of them away."""
        return people >= self.min_visitors

    def is_public(
        self,
        ids: Ids | pd.Index,
        category: np.ndarray,
        visitors: np.ndarray,
        is_venue: np.ndarray | bool = False,
    ) -> np.ndarray:
        """[places] Whether each, if it is open, may be shown to someone who has not been there.

        A place with few visitors may be someone's home, whatever its category says, unless the
        team has said that it is a venue.
        """
        is_hidden = ids.isin(self.private_places + self.gone_places) | self.is_sensitive(category)
        return (self.is_crowd(visitors) | is_venue) & ~is_hidden


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What the policy needs to know of the data, to judge rows that are made already.

    Attributes:
        places: The places' ids.
        category: [places] Text, or None.
        location: [2, places] Latitudes and longitudes, or NaN.
        visitors: [places] How many of all users have been there.
        is_venue: [places] Whether it needs no visitors.
        users: The ids of the users whose rows are judged.
        visits: [users, places] Not 0 where the user has been to the place.
        dismissed: Pairs of `user_id` and `poi_id`.
        moves: [places, places] How many people have moved from one to the other. None if nobody.
        is_dormant: [places] Whether it is dormant. None if that is not to be judged.
    """

    places: Ids | pd.Index
    category: np.ndarray
    location: tuple[np.ndarray, np.ndarray]
    visitors: np.ndarray
    is_venue: np.ndarray
    users: pd.Index
    visits: sparse.csr_array
    dismissed: pd.DataFrame | None = None
    moves: sparse.csr_array | None = None
    is_dormant: np.ndarray | None = None
    _areas: dict[Visibility, np.ndarray] = field(default_factory=dict, init=False)

    def holds_public_place(self, area: np.ndarray, policy: Visibility) -> np.ndarray:
        """Whether each of some geohashes does. All such areas are found once for each policy."""
        if policy not in self._areas:
            is_public = policy.is_public(self.places, self.category, self.visitors, self.is_venue)
            areas = Areas.holding(*self.location, is_public & ~policy.is_closed(self.places))
            self._areas[policy] = np.sort(areas.names)
        public = self._areas[policy]
        return np.searchsorted(public, area) < np.searchsorted(public, area, "right")


@dataclass(frozen=True, kw_only=True)
class Breaches:
    """For each row of a table, the ways in which it breaks the policy.

    Attributes:
        is_unknown: It names a place that the data does not have.
        is_closed: It names a place that is not open.
        is_exposed: It shows a place that is not public to someone who has not been there, or is
            for an area that holds no public place.
        is_dormant: It offers a dormant place to someone who has not been there.
        is_dismissed: Its user has dismissed its place.
        reveals_move: It rests on a move of other people, and too few have made that move.
    """

    is_unknown: np.ndarray
    is_closed: np.ndarray
    is_exposed: np.ndarray
    is_dormant: np.ndarray
    is_dismissed: np.ndarray
    reveals_move: np.ndarray

    @property
    def any(self) -> np.ndarray:
        about_places = self.is_unknown | self.is_closed | self.is_exposed | self.is_dormant
        return about_places | self.is_dismissed | self.reveals_move


def breaches(policy: Visibility, rows: pa.Table, facts: Facts) -> Breaches:
    """Judge the rows of any published table.

    A place must pass with the category that it has now, and with the one that its row gives.
    """
    is_unknown = np.zeros(len(rows), bool)
    is_closed = np.zeros(len(rows), bool)
    is_exposed = np.zeros(len(rows), bool)
    is_dormant = np.zeros(len(rows), bool)
    for column in set(_PLACE_COLUMNS) & set(rows.column_names):
        ids, code = coded(rows[column])
        place = facts.places.get_indexer(ids)
        categories = [facts.category[place]]
        if _PLACE_COLUMNS[column] in rows.column_names:
            any_row = np.empty(len(ids), int)
            any_row[code] = np.arange(len(rows))
            categories.append(rows[_PLACE_COLUMNS[column]].take(any_row).to_numpy())
        known = facts.visitors[place], facts.is_venue[place]
        is_open = np.all([policy.is_open(pd.Index(ids), each) for each in categories], axis=0)
        is_public = np.all([policy.is_public(pd.Index(ids), c, *known) for c in categories], 0)

        is_known = (place >= 0)[code]
        is_private = is_known & ~is_public[code]
        is_unknown |= ~is_known
        is_closed |= is_known & ~is_open[code]
        is_exposed[is_private] |= ~_has_visited(rows, is_private, place[code], facts)
        if facts.is_dormant is not None:
            is_silent = is_known & facts.is_dormant[place][code]
            is_dormant[is_silent] |= ~_has_visited(rows, is_silent, place[code], facts)
    reveals_move = np.zeros(len(rows), bool)
    if "from_poi_id" in rows.column_names:
        ids, code = coded(rows["from_poi_id"])
        origin = facts.places.get_indexer(ids)
        is_known = (origin >= 0)[code]
        is_public = policy.is_public(
            pd.Index(ids), facts.category[origin], facts.visitors[origin], facts.is_venue[origin]
        )
        is_private = is_known & ~is_public[code]
        is_unknown |= ~is_known & pd.notna(ids)[code]
        is_closed |= policy.is_closed(pd.Index(ids))[code]
        is_exposed[is_private] |= ~_has_visited(rows, is_private, origin[code], facts)
        reveals_move = _reveals_move(policy, rows, facts)
    if "area" in rows.column_names and "by_hour" in rows.column_names:
        names, code = coded(rows["area"])
        is_exposed |= ~facts.holds_public_place(names.astype(str), policy)[code]
    return Breaches(
        is_unknown=is_unknown,
        is_closed=is_closed,
        is_exposed=is_exposed,
        is_dormant=is_dormant,
        is_dismissed=_is_dismissed(rows, facts.dismissed),
        reveals_move=reveals_move,
    )


def coded(column: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, and each row's position among them. Numbers are quicker than text."""
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    return encoded.dictionary.to_numpy(zero_copy_only=False), encoded.indices.to_numpy()


def _positions(column: pa.ChunkedArray, known: Ids | pd.Index) -> np.ndarray:
    """Where each row's id is among the known ids, or -1 where it is not."""
    ids, code = coded(column)
    return known.get_indexer(ids)[code]


def _reveals_move(policy: Visibility, rows: pa.Table, facts: Facts) -> np.ndarray:
    """A row that other people's moves count towards says so in its reason."""
    reveals = pc.is_in(rows["reason"], pa.array(ABOUT_OTHERS)).to_numpy().copy()
    if facts.moves is not None:
        moves = rows.select(["from_poi_id", "poi_id"]).filter(reveals)
        origin = _positions(moves["from_poi_id"], facts.places)
        place = _positions(moves["poi_id"], facts.places)
        reveals[reveals] = ~policy.is_crowd(values_at(facts.moves, origin, place))
    return reveals


def _has_visited(rows: pa.Table, asked: np.ndarray, place: np.ndarray, facts: Facts) -> np.ndarray:
    """For the rows of the mask `asked`, whether their user has been to their `place` [rows].

    A list that is not for one user is shown to strangers.
    """
    has_visited = np.zeros(asked.sum(), bool)
    if "user_id" in rows.column_names:
        user = _positions(rows["user_id"].filter(asked), facts.users)
        if (is_known := user >= 0).any():
            has_visited[is_known] = facts.visits[user[is_known], place[asked][is_known]] > 0
    return has_visited


def _is_dismissed(rows: pa.Table, dismissed: pd.DataFrame | None) -> np.ndarray:
    if dismissed is None or dismissed.empty or "user_id" not in rows.column_names:
        return np.zeros(len(rows), bool)
    pair = ["user_id", "poi_id"]
    listed = pd.MultiIndex.from_frame(rows.select(pair).to_pandas())
    return listed.isin(pd.MultiIndex.from_frame(dismissed[pair]))
