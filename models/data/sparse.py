"""Looking up many single entries of a sparse matrix."""

import numpy as np
from scipy.sparse import csr_array

from models.kernels import kernel


def values_at(matrix: csr_array, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """`matrix[row, column]` as a dense array. A row or column of -1 gives 0.

    SciPy would read a whole row for each entry, and the row of a very busy place is long.

    >>> values_at(csr_array([[0, 7], [5, 0]]), np.array([1, 1, 0, -1]), np.array([0, 1, 1, 0]))
    array([5, 0, 7, 0])
    """
    entry = entries_at(matrix, row, column)
    values = np.zeros(len(entry), matrix.dtype)
    values[entry >= 0] = matrix.data[entry[entry >= 0]]
    return values


def entries_at(matrix: csr_array, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The position of each pair in `matrix.data`, or -1."""
    matrix.sum_duplicates()  # This sorts each row, unless it is sorted.
    return _entries(matrix.indptr, matrix.indices, row.astype(np.int64), column.astype(np.int64))


@kernel(nogil=True)
def _entries(
    starts: np.ndarray, columns: np.ndarray, row: np.ndarray, column: np.ndarray
) -> np.ndarray:
    entry = np.full(len(row), -1)
    for pair in range(len(row)):
        if row[pair] >= 0:
            begin = starts[row[pair]]
            end = starts[row[pair] + 1]
            at = begin + np.searchsorted(columns[begin:end], column[pair])
            if at < end and columns[at] == column[pair]:
                entry[pair] = at
    return entry
