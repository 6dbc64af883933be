"""Lists of places as the rows of a matrix, padded with `NO_PLACE`."""

import numpy as np

from models.features.revisit import UNKNOWN_KM
from models.kernels import kernel, place_amounts

NO_PLACE = -1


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
