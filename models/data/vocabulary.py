"""The places and categories that a model has embeddings for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from models.data.histories import Histories, Places
from models.data.shards import Shards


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
