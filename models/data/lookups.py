"""Looking things up among millions: the ids of places, and single entries of a sparse matrix."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from models.kernels import kernel

HASHED_AT_ONCE = 500_000


class Ids:
    """Distinct texts, which are read like a NumPy array and searched like a `pd.Index`.

    >>> ids = Ids(["b", "é", "a"])
    >>> ids[-1], ids[np.array([1, 0])].tolist(), ids.get_indexer(["a", "c", None]).tolist()
    ('a', ['é', 'b'], [2, -1, -1])
    """

    def __init__(self, texts: Iterable[str] | pa.ChunkedArray) -> None:
        if not isinstance(texts, pa.ChunkedArray):
            texts = pa.chunked_array([list(texts)], pa.string())
        self._texts = pc.cast(texts, pa.large_string()).combine_chunks()

    def __len__(self) -> int:
        return len(self._texts)

    def __getitem__(self, at: Any) -> Any:
        """At a position, at several, or where a mask is true."""
        at = np.flatnonzero(at) if np.asarray(at).dtype == bool else np.asarray(at, np.int64)
        return self.take(at.ravel()).to_numpy(zero_copy_only=False).reshape(at.shape)[()]

    def take(self, at: np.ndarray) -> pa.Array:
        """Those at some positions, in Arrow."""
        return self._texts.take(np.where(at < 0, at + len(self), at)).cast(pa.string())

    def get_indexer(self, wanted: Any) -> np.ndarray:
        """The position of each, or -1."""
        wanted = np.asarray(wanted, object)
        if not len(self) or not len(wanted):
            return np.full(len(wanted), -1)
        key, hashes, order = self._index
        at = order.take(np.searchsorted(hashes, _hashes(wanted, key)), mode="clip")
        return np.where(self[at] == wanted, at, -1).astype(np.int64)

    def isin(self, wanted: Any) -> np.ndarray:
        """Whether each of these ids is among the wanted ones."""
        is_wanted = np.zeros(len(self) + 1, bool)
        is_wanted[self.get_indexer(wanted)] = True
        return is_wanted[:-1]

    @cached_property
    def _index(self) -> tuple[int, np.ndarray, np.ndarray]:
        """A key under which no two ids have one hash, the sorted hashes, and their positions."""
        pieces = np.array_split(np.arange(len(self)), 1 + len(self) // HASHED_AT_ONCE)
        for key in range(3):
            hashes = np.concatenate([_hashes(self[at], key) for at in pieces])
            order = np.argsort(hashes).astype(np.int32)
            if np.diff(hashes[order]).all():
                return key, hashes[order], order
        raise ValueError("The ids are not distinct.")


def _hashes(texts: np.ndarray, key: int) -> np.ndarray:
    return pd.util.hash_array(texts, hash_key=f"{key:016}", categorize=False)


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
