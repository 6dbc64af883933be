"""What the move ranker is asked."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from models.data.histories import DAY

# A list for a user at a place; for a user at any other place; and for anyone at a place or area.
ListKind = Literal["pair", "elsewhere", "anyone"]
PARTS = 24  # of the UTC day, for each of which a listed place has a factor
PART = DAY // PARTS


@dataclass(frozen=True)
class MoveQueries:
    """Requests for lists of one kind.

    Attributes:
        step: [query] The row of the user's latest check-in before the night. None for anyone.
        origin: [query] Where the move starts, as `Snapshot` numbers it. None for "anywhere else".
        time: [query, part] The epoch seconds at which the check-in at the origin may be: the
            middles of some parts of the day. None if the data has no times of day.
        utc_offset: [query] That of the origin, in seconds.
    """

    step: np.ndarray | None = None
    origin: np.ndarray | None = None
    time: np.ndarray | None = None
    utc_offset: np.ndarray | None = None

    @property
    def kind(self) -> ListKind:
        if self.step is None:
            return "anyone"
        return "elsewhere" if self.origin is None else "pair"

    @property
    def local_time(self) -> np.ndarray:
        assert self.time is not None and self.utc_offset is not None
        return self.time + self.utc_offset[:, None]

    def __len__(self) -> int:
        given = self.origin if self.step is None else self.step
        assert given is not None
        return len(given)

    def __getitem__(self, rows: np.ndarray | slice) -> "MoveQueries":
        columns = self.step, self.origin, self.time, self.utc_offset
        return MoveQueries(*(None if each is None else each[rows] for each in columns))


def coming_parts(now: int) -> np.ndarray:
    """[part] When each part of the UTC day next begins. The one that `now` is in has begun.

    >>> (coming_parts(9000)[:3] // 3600).tolist()
    [24, 25, 2]
    """
    first = now // PART * PART
    return first + (np.arange(0, DAY, PART) - first) % DAY
