"""The inputs of the move network, as arrays that can be joined and cut into batches."""

from dataclasses import dataclass

import numpy as np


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
