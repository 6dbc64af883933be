"""Histories together with what a network needs to read them: its vocabulary, and hashed words."""

import re
import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from models.data.batches import Sampler
from models.data.histories import Histories, Places
from models.data.shards import Shards
from models.features.place_statistics import PlaceStatistics

BUCKETS = 1 << 14
MOST_WORDS = 12


@dataclass(frozen=True)
class Vocabulary:
    """The places and categories with an embedding. They are numbered from 1; 0 is any other."""

    places: list[str]
    categories: list[str]
    users: int  # only how many: no model holds a user's id

    @staticmethod
    def of(training: Histories | Shards) -> "Vocabulary":
        """The places of the k-core that occur in `training`, and all categories that do."""
        kept = []
        seen = []
        users = 1
        for shard in Shards.of(training):
            kept.append(np.unique(shard.place[shard.kept]))
            seen.append(np.unique(shard.place))
            users = max(users, int(shard.user.max(initial=0)) + 1)
        ids = set(shard.places.ids[np.concatenate(kept)])
        categories = set(shard.places.category[np.concatenate(seen)]) - {None}
        return Vocabulary(sorted(ids), sorted(categories), users)

    def keeping(self, earlier: "Vocabulary", places: Places) -> "Vocabulary":
        """With those places and categories of an earlier vocabulary that are still in use."""
        still_kept = places.ids[places.ids.isin(earlier.places) & places.kept]
        still_there = set(earlier.categories) & set(pd.unique(places.category))
        return Vocabulary(
            sorted({*self.places, *still_kept}),
            sorted({*self.categories, *still_there}),
            self.users,
        )


@dataclass(frozen=True)
class Words:
    """The words of each place's category, name and description."""

    text: np.ndarray  # [place]: a row of `buckets`. Places with the same text share one.
    buckets: np.ndarray  # [text, MOST_WORDS], padded with 0

    @staticmethod
    def of(places: Places) -> "Words":
        fields = [f for f in (places.category, places.name, places.description) if f is not None]
        rows: dict[tuple[str | None, ...], int] = {}
        text = np.array([rows.setdefault(each, len(rows)) for each in zip(*fields, strict=True)])
        buckets = np.zeros((len(rows), MOST_WORDS), np.int64)
        for row, each in enumerate(rows):
            found = hashed_words(" ".join(filter(None, each)))
            buckets[row, : len(found)] = found
        return Words(text, buckets)


def hashed_words(text: str) -> list[int]:
    """The buckets, from 1, of a text's first different words. They are stored data.

    >>> hashed_words("Café, CAFÉ & bar")
    [9588, 10416]
    """
    words = list(dict.fromkeys(re.findall(r"\w+", text.casefold())))[:MOST_WORDS]
    return [1 + zlib.crc32(word.encode(errors="replace")) % (BUCKETS - 1) for word in words]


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
