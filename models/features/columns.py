"""Addressing the columns of a feature array by name."""

from collections import namedtuple
from collections.abc import Iterable
from typing import Any

import numpy as np


def column_numbers(names: Iterable[str]) -> Any:
    """An object with each name's position as an attribute. It also works inside numba kernels.

    >>> column_numbers(["visits", "visitors"]).visitors
    1
    """
    names = list(names)
    return namedtuple("Columns", names)(*range(len(names)))


def squash(amounts: np.ndarray) -> np.ndarray:
    """Bring counts, durations and distances to a scale that suits a network: 0.4 log(x + 0.05)."""
    squashed = np.add(amounts, 0.05, dtype=np.float32)
    return np.multiply(np.log(squashed, out=squashed), 0.4, out=squashed)
