"""The tables for moves, `after`, `after_place` and `after_area`: where someone goes on to.

A user's own list for a place is worth its rows if it is likely to be asked for, and says more than
the sum of the other lists. So the user must be active, be likely to be there, and best have moved
on from there before. The constants were chosen on earlier nights of five cities.
"""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from models.catalog import Model
from models.data.geography import distance_km
from models.data.histories import DAY, Histories
from models.data.lookups import values_at
from models.moves.network import COUNTING_RULE, MoveRanker
from models.moves.queries import PART, PARTS, MoveQueries, at_columns, coming_parts
from models.recommenders import Scores
from models.recommenders.heuristics import DECAY
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.lists import Lists, best_of_block, continued, list_columns, texts_at
from pipelines.scoring.reasons import own_moves, reasons, reasons_for_anyone, with_move_reasons
from pipelines.scoring.users import UserBatch, by_candidate, too_far
from pipelines.store.manifests import Near

ELSEWHERE = -1  # the origin of a list for "anywhere else"
FILLING_DEPTH = 200  # The counting rule looks this far for places to fill a short list with.
FILLER_SCORE = 1e-6  # at most, so that those places count for nothing in the lookup's sum
SCORED_EVERY = 3  # parts of the day. The factors change smoothly, so those between are filled in.
HALF_DAYS = 14  # A silence of this length halves the chance of each place.
RATE_DAYS = 14  # A user's moves a week are counted over about this many days.
MOST_MOVES_A_WEEK = 10
LONE_CHECKIN = 0.04  # of a move: what any check-in adds to that rate
WITHOUT_MOVES = 0.1  # what a list is worth, as a share, where the user has never moved on from
LEAST_WORTH = 0.012  # in moves a week


