"""The features of the move network. None is an id, so the network cannot memorise anyone's move.

The names are stored with each model, so never change a name or what it means.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from models.data.histories import DAY, HOUR, Histories
from models.data.lookups import values_at
from models.features import place_statistics, revisit
from models.features.ranker_inputs import CLOCK_NAMES, STEP_NAMES, clock, step_features
from models.kernels import squash
from models.moves import habits
from models.moves.counting import Candidates, UsersSide
from models.moves.queries import MoveQueries, at_columns, at_entries
from models.moves.snapshot import QUARTERS, Snapshot

STEPS_READ = 8  # by the cell, before the check-in at the origin
# Of the statistics of a place, of a user's visits to a place, and of all of a user's visits.
_STATISTICS = [
    "visits",
    "visitors",
    "trend_10_days",
    "trend_60_days",
    "visits_7_days",
    "returners",
    "visits_after_break",
    "age_days",
    "idle_days",
    "area_visitors",
]
_VISITS = [
    "visits",
    "visits_fast",
    "visits_medium",
    "visits_slow",
    "within_10_days",
    "within_60_days",
    "recent_days_visited",
    "after_break",
    "checkins_since",
    "hours_since",
    "days_since_first",
    "km_from_home",
]
_USER = [
    "visits",
    "visits_slow",
    "within_10_days",
    "after_break",
    "first_visits_medium",
    "first_visits_slow",
    "places",
]
_ROUTE = {
    "hectometres": "The distance from the origin, in units of 100 m.",
    "km_beyond_street": "√(km² + 0.3²), which is flat within a street.",
    "km_beyond_district": "√(km² + 3²).",
    "same_category": "1 if it has the origin's category.",
    "people": "How many have moved there from the origin, if enough have.",
    "people_back": "How many have moved from there to the origin, if enough have.",
    "same_hours": "How well its busy quarters of the day match the origin's.",
    "later_hours": "The same, with the origin's a quarter later.",
}

_OF_PLACE = ["weight", *(f"place_{name}" for name in _STATISTICS)]
_OF_OWN = [f"own_{name}" for name in _VISITS]
_OF_ORIGIN = [f"origin_{name}" for name in _STATISTICS]
_OF_USER = [*(f"user_{name}" for name in _USER), "silent_days"]
_OF_BOTH = [
    *(f"origin_own_{name}" for name in _VISITS),
    *(f"user_{name}" for name in habits.NAMES),
    "origin_km_from_home",
]
# For each kind of list, the features of a query, of a candidate, and of a candidate at an hour.
# Then those of the cell's steps.
FEATURE_NAMES = {
    "anyone_query": [*_OF_ORIGIN, "origin_reach_km"],
    "anyone_candidate": [*_OF_PLACE, *_ROUTE],
    "elsewhere_query": _OF_USER,
    "elsewhere_candidate": [*_OF_PLACE, *_OF_OWN],
    "pair_query": [*_OF_ORIGIN, *_OF_USER, *_OF_BOTH],
    "pair_candidate": [*_OF_PLACE, *_ROUTE, *_OF_OWN, *habits.NAMES],
    **{f"{kind}_hour": names for kind, names in habits.HOUR_NAMES.items()},
    "step": [*STEP_NAMES, *(f"place_{name}" for name in _STATISTICS)],
}
_STATISTICS_AT = [place_statistics.NAMES.index(name) for name in _STATISTICS]
_VISITS_AT = [revisit.NAMES.index(name) for name in _VISITS]
_USER_AT = [revisit.USER_NAMES.index(name) for name in _USER]
WAVES = CLOCK_NAMES.index("monday")  # A night's lists may be read on any day of the week.
_WEIGHT_UNITS = 100  # `squash` cannot tell amounts far below 0.05 apart.


@dataclass(frozen=True)
class Steps:
    """Check-ins for the cell to read, as `SpatioTemporalCell.unroll` takes them: [time, lane]."""

    x: np.ndarray
    dt: np.ndarray
    dd: np.ndarray
    carry: np.ndarray

    @staticmethod
    def join(pieces: list["Steps"]) -> "Steps":
        columns = zip(*(piece.arrays() for piece in pieces), strict=True)
        return Steps(*(np.concatenate(column, axis=1) for column in columns))

    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.x, self.dt, self.dd, self.carry

    def __getitem__(self, lanes: np.ndarray) -> "Steps":
        return Steps(*(array[:, lanes] for array in self.arrays()))


@dataclass(frozen=True)
class MoveInputs:
    """All that the network reads for lists of one kind.

    Attributes:
        query: [query, feature].
        candidate: [query, candidate, feature].
        prior: [query, candidate] The logit that an untrained network gives; -inf for padding.
        history: The latest check-ins of the distinct users, if the lists are for users.
        lane: [query] The user's lane in `history`.
        arrival: [1 + part, query] The check-in at the origin, if the lists are for a user at a
            place. It is one step, at an unknown time and then in each part of the day.
        waves: [query, part, wave] The local time of day, if the queries have times.
        lifts: [query, feature, candidate, part] Likewise, how well each candidate suits that time.
    """

    query: np.ndarray
    candidate: np.ndarray
    prior: np.ndarray
    history: Steps | None = None
    lane: np.ndarray | None = None
    arrival: Steps | None = None
    waves: np.ndarray | None = None
    lifts: np.ndarray | None = None

    @staticmethod
    def join(pieces: list["MoveInputs"]) -> "MoveInputs":
        """The queries of several inputs of one kind, with times. Each gets a lane of its own."""
        histories = [p.history[p.lane] for p in pieces if p.history and p.lane is not None]
        arrivals = [piece.arrival for piece in pieces if piece.arrival]
        query = np.concatenate([piece.query for piece in pieces])
        return MoveInputs(
            query=query,
            candidate=np.concatenate([piece.candidate for piece in pieces]),
            prior=np.concatenate([piece.prior for piece in pieces]),
            history=Steps.join(histories) if histories else None,
            lane=np.arange(len(query)) if histories else None,
            arrival=Steps.join(arrivals) if arrivals else None,
            waves=np.concatenate([piece.waves for piece in pieces]),
            lifts=np.concatenate([piece.lifts for piece in pieces]),
        )

    def __getitem__(self, rows: np.ndarray) -> "MoveInputs":
        history = None
        lane = None
        if self.history and self.lane is not None:
            lanes, lane = np.unique(self.lane[rows], return_inverse=True)
            history = self.history[lanes]
        arrival = self.arrival[rows] if self.arrival else None
        timed = (None if each is None else each[rows] for each in (self.waves, self.lifts))
        return MoveInputs(
            self.query[rows], self.candidate[rows], self.prior[rows], history, lane, arrival, *timed
        )


def describe(
    snapshot: Snapshot, histories: Histories, queries: MoveQueries, candidates: Candidates
) -> MoveInputs:
    """The inputs for some queries' candidates, with their columns as in `FEATURE_NAMES`."""
    origin = queries.origin
    users = candidates.users
    place = candidates.place
    counts, row = snapshot.statistics(place)
    of_query: list[np.ndarray] = []
    of_candidate = [
        squash(_WEIGHT_UNITS * candidates.weight[..., None]),
        squash(counts[:, _STATISTICS_AT]).take(row, axis=0),
    ]
    history = None
    arrival = None
    if origin is not None:
        of_query.append(_statistics(snapshot, origin))
        of_candidate.append(squash(_route(snapshot, origin, place, _quarters(counts)[row])))
    if origin is not None and not users:
        of_query.append(np.log1p(10 * snapshot.reach_km[origin, None]))
    if users:
        visits = squash(users.revisits.features[:, _VISITS_AT])
        entry = at_columns(users.own, users.column, -1)
        of_query.append(_of_user(snapshot, histories, users)[users.user])
        of_candidate.append(at_entries(visits, entry, squash(np.zeros(1))[0]))
        history = _history(snapshot, histories, users.step)
    if users and origin is not None:
        assert users.habits is not None
        at_origin = _visits_at_origin(users, origin)
        from_home = snapshot.km(origin, users.revisits.home[users.user, None])
        of_query.append(squash(np.hstack([at_origin, users.habits.sum(1), from_home])))
        of_candidate.append(squash(at_columns(users.habits, users.column)))
        arrival = _arrival(snapshot, histories, queries, at_origin)
    is_timed = queries.time is not None
    return MoveInputs(
        query=np.hstack(of_query),
        candidate=np.concatenate(of_candidate, axis=2),
        prior=candidates.log_weight,
        history=history,
        lane=users.user if users else None,
        arrival=arrival,
        waves=_waves(queries) if is_timed else None,
        lifts=habits.hour_lifts(snapshot, histories, queries, place, (counts, row))
        if is_timed
        else None,
    )


