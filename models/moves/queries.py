"""What the move ranker is asked."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

# A list for a user at a place; for a user at any other place; and for anyone at a place.
ListKind = Literal["pair", "elsewhere", "anyone"]


@dataclass(frozen=True)
class MoveQueries:
    """Requests for lists of one kind. The time of the check-in at the origin is never known.

    Attributes:
        step: [query] The row of the user's latest check-in before the night. None for anyone.
        origin: [query] The place that the move starts from. None for "anywhere else".
    """

    step: np.ndarray | None = None
    origin: np.ndarray | None = None

    @property
    def kind(self) -> ListKind:
        if self.step is None:
            return "anyone"
        return "elsewhere" if self.origin is None else "pair"

    def __len__(self) -> int:
        given = self.origin if self.step is None else self.step
        assert given is not None
        return len(given)

    def __getitem__(self, rows: np.ndarray | slice) -> "MoveQueries":
        return MoveQueries(
            step=None if self.step is None else self.step[rows],
            origin=None if self.origin is None else self.origin[rows],
        )