@dataclass(frozen=True)
class MoveLists:
    """Makes the three tables. A model that has no move ranker gives the counting rule's lists.

    Attributes:
        zones: [places] The name of each place's time zone.
        as_of: The factors of `by_hour` are for the day that begins then.
    """

    model: Model
    catalogue: Catalogue
    zones: np.ndarray
    as_of: datetime

    @cached_property
    def places(self) -> np.ndarray:
        """The places that have a list in `after_place`, in the order of their ids."""
        catalogue = self.catalogue.for_table("after_place")
        place = np.flatnonzero(catalogue.snapshot.has_list)
        return place[np.argsort(catalogue.places.ids[place])]

    @cached_property
    def areas(self) -> np.ndarray:
        """Likewise for `after_area`. No list is for an area that is wider than the radius."""
        catalogue = self.catalogue.for_table("after_area")
        areas = catalogue.snapshot.areas
        area = np.flatnonzero(areas.reach_km <= (catalogue.rules.radius_km or np.inf))
        return area[np.argsort(areas.names[area])]

    @property
    def near(self) -> Near | None:
        """The constants of the lookup, if any place has a location."""
        km, scale = self._ranker.near
        return None if np.isnan(self.catalogue.places.latitude).all() else Near(km=km, scale=scale)

    def after_place(self, origin: np.ndarray) -> pa.Table:
        """The lists of some of `places`."""
        catalogue = self.catalogue.for_table("after_place")
        at, columns = self._for_anyone(catalogue, self._timed(MoveQueries(origin=origin), origin))
        return pa.table({"from_poi_id": catalogue.places.ids.take(origin[at])} | columns)

    def after_area(self, area: np.ndarray) -> pa.Table:
        """The lists of some of `areas`. They are the same all day, since hours gained nothing."""
        catalogue = self.catalogue.for_table("after_area")
        areas = catalogue.snapshot.areas
        at, columns = self._for_anyone(catalogue, MoveQueries(origin=len(catalogue.places) + area))
        return pa.table({"area": texts_at(areas.names, area[at])} | columns)

    def after(
        self, batch: UserBatch, user: np.ndarray, only: pd.MultiIndex | None = None
    ) -> pa.Table:
        """The lists of some users, by ascending index. Each one's "anywhere else" comes first.

        Args:
            only: Pairs of a user and a place, by index. No list is made for any other pair.
        """
        batch = batch.for_table("after")
        last = batch.last_row
        queries = self._timed(MoveQueries(step=last[user]), batch.last_place[user])
        elsewhere = self._lists(queries, batch.catalogue, batch)
        whose, origin = likely_origins(batch, user, elsewhere)
        if only is not None:
            is_wanted = pd.MultiIndex.from_arrays([whose, origin]).isin(only)
            whose = whose[is_wanted]
            origin = origin[is_wanted]
        queries = self._timed(MoveQueries(last[whose], origin), origin)
        lists = Lists.join(elsewhere, self._lists(queries, batch.catalogue, batch))
        whose = np.concatenate([user, whose])
        origin = np.concatenate([np.full(len(user), ELSEWHERE), origin])
        order = np.argsort(whose, kind="stable")
        return self._for_users(batch, lists[order], whose[order], origin[order])

    def _for_anyone(
        self, catalogue: Catalogue, queries: MoveQueries
    ) -> tuple[np.ndarray, dict[str, pa.Array]]:
        """The list of each row, and the columns that follow the key."""
        snapshot = catalogue.snapshot
        origin = queries.origin
        assert origin is not None
        lists = self._lists(queries, catalogue)
        at, place = lists.entries()
        km = distance_km(snapshot.points(origin)[at], catalogue.places.points[place])
        people = values_at(snapshot.common_moves, origin[at], place)
        about_place = reasons_for_anyone(catalogue, place, km + snapshot.reach_km[origin[at]])
        reason = with_move_reasons(about_place, np.zeros(len(at)), people, catalogue.clock)
        return at, self._columns(lists, km, reason)

    def _for_users(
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
        return pa.table(keys | self._columns(lists, km, reason))

    def _columns(self, lists: Lists, km: np.ndarray, reason: pa.Array) -> dict[str, pa.Array]:
        assert lists.by_hour is not None
        factors = lists.by_hour[lists.place >= 0]
        if self.catalogue.places.opening_hours is not None:
            factors[self._is_shut[lists.entries()[1]]] = 0
        is_timed = (factors != 1).any(axis=1)
        starts = np.append(0, PARTS * is_timed.cumsum()).astype(np.int32)
        by_hour = pa.ListArray.from_arrays(
            starts, factors[is_timed].ravel(), mask=pa.array(~is_timed)
        )
        return list_columns(lists, self.catalogue.places, km, reason) | {"by_hour": by_hour}

    @property
    def _ranker(self) -> MoveRanker:
        return self.model.moves or COUNTING_RULE

    @property
    def _part_starts(self) -> np.ndarray:
        return coming_parts(int(self.as_of.timestamp()))

    @cached_property
    def _is_shut(self) -> np.ndarray:
        """[place, part]"""
        timetable = self.catalogue.timetable
        starts = self._part_starts.tolist()
        return np.column_stack([timetable.is_shut(each, PART, self.zones) for each in starts])

    def _timed(self, queries: MoveQueries, place: np.ndarray) -> MoveQueries:
        """The queries in some parts of the coming day, on the clocks of these places."""
        if self.catalogue.clock.is_missing:
            return queries
        zone, names = pd.factorize(self.zones[place])
        noon = self.as_of + timedelta(hours=12)
        offsets = [noon.astimezone(ZoneInfo(name)).utcoffset() for name in names]
        time = np.tile(self._part_starts[::SCORED_EVERY] + PART // 2, (len(queries), 1))
        return replace(queries, time=time, utc_offset=np.array(offsets, "m8[s]").astype(int)[zone])

    def _lists(
        self, queries: MoveQueries, catalogue: Catalogue, batch: UserBatch | None = None
    ) -> Lists:
        """A list that the filters leave short is filled up by the counting rule."""
        k = catalogue.list_length
        lists = _top_allowed_moves(self._ranker, queries, catalogue, batch, k)
        is_scored = lists.place >= 0
        short = np.flatnonzero(~is_scored[:, -1])
        depth = k + FILLING_DEPTH
        more = _top_allowed_moves(COUNTING_RULE, queries[short], catalogue, batch, depth).place
        for row, extra in zip(short, more, strict=True):
            lists.place[row] = continued(lists.place[row], extra, catalogue)
        least = lists.score.min(axis=1, keepdims=True, where=is_scored, initial=FILLER_SCORE)
        return replace(lists, score=np.where(is_scored, lists.score, least / np.arange(1, k + 1)))


def _top_allowed_moves(
    ranker: MoveRanker,
    queries: MoveQueries,
    catalogue: Catalogue,
    batch: UserBatch | None,
    depth: int,
) -> Lists:
    """The places that do best at their best hours, after the filters, in the order of their scores.

    Args:
        batch: The users who ask, or None if the lists are for anyone.
        depth: How far down the candidates are looked for.
    """
    k = catalogue.list_length
    histories = batch.histories if batch else Histories.empty(catalogue.places)
    nowhere = np.empty(0, np.int64)
    place = np.full((len(queries), k), -1)
    score = np.zeros((len(queries), k))
    by_hour = np.ones((len(queries), k, PARTS), np.float32)
    for block in ranker.scores(catalogue.snapshot, histories, queries, depth):
        worth = block.log_p + np.log(block.by_hour.max(axis=2))
        scores = Scores(block.queries, torch.from_numpy(worth), nowhere, block.place)
        _apply_filters(scores, queries[block.queries], catalogue, batch)
        chosen, _ = best_of_block(scores, catalogue, k)
        is_chosen = (block.place[..., None] == chosen[:, None]).any(axis=2) & (block.place >= 0)
        column = np.argsort(np.where(is_chosen, -block.log_p, np.inf), kind="stable")[:, :k]
        column[chosen < 0] = -1
        place[block.queries] = at_columns(block.place, column, -1)
        score[block.queries] = np.exp(at_columns(block.log_p, column), dtype=np.float64)
        if block.by_hour.shape[2] > 1:
            by_hour[block.queries] = _in_every_part(at_columns(block.by_hour, column, 1))
    return Lists(place, score, (place >= 0) & (ranker is not COUNTING_RULE), by_hour)


def _in_every_part(factors: np.ndarray) -> np.ndarray:
    """[..., part] from the factors of the parts that were scored.

    Each is rounded to 1 or 1.5 times a power of 2, which compresses well and is short in decimals.

    >>> _in_every_part(np.array([1, 8, 1, 3.375, 1, 0, 1, 1], "f4"))[:12].tolist()
    [1.0, 2.0, 4.0, 8.0, 4.0, 2.0, 1.0, 1.5, 2.0, 3.0, 2.0, 1.5]
    """
    apart = (np.arange(PARTS) - np.arange(0, PARTS, SCORED_EVERY)[:, None] + PARTS // 2) % PARTS
    weights = torch.from_numpy(1 - abs(apart - PARTS // 2) / SCORED_EVERY).clamp(min=0).float()
    filled = (torch.from_numpy(factors).clamp(1 / 32, 32).log_() @ weights).exp_()
    # Of a float32's 23 binary places, this keeps the first.
    return filled.view(torch.int32).add_(1 << 21).bitwise_and_(-1 << 22).view(torch.float32).numpy()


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
        assert origin is not None
        here = catalogue.snapshot.points(origin)
        values[too_far(scores, catalogue.places, here, radius)] = -np.inf


def likely_origins(
    batch: UserBatch, user: np.ndarray, elsewhere: Lists
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a user and a place, sorted by user, and each user's likeliest place first.

    Args:
        user: User indices, in ascending order.
        elsewhere: Their lists for "anywhere else".
    """
    histories = batch.histories
    last = batch.last_row
    row = np.arange(histories.start[last[user[0]]], last[user[-1]] + 1)
    row = row[np.isin(histories.user[row], user)]
    whose = histories.user[row]
    weight = DECAY ** (last[whose] - row)
    # One more check-in stands for all the places that the user has not been to.
    share = weight / (np.bincount(whose, weight)[whose] + 1)
    moves_on = weight * histories.is_move.take(row + 1, mode="wrap")  # No first row is a move.
    visited = pd.DataFrame(
        {"user": whose, "place": histories.place[row], "chance": share, "moves": moves_on}
    )

    at, rank = np.nonzero(elsewhere.place >= 0)
    expected = pd.DataFrame(
        {"user": user[at], "place": elsewhere.place[at, rank], "chance": elsewhere.score[at, rank]}
    )
    pairs = pd.concat([visited, expected]).groupby(["user", "place"], as_index=False).sum()

    # Days count up to the newest check-in, since a pause in the dumps is nobody's silence.
    end = batch.catalogue.place_stats.end
    lately = np.exp((histories.time[row] - end) / DAY / RATE_DAYS) * 7 / RATE_DAYS
    rate = np.bincount(whose, lately * (histories.is_move[row] + LONE_CHECKIN))[pairs["user"]]
    silent_days = (end - histories.time[last[pairs["user"]]]) / DAY
    asked = pairs["chance"] * rate.clip(max=MOST_MOVES_A_WEEK) / (1 + silent_days / HALF_DAYS)
    pairs["worth"] = asked * (pairs["moves"] + WITHOUT_MOVES) / (pairs["moves"] + 1)
    is_wanted = pairs["worth"] >= LEAST_WORTH
    pairs = pairs[is_wanted & ~batch.catalogue.is_closed[pairs["place"]]]
    pairs = pairs.sort_values(["user", "worth"], ascending=[True, False], kind="stable")
    pairs = pairs.groupby("user").head(batch.catalogue.rules.after_places)
    return pairs["user"].to_numpy(np.int64), pairs["place"].to_numpy(np.int64)