def _statistics(snapshot: Snapshot, place: np.ndarray) -> np.ndarray:
    """[..., _STATISTICS] for places of any shape."""
    counts, row = snapshot.statistics(place)
    return squash(counts[:, _STATISTICS_AT])[row]


def _quarters(counts: np.ndarray) -> np.ndarray:
    """[place, quarter]: the share of its check-ins in each quarter of the day."""
    visits = counts[:, QUARTERS] + 0.5
    return visits / visits.sum(1, keepdims=True)


def _route(
    snapshot: Snapshot, origin: np.ndarray, place: np.ndarray, quarters: np.ndarray
) -> np.ndarray:
    """[query, candidate, _ROUTE]. `quarters` is that of the candidates."""
    places = snapshot.place_stats.places
    moves = snapshot.common_moves
    km = np.hypot(snapshot.km(origin, place), snapshot.reach_km[origin, None])
    category = (places.category_code.take(origin, mode="clip") * (origin < len(places)))[:, None]
    start = origin.repeat(place.shape[1])
    end = place.ravel().clip(0)
    counts, row = snapshot.statistics(origin)
    quarters_here = 4 * _quarters(counts)[row, :, None]
    columns = [
        10 * km,
        np.sqrt(km**2 + 0.3**2),
        np.sqrt(km**2 + 3**2),
        (places.category_code[place] == category) & (category > 0),
        values_at(moves, start, end).reshape(place.shape),
        values_at(moves, end, start).reshape(place.shape),
        (quarters @ quarters_here)[..., 0],
        (quarters @ np.roll(quarters_here, 1, axis=1))[..., 0],
    ]
    return np.stack(columns, axis=2, dtype=np.float32)


