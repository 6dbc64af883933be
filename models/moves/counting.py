"""The counting rule for moves. It is the baseline, and finds the candidates of the network.

A place's weight is the sum of four parts:

| Part | Is |
|---|---|
| own moves | how often the user has lately moved there from the origin |
| favourites | its share of the user's recent visits, of which near places get more |
| common moves | its share of the people who have moved on from the origin |
| pull | its share of the appeal around the origin, which falls with the distance |

A list that is for anyone has only the last two. One for "anywhere else" has the favourites, and a
little of those two as seen from the user's most visited place.
"""

from dataclasses import dataclass

import numpy as np

from models.data.histories import Histories
from models.data.queries import Kind, Queries
from models.features.revisit import MEDIUM, SLOW, RevisitCandidates, revisit_candidates
from models.moves import habits
from models.moves.queries import (
    NO_PLACE,
    MoveQueries,
    at_columns,
    at_entries,
    heaviest,
    padded_entries,
)
from models.moves.snapshot import Snapshot

# What each part is worth in all, in own moves. They were chosen on earlier nights of five cities.
FAVOURITES = 2.0
COMMON_MOVES = 2.0
PULL = 1.0
AROUND_HOME = 0.1  # multiplies the last two in a list for "anywhere else"
# Within these distances, being nearer matters little.
FAVOURITES_KM = 0.5
PULL_KM = 0.1
PULL_POWER = 1.5
# A share is taken of the total plus this much, so that little evidence gives little weight.
DOUBT_PEOPLE = 10
DOUBT_VISITS = 1


@dataclass(frozen=True)
class UsersSide:
    """What the candidates of a user's lists were found from.

    Attributes:
        revisits: The own places of the distinct users.
        step: [user] The row of each one's latest check-in.
        user: [query] The position among those users.
        own: [query, any] The user's entries of `revisits`, padded with -1.
        habits: [query, any, habit] for those entries, or None without an origin.
        column: [query, candidate] The candidate's column of `own`, or -1.
    """

    revisits: RevisitCandidates
    step: np.ndarray
    user: np.ndarray
    own: np.ndarray
    habits: np.ndarray | None
    column: np.ndarray


@dataclass(frozen=True)
class Candidates:
    """The heaviest places for each query, heaviest first.

    Attributes:
        place: [query, candidate], padded with `NO_PLACE`. The origin is never one.
        weight: [query, candidate], 0 for the padding.
        users: None for lists that are for anyone.
    """

    place: np.ndarray
    weight: np.ndarray
    users: UsersSide | None = None

    @property
    def log_weight(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.weight)

    @property
    def log_share(self) -> np.ndarray:
        """The baseline's scores. A weight of 1 is left for all other places."""
        return self.log_weight - np.log1p(self.weight.sum(1, keepdims=True))


def count(snapshot: Snapshot, histories: Histories, queries: MoveQueries, depth: int) -> Candidates:
    """The `depth` heaviest places for each query."""
    if queries.step is None:
        assert queries.origin is not None
        return _for_anyone(snapshot, queries.origin, depth)

    step, user = np.unique(queries.step, return_inverse=True)
    revisits = revisit_candidates(histories, Queries.of(Kind.AFTER, step, snapshot.cutoff))
    own = padded_entries(revisits.starts, user, np.diff(revisits.starts).max())
    place = at_entries(revisits.place, own, NO_PLACE)
    visits = at_entries(revisits.features[:, SLOW] + revisits.features[:, MEDIUM], own)
    if queries.origin is None:
        own_habits = None
        weight = FAVOURITES * _shares(visits, DOUBT_VISITS)
        shared = _for_anyone(snapshot, revisits.home[user], depth)
        shared_weight = AROUND_HOME * shared.weight
    else:
        own_habits = habits.habits(histories, queries.step, queries.origin, place)
        km = snapshot.km(queries.origin, place)
        visits[place == queries.origin[:, None]] = 0
        weight = FAVOURITES * _shares(visits / (1 + km / FAVOURITES_KM), DOUBT_VISITS)
        weight += own_habits[..., habits.COLUMN.recent_moves]
        shared = _for_anyone(snapshot, queries.origin, depth)
        shared_weight = shared.weight
    weight[~snapshot.is_open[place]] = 0

    place = np.hstack([place, shared.place])
    column, weight = heaviest(
        place, np.hstack([weight, shared_weight]), len(snapshot.is_open), depth
    )
    own_column = np.where(column < own.shape[1], column, -1)
    users = UsersSide(revisits, step, user, own, own_habits, own_column)
    return Candidates(at_columns(place, column, NO_PLACE), weight, users)


def _for_anyone(snapshot: Snapshot, origins: np.ndarray, depth: int) -> Candidates:
    origin, row = np.unique(origins, return_inverse=True)
    places = len(snapshot.is_open)

    near = snapshot.around(origin, depth)
    km = snapshot.km(origin, near) + snapshot.reach_km[origin, None]
    pull = snapshot.appeal[near] / (PULL_KM + km) ** PULL_POWER
    pull[(near == NO_PLACE) | (near == origin[:, None]) | _is_repeat(near)] = 0
    destination, people = snapshot.destinations(origin, depth)

    place = np.hstack([near, destination])
    parts = [PULL * _shares(pull, 1e-9), COMMON_MOVES * _shares(people, DOUBT_PEOPLE)]
    column, weight = heaviest(place, np.hstack(parts), places, depth)
    return Candidates(at_columns(place, column, NO_PLACE)[row], weight[row])


def _is_repeat(place: np.ndarray) -> np.ndarray:
    """[row, column]: whether the place is in an earlier column of its row too."""
    order = np.argsort(place, axis=1, kind="stable")
    is_same = np.diff(np.take_along_axis(place, order, 1), axis=1, prepend=NO_PLACE) == 0
    is_repeat = np.empty(place.shape, bool)
    np.put_along_axis(is_repeat, order, is_same, 1)
    return is_repeat


def _shares(amounts: np.ndarray, doubt: float) -> np.ndarray:
    return (amounts / (amounts.sum(1, keepdims=True) + doubt)).astype(np.float32)
