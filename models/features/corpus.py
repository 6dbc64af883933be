"""Histories together with what a network needs to read them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from models.data.histories import Histories
from models.data.negatives import Sampler
from models.data.vocabulary import Vocabulary
from models.features.place_statistics import PlaceStatistics
from models.features.text import Words


@dataclass(frozen=True)
class Corpus:
    """Histories, place statistics and one network's vocabulary. They need not share all places."""

    histories: Histories
    place_stats: PlaceStatistics
    vocabulary: Vocabulary

    def with_users(self, histories: Histories) -> "Corpus":
        """The same for other check-ins at the same places, which are not looked up again."""
        other = replace(self, histories=histories)
        vars(other).update(token=self.token, category=self.category)  # as `cached_property` does
        return other

    @cached_property
    def token(self) -> np.ndarray:
        """[place]: its row in the table of places; 0 if it is not in the vocabulary."""
        places = self.histories.places
        token = np.zeros(len(places) + 1, np.int32)  # The last stands for places that are gone.
        token[places.ids.get_indexer(self.vocabulary.places)] = 1 + np.arange(
            len(self.vocabulary.places)
        )
        return token[:-1]

    @cached_property
    def category(self) -> np.ndarray:
        """[place]: its category's row in the table of categories; 0 if it has none."""
        row = pd.Index(self.vocabulary.categories).get_indexer(self.histories.places.category)
        return 1 + row.astype(np.int32)

    @cached_property
    def words(self) -> Words:
        return Words.of(self.histories.places)

    @cached_property
    def points(self) -> np.ndarray:
        """[token, 3]: each token's location as a point in space, in km."""
        points = np.full((1 + len(self.vocabulary.places), 3), np.nan)
        points[self.token] = self.histories.places.points
        return points

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler.of(self.histories, self.token)

    def visited(self, rows: np.ndarray) -> np.ndarray:
        """The tokens of these rows' places."""
        return self.token[self.histories.place[rows]].astype(np.int64)
