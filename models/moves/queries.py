"""What the move ranker is asked, and lists of places as rows that are padded with `NO_PLACE`."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from models.data.histories import DAY
from models.features.revisit import UNKNOWN_KM
from models.kernels import kernel, place_amounts

# A list for a user at a place; for a user at any other place; and for anyone at a place or area.
ListKind = Literal["pair", "elsewhere", "anyone"]
PARTS = 24  # of the UTC day, for each of which a listed place has a factor
PART = DAY // PARTS
NO_PLACE = -1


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


def padded_entries(starts: np.ndarray, rows: np.ndarray, width: int) -> np.ndarray:
    """[row, width]: the first entries of each row, of which row r has `starts[r]:starts[r + 1]`.

    >>> padded_entries(np.array([0, 1, 4]), np.array([1, 0]), 2).tolist()
    [[1, 2], [0, -1]]
    """
    entry = starts[rows, None] + np.arange(width)
    return np.where(entry < starts[rows + 1, None], entry, -1)


def at_entries(values: np.ndarray, entry: np.ndarray, padding: float = 0) -> np.ndarray:
    """`values[entry]`, with `padding` where the entry is -1."""
    extra = np.full((1, *values.shape[1:]), padding, values.dtype)
    return np.concatenate([values, extra]).take(entry, axis=0)


@kernel(nogil=True)
def km_from(points: np.ndarray, here: np.ndarray, place: np.ndarray) -> np.ndarray:
    """The distance from each row's point `here` [row, 3] to each of its `place` [row, column]."""
    km = np.zeros(place.shape, np.float32)
    for row in range(len(place)):
        for column, there in enumerate(place[row]):
            if there != NO_PLACE:
                squared = 0.0
                for axis in range(3):
                    squared += (here[row, axis] - points[there, axis]) ** 2
                km[row, column] = UNKNOWN_KM if np.isnan(squared) else np.sqrt(squared)
    return km


def heaviest(
    place: np.ndarray, weight: np.ndarray, places: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Add up the weights of equal places in each row, and keep the `count` heaviest above 0.

    Returns:
        [row, count] The first column that each place has, or -1; and its whole weight.

    >>> column, weight = heaviest(np.array([[4, 2, 4, 1]]), np.array([[1.0, 2, 3, 0]]), 5, 3)
    >>> column.tolist(), weight.tolist()
    ([[0, 1, -1]], [[4.0, 2.0, 0.0]])
    """
    return _heaviest(place, weight, count, place_amounts(places)[0])


@kernel(nogil=True)
def _heaviest(
    place: np.ndarray, weight: np.ndarray, count: int, totals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    columns = np.full((len(place), count), -1)
    weights = np.zeros((len(place), count), np.float32)
    for row in range(len(place)):
        for column, each in enumerate(place[row]):
            if each != NO_PLACE:
                totals[each] += weight[row, column]
        for column, each in enumerate(place[row]):
            if each == NO_PLACE:
                continue
            total = totals[each]
            totals[each] = 0
            if total > weights[row, -1]:
                at = count - 1
                while at and weights[row, at - 1] < total:
                    weights[row, at] = weights[row, at - 1]
                    columns[row, at] = columns[row, at - 1]
                    at -= 1
                weights[row, at] = total
                columns[row, at] = column
    return columns, weights


def at_columns(values: np.ndarray, column: np.ndarray, padding: float = 0) -> np.ndarray:
    """Each row's `values` [row, any, ...] at its `column` [row, count]. -1 gives `padding`."""
    width = values.shape[1]
    flat = values.reshape(len(values) * width, *values.shape[2:])
    found = flat.take(column.clip(0) + width * np.arange(len(values))[:, None], axis=0)
    found[column < 0] = padding
    return found