def _of_user(snapshot: Snapshot, histories: Histories, users: UsersSide) -> np.ndarray:
    silent_days = (snapshot.cutoff - histories.time[users.step]) / DAY
    return squash(np.column_stack([users.revisits.user_features[:, _USER_AT], silent_days]))


def _visits_at_origin(users: UsersSide, origin: np.ndarray) -> np.ndarray:
    """[query, _VISITS], all 0 where the origin is new to the user."""
    is_origin = (users.revisits.place[users.own] == origin[:, None]) & (users.own >= 0)
    entry = np.where(is_origin, users.own, -1).max(1)
    return at_entries(users.revisits.features[:, _VISITS_AT], entry)


def _history(snapshot: Snapshot, histories: Histories, step: np.ndarray) -> Steps:
    # A short history is padded with its first row, at which the cell starts afresh.
    rows = np.maximum(step + np.arange(1 - STEPS_READ, 1)[:, None], histories.start[step])
    features = [step_features(histories, rows), _statistics(snapshot, histories.place[rows])]
    return Steps(
        x=np.concatenate(features, axis=2),
        dt=np.log1p(histories.gap_hours[rows]),
        dd=np.log1p(histories.distance_km[rows]),
        carry=(~histories.is_first[rows]).astype(np.float32),
    )


def _waves(queries: MoveQueries) -> np.ndarray:
    """[query, part, WAVES] The local time of day, as `clock` gives it."""
    row, distinct = pd.factorize(queries.local_time.ravel())
    return clock(distinct)[:, :WAVES][row.reshape(queries.local_time.shape)]


def _arrival(
    snapshot: Snapshot, histories: Histories, queries: MoveQueries, visits: np.ndarray
) -> Steps:
    """[1 + part, query] The check-in at the origin: at an unknown time, and then at each time.

    At an unknown time its clock is all zeros, and its Δt runs only up to the night.
    """
    step = queries.step
    origin = queries.origin
    assert step is not None and origin is not None
    times = 1 if queries.time is None else 1 + queries.time.shape[1]
    time = np.full((times, len(step)), snapshot.cutoff)
    x = np.zeros((*time.shape, len(FEATURE_NAMES["step"])), np.float32)
    if queries.time is not None:
        time[1:] = queries.time.T
        x[1:, :, :WAVES] = _waves(queries).swapaxes(0, 1)
    visit_number = squash(visits[:, [_VISITS.index("visits")]] + 1)
    x[..., len(CLOCK_NAMES) :] = np.hstack([visit_number, _statistics(snapshot, origin)])
    km = snapshot.km(origin, histories.place[step, None]).T
    return Steps(
        x=x,
        dt=np.log1p((time - histories.time[step]).clip(0) / HOUR, dtype=np.float32),
        dd=np.log1p(km).repeat(len(time), axis=0),
        carry=np.ones(time.shape, np.float32),
    )
