"""The one policy on who may be shown which place.

Scoring, the checks of the tables, rollback and a model's `predict` all ask it.

| A place that | Is shown to |
|---|---|
| is closed, or whose category is filtered out | nobody |
| has few visitors, or a sensitive category | those who have been there |
| a user has dismissed | not that user |
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import BaseModel, ConfigDict
from scipy import sparse

from pipelines.config.settings import RecommendSettings
from pipelines.io.locations import locate
from pipelines.io.text_files import read_ids
from pipelines.scoring.categories import has_any

POLICY_FILE = "visibility.json"  # beside a model's weights in MLflow
# Each column of a published table that names a place, with the column of that place's category.
_PLACE_COLUMNS = {"poi_id": "category", "similar_poi_id": "similar_category"}


class Visibility(BaseModel):
    """The settings of the policy. They hold no user's id, so they can be stored with a model."""

    model_config = ConfigDict(frozen=True)

    format: Literal[1] = 1
    min_visitors: int
    sensitive_categories: tuple[str, ...]
    categories: tuple[str, ...]
    exclude_categories: tuple[str, ...]
    closed_places: tuple[str, ...]

    @staticmethod
    def of(rules: RecommendSettings) -> "Visibility":
        """Raise a UserError if the file of closed places cannot be read."""
        url = rules.closed_places
        closed = read_ids(locate(url), "poi_id", "recommend.closed_places") if url else []
        return Visibility(
            min_visitors=rules.min_visitors,
            sensitive_categories=tuple(rules.sensitive_categories),
            categories=tuple(rules.categories),
            exclude_categories=tuple(rules.exclude_categories),
            closed_places=tuple(closed),
        )

    def is_open(self, ids: pd.Index, category: np.ndarray) -> np.ndarray:
        """[places] Whether each may be shown to anyone at all."""
        is_open = ~ids.isin(self.closed_places) & ~has_any(category, self.exclude_categories)
        if self.categories:
            is_open &= has_any(category, self.categories)
        return is_open

    def is_sensitive(self, category: np.ndarray) -> np.ndarray:
        """[places] Whether any of its categories is sensitive."""
        return has_any(category, self.sensitive_categories)

    def is_crowd(self, people: np.ndarray) -> np.ndarray:
        """Whether each number of people is too large to give one of them away."""
        return people >= self.min_visitors

    def is_public(self, category: np.ndarray, visitors: np.ndarray) -> np.ndarray:
        """[places] Whether each, if it is open, may be shown to someone who has not been there.

        A place with few visitors may be someone's home, whatever its category says.
        """
        return self.is_crowd(visitors) & ~self.is_sensitive(category)


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What the policy needs to know of the data, to judge rows that are made already.

    Attributes:
        places: The places' ids.
        category: [places] Text, or None.
        visitors: [places] How many of all users have been there.
        users: The ids of the users whose rows are judged.
        visits: [users, places] Not 0 where the user has been to the place.
        dismissed: Pairs of `user_id` and `poi_id`.
    """

    places: pd.Index
    category: np.ndarray
    visitors: np.ndarray
    users: pd.Index
    visits: sparse.csr_array
    dismissed: pd.DataFrame | None = None


@dataclass(frozen=True, kw_only=True)
class Breaches:
    """For each row of a table, the ways in which it breaks the policy.

    Attributes:
        is_unknown: It names a place that the data does not have.
        is_closed: It names a place that is not open.
        is_exposed: It shows a place that is not public to someone who has not been there.
        is_dismissed: Its user has dismissed its place.
    """

    is_unknown: np.ndarray
    is_closed: np.ndarray
    is_exposed: np.ndarray
    is_dismissed: np.ndarray

    @property
    def any(self) -> np.ndarray:
        return self.is_unknown | self.is_closed | self.is_exposed | self.is_dismissed


def breaches(policy: Visibility, rows: pa.Table, facts: Facts) -> Breaches:
    """Judge the rows of any published table.

    A place must pass with the category that it has now, and with the one that its row gives.
    """
    is_unknown, is_closed, is_exposed = np.zeros((3, len(rows)), bool)
    for column in set(_PLACE_COLUMNS) & set(rows.column_names):
        ids, code = coded(rows[column])
        place = facts.places.get_indexer(ids)
        categories = [facts.category[place]]
        if _PLACE_COLUMNS[column] in rows.column_names:
            any_row = np.empty(len(ids), int)
            any_row[code] = np.arange(len(rows))
            categories.append(rows[_PLACE_COLUMNS[column]].take(any_row).to_numpy())
        is_open = np.all([policy.is_open(pd.Index(ids), each) for each in categories], axis=0)
        is_public = np.all([policy.is_public(c, facts.visitors[place]) for c in categories], axis=0)

        is_known = (place >= 0)[code]
        is_private = is_known & ~is_public[code]
        is_unknown |= ~is_known
        is_closed |= is_known & ~is_open[code]
        is_exposed[is_private] |= ~_has_visited(rows, is_private, place[code], facts)
    return Breaches(
        is_unknown=is_unknown,
        is_closed=is_closed,
        is_exposed=is_exposed,
        is_dismissed=_is_dismissed(rows, facts.dismissed),
    )


def coded(column: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, and each row's position among them. Numbers are quicker than text."""
    encoded = column.combine_chunks().dictionary_encode(null_encoding="encode")
    return encoded.dictionary.to_numpy(zero_copy_only=False), encoded.indices.to_numpy()


def _has_visited(rows: pa.Table, asked: np.ndarray, place: np.ndarray, facts: Facts) -> np.ndarray:
    """For the rows of the mask `asked`, whether their user has been to their `place` [rows].

    A list that is not for one user is shown to strangers.
    """
    has_visited = np.zeros(asked.sum(), bool)
    if "user_id" in rows.column_names:
        ids, code = coded(rows["user_id"].filter(asked))
        user = facts.users.get_indexer(ids)[code]
        if (is_known := user >= 0).any():
            has_visited[is_known] = facts.visits[user[is_known], place[asked][is_known]] > 0
    return has_visited


def _is_dismissed(rows: pa.Table, dismissed: pd.DataFrame | None) -> np.ndarray:
    if dismissed is None or dismissed.empty or "user_id" not in rows.column_names:
        return np.zeros(len(rows), bool)
    pair = ["user_id", "poi_id"]
    listed = pd.MultiIndex.from_frame(rows.select(pair).to_pandas())
    return listed.isin(pd.MultiIndex.from_frame(dismissed[pair]))
