"""The tables `after` and `after_place`: where someone goes on to from where they are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from models.catalog import Model
from models.data.geography import distance_km
from models.data.sparse import values_at
from models.moves.queries import MoveQueries
from models.moves.ranker import COUNTING_RULE, MoveRanker
from models.recommenders.network import Network
from models.recommenders.scores import Scores
from pipelines.scoring.context import ServingContext, by_candidate
from pipelines.scoring.lists import Lists, best_of_block, continued, list_columns, texts_at
from pipelines.scoring.move_reasons import own_moves, with_move_reasons
from pipelines.scoring.origins import likely_origins
from pipelines.scoring.reasons import reasons, reasons_for_anyone

ELSEWHERE = -1  # the origin of a list for "anywhere else"
FILLING_DEPTH = 200  # The counting rule looks this far for places to fill a short list with.
FILLER_SCORE = 1e-6  # at most, so that those places count for nothing in the lookup's sum


@dataclass(frozen=True)
class MoveLists:
    """Makes both tables. A model that has no move ranker gives the counting rule's lists."""

    model: Model
    context: ServingContext

    @cached_property
    def places(self) -> np.ndarray:
        """The places that have a list in `after_place`, in the order of their ids."""
        place = np.flatnonzero(self.context.is_public & ~self.context.is_closed)
        return place[np.argsort(self.context.histories.places.ids[place])]

    def after_place(self, origin: np.ndarray) -> pa.Table:
        """The lists of some of `places`."""
        context = self.context
        places = self.context.histories.places
        lists = self._lists(MoveQueries(origin=origin))
        at, place = lists.entries()
        km = distance_km(places.points[origin[at]], places.points[place])
        people = values_at(context.snapshot.common_moves, origin[at], place)
        about_place = reasons_for_anyone(context, place, km)
        reason = with_move_reasons(about_place, np.zeros(len(at)), people, context.clock)
        keys = {"from_poi_id": texts_at(places.ids, origin[at])}
        return pa.table(keys | list_columns(lists, places, km, reason))

    def after(self, user: np.ndarray, only: pd.MultiIndex | None = None) -> pa.Table:
        """The lists of some users, by ascending index. Each one's "anywhere else" comes first.

        Args:
            only: Pairs of a user and a place, by index. No list is made for any other pair.
        """
        last = self.context.last_row
        elsewhere = self._lists(MoveQueries(step=last[user]))
        whose, origin = likely_origins(self.context, user, elsewhere)
        if only is not None:
            is_wanted = pd.MultiIndex.from_arrays([whose, origin]).isin(only)
            whose = whose[is_wanted]
            origin = origin[is_wanted]
        lists = Lists.join(elsewhere, self._lists(MoveQueries(last[whose], origin)))
        whose = np.concatenate([user, whose])
        origin = np.concatenate([np.full(len(user), ELSEWHERE), origin])
        order = np.argsort(whose, kind="stable")
        return self._rows(lists[order], whose[order], origin[order])

    def _rows(self, lists: Lists, user: np.ndarray, origin: np.ndarray) -> pa.Table:
        context = self.context
        places = self.context.histories.places
        at, place = lists.entries()
        start = origin.clip(0)[at]
        is_elsewhere = (origin == ELSEWHERE)[at]
        km = distance_km(places.points[start], places.points[place])
        km[is_elsewhere] = np.nan
        people = values_at(context.snapshot.common_moves, start, place)
        people[is_elsewhere] = 0
        own = values_at(own_moves(context.histories, user, origin), at, place)
        reason = with_move_reasons(
            reasons(context, user[at], place, km), own, people, context.clock
        )
        origin_ids = pa.array(places.ids[origin], pa.string(), mask=origin == ELSEWHERE)
        keys = {"user_id": texts_at(context.user_ids, user[at]), "from_poi_id": origin_ids.take(at)}
        return pa.table(keys | list_columns(lists, places, km, reason))

    def _lists(self, queries: MoveQueries) -> Lists:
        """A list that the filters leave short is filled up by the counting rule."""
        trained = self.model.moves if isinstance(self.model, Network) else None
        k = min(self.context.rules.k, int(self.context.is_open.sum()))
        place, log_p = self._top_allowed_moves(trained or COUNTING_RULE, queries, k, depth=k)
        is_scored = place >= 0
        short = np.flatnonzero(~is_scored[:, -1])
        more, _ = self._top_allowed_moves(COUNTING_RULE, queries[short], k, depth=k + FILLING_DEPTH)
        for row, extra in zip(short, more, strict=True):
            place[row] = continued(place[row], extra, self.context)
        chance = np.exp(log_p, dtype=np.float64)
        least = chance.min(axis=1, keepdims=True, where=is_scored, initial=FILLER_SCORE)
        score = np.where(is_scored, chance, least / np.arange(1, k + 1))
        return Lists(place, score, from_model=is_scored & (trained is not None))

    def _top_allowed_moves(
        self, ranker: MoveRanker, queries: MoveQueries, k: int, depth: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The top places and their log-probabilities, each [queries, k], after the filters."""
        context = self.context
        nowhere = np.empty(0, np.int64)
        place = np.full((len(queries), k), -1)
        log_p = np.zeros((len(queries), k), np.float32)
        for block in ranker.scores(context.snapshot, context.histories, queries, depth):
            scores = Scores(block.queries, torch.from_numpy(block.log_p), nowhere, block.place)
            self._apply_filters(scores, queries[block.queries])
            place[block.queries], log_p[block.queries] = best_of_block(scores, context, k)
        return place, log_p

    def _apply_filters(self, scores: Scores, queries: MoveQueries) -> None:
        """The radius and the dismissed pairs. The snapshot has kept out all other places."""
        context = self.context
        values = scores.values.numpy()
        user = None if queries.step is None else context.histories.user[queries.step]
        if context.rules.radius_km is not None:
            if queries.origin is None:
                here = context.last_point[user]
            else:
                here = context.histories.places.points[queries.origin]
            values[context.too_far(scores, here, context.rules.radius_km)] = -np.inf
        if user is not None and context.is_dismissed.nnz:
            values[by_candidate(context.is_dismissed[user], scores) > 0] = -np.inf
