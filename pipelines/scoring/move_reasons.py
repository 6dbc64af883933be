"""The reasons that speak of moves, in the tables `after` and `after_place`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from models.data.histories import Histories
from pipelines.scoring.statistics.clock import Clock

OFTEN = 3  # of a user's own moves, or of people
_OWN = ["you often go there next", "you have gone there next"]
_OTHERS = ["people often go there next", "others have gone there next"]
# Dates alone do not tell which of a day's places came first.
_OWN_UNORDERED = ["you often visit both within a day", "you have visited both within a day"]
_OTHERS_UNORDERED = [
    "people often visit both within a day",
    "others have visited both within a day",
]
# A row has one of these if other people's moves count towards it, and the user has made none.
ABOUT_OTHERS = _OTHERS + _OTHERS_UNORDERED


def with_move_reasons(
    reasons: pa.Array, own_moves: np.ndarray, people: np.ndarray, clock: Clock
) -> pa.Array:
    """Put a reason about moves in place of each row's, where there is one.

    Args:
        own_moves: [rows] How often the row's user has made the move.
        people: [rows] How many people have, or 0 if they are too few to be spoken of.

    >>> own_moves, people = np.array([2, 0, 0]), np.array([9, 3, 0])
    >>> with_move_reasons(pa.array(["a"] * 3), own_moves, people, Clock()).to_pylist()
    ['you have gone there next', 'people often go there next', 'a']
    """
    texts = _OWN + _OTHERS if clock.orders_a_day else _OWN_UNORDERED + _OTHERS_UNORDERED
    conditions = [own_moves >= OFTEN, own_moves > 0, people >= OFTEN, people > 0]
    choice = np.select(conditions, range(len(conditions)), -1)
    return pc.coalesce(pa.array(texts).take(pa.array(choice, mask=choice < 0)), reasons)


def own_moves(histories: Histories, user: np.ndarray, origin: np.ndarray) -> sparse.csr_array:
    """[pair, place]: the user's moves from the origin. The origin -1 has none."""
    size = np.int64(len(histories.places))
    row = np.flatnonzero(histories.is_move)
    asked = np.flatnonzero(origin >= 0)
    pairs = pd.Index(user[asked] * size + origin[asked])
    at = pairs.get_indexer(histories.user[row] * size + histories.place[row - 1])
    made = asked[at[at >= 0]], histories.place[row[at >= 0]]
    return sparse.csr_array((np.ones(len(made[0]), np.int32), made), (len(user), size))
