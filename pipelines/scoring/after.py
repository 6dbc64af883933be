"""The tables `after` and `after_place`: where someone goes on to from where they are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from models.catalog import Model
from models.data.geography import distance_km
from models.data.histories import Histories
from models.data.sparse import values_at
from models.moves.queries import MoveQueries
from models.moves.ranker import COUNTING_RULE, MoveRanker
from models.recommenders.network import Network
from models.recommenders.scores import Scores
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.lists import Lists, best_of_block, continued, list_columns, texts_at
from pipelines.scoring.move_reasons import own_moves, with_move_reasons
from pipelines.scoring.origins import likely_origins
from pipelines.scoring.reasons import reasons, reasons_for_anyone
from pipelines.scoring.users import UserBatch, by_candidate, too_far

ELSEWHERE = -1  # the origin of a list for "anywhere else"
FILLING_DEPTH = 200  # The counting rule looks this far for places to fill a short list with.
FILLER_SCORE = 1e-6  # at most, so that those places count for nothing in the lookup's sum


@dataclass(frozen=True)
class MoveLists:
    """Makes both tables. A model that has no move ranker gives the counting rule's lists."""

    model: Model
    catalogue: Catalogue

    @cached_property
    def places(self) -> np.ndarray:
        """The places that have a list in `after_place`, in the order of their ids."""
        catalogue = self.catalogue.for_table("after_place")
        place = np.flatnonzero(catalogue.is_public & ~catalogue.is_closed)
        return place[np.argsort(catalogue.places.ids[place])]

    def after_place(self, origin: np.ndarray) -> pa.Table:
        """The lists of some of `places`."""
        catalogue = self.catalogue.for_table("after_place")
        places = catalogue.places
        lists = self._lists(MoveQueries(origin=origin), catalogue)
        at, place = lists.entries()
        km = distance_km(places.points[origin[at]], places.points[place])
        people = values_at(catalogue.snapshot.common_moves, origin[at], place)
        about_place = reasons_for_anyone(catalogue, place, km)
        reason = with_move_reasons(about_place, np.zeros(len(at)), people, catalogue.clock)
        keys = {"from_poi_id": texts_at(places.ids, origin[at])}
        return pa.table(keys | list_columns(lists, places, km, reason))

    def after(
        self, batch: UserBatch, user: np.ndarray, only: pd.MultiIndex | None = None
    ) -> pa.Table:
        """The lists of some users, by ascending index. Each one's "anywhere else" comes first.

        Args:
            only: Pairs of a user and a place, by index. No list is made for any other pair.
        """
        batch = batch.for_table("after")
        last = batch.last_row
        elsewhere = self._lists(MoveQueries(step=last[user]), batch.catalogue, batch)
        whose, origin = likely_origins(batch, user, elsewhere)
        if only is not None:
            is_wanted = pd.MultiIndex.from_arrays([whose, origin]).isin(only)
            whose = whose[is_wanted]
            origin = origin[is_wanted]
        own = self._lists(MoveQueries(last[whose], origin), batch.catalogue, batch)
        lists = Lists.join(elsewhere, own)
        whose = np.concatenate([user, whose])
        origin = np.concatenate([np.full(len(user), ELSEWHERE), origin])
        order = np.argsort(whose, kind="stable")
        return self._rows(batch, lists[order], whose[order], origin[order])

    def _rows(
        self, batch: UserBatch, lists: Lists, user: np.ndarray, origin: np.ndarray
    ) -> pa.Table:
        places = batch.catalogue.places
        at, place = lists.entries()
        start = origin.clip(0)[at]
        is_elsewhere = (origin == ELSEWHERE)[at]
        km = distance_km(places.points[start], places.points[place])
        km[is_elsewhere] = np.nan
        people = values_at(batch.catalogue.snapshot.common_moves, start, place)
        people[is_elsewhere] = 0
        own = values_at(own_moves(batch.histories, user, origin), at, place)
        reason = with_move_reasons(
            reasons(batch, user[at], place, km), own, people, batch.catalogue.clock
        )
        origin_ids = pa.array(places.ids[origin], pa.string(), mask=origin == ELSEWHERE)
        keys = {"user_id": texts_at(batch.user_ids, user[at]), "from_poi_id": origin_ids.take(at)}
        return pa.table(keys | list_columns(lists, places, km, reason))

    def _lists(
        self, queries: MoveQueries, catalogue: Catalogue, batch: UserBatch | None = None
    ) -> Lists:
        """A list that the filters leave short is filled up by the counting rule."""
        trained = self.model.moves if isinstance(self.model, Network) else None
        k = catalogue.list_length
        place, log_p = _top_allowed_moves(trained or COUNTING_RULE, queries, catalogue, batch, k)
        is_scored = place >= 0
        short = np.flatnonzero(~is_scored[:, -1])
        depth = k + FILLING_DEPTH
        more, _ = _top_allowed_moves(COUNTING_RULE, queries[short], catalogue, batch, depth)
        for row, extra in zip(short, more, strict=True):
            place[row] = continued(place[row], extra, catalogue)
        chance = np.exp(log_p, dtype=np.float64)
        least = chance.min(axis=1, keepdims=True, where=is_scored, initial=FILLER_SCORE)
        score = np.where(is_scored, chance, least / np.arange(1, k + 1))
        return Lists(place, score, from_model=is_scored & (trained is not None))


def _top_allowed_moves(
    ranker: MoveRanker,
    queries: MoveQueries,
    catalogue: Catalogue,
    batch: UserBatch | None,
    depth: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The top places and their log-probabilities, each [queries, k], after the filters.

    Args:
        batch: The users who ask, or None if the lists are for anyone.
        depth: How far down the candidates are looked for.
    """
    k = catalogue.list_length
    histories = batch.histories if batch else Histories.empty(catalogue.places)
    nowhere = np.empty(0, np.int64)
    place = np.full((len(queries), k), -1)
    log_p = np.zeros((len(queries), k), np.float32)
    for block in ranker.scores(catalogue.snapshot, histories, queries, depth):
        scores = Scores(block.queries, torch.from_numpy(block.log_p), nowhere, block.place)
        _apply_filters(scores, queries[block.queries], catalogue, batch)
        place[block.queries], log_p[block.queries] = best_of_block(scores, catalogue, k)
    return place, log_p


def _apply_filters(
    scores: Scores, queries: MoveQueries, catalogue: Catalogue, batch: UserBatch | None
) -> None:
    """The radius and the dismissed pairs. The snapshot has kept out all other places."""
    values = scores.values.numpy()
    origin = queries.origin
    if batch:
        user = batch.histories.user[queries.step]
        origin = batch.last_place[user] if origin is None else origin
        if batch.is_dismissed.nnz:
            values[by_candidate(batch.is_dismissed[user], scores) > 0] = -np.inf
    if (radius := catalogue.rules.radius_km) is not None:
        places = catalogue.places
        values[too_far(scores, places, places.points[origin], radius)] = -np.inf
