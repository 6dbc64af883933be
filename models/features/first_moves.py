"""Who has moved from which place to which, so that the people behind a move can be counted."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from models.data.histories import Histories, within_limit

MOST_FIRST_MOVES = 2_000_000  # Beyond that, only a sample of the users is counted.


@dataclass(frozen=True)
class FirstMoves:
    """Each user's first move from one place to another, one entry each."""

    user: np.ndarray  # the index in the whole data set
    origin: np.ndarray
    destination: np.ndarray
    time: np.ndarray
    hour: np.ndarray  # local, of the check-in at the origin

    @staticmethod
    def of(histories: Histories) -> "FirstMoves":
        rows = np.flatnonzero(histories.is_move)
        keys = histories.user_index(rows), histories.place[rows - 1], histories.place[rows]
        is_first = ~pd.DataFrame(dict(enumerate(keys))).duplicated().to_numpy()
        user, origin, destination = (key[is_first].astype(np.int32) for key in keys)
        rows = rows[is_first]
        return FirstMoves(user, origin, destination, histories.time[rows], histories.hour(rows - 1))

    @staticmethod
    def join(pieces: list["FirstMoves"]) -> "FirstMoves":
        """Those of different users together, or of as many users as fit the limit."""
        columns = [
            np.concatenate([getattr(piece, name) for piece in pieces])
            for name in ("user", "origin", "destination", "time", "hour")
        ]
        at = within_limit(columns[0], MOST_FIRST_MOVES)
        return FirstMoves(*(column[at] for column in columns))

    def __len__(self) -> int:
        return len(self.user)

    def people(self, places: int, cutoff: float) -> sparse.csr_array:
        """[origin, destination]: how many people had made each move before an epoch second."""
        is_known = self.time < cutoff
        pairs = self.origin[is_known], self.destination[is_known]
        return sparse.csr_array((np.ones(is_known.sum(), np.int32), pairs), (places, places))
