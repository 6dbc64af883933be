"""Mixing plain counting into a nightly ranker that has had little to learn from.

A few hundred examples teach a ranker more noise than pattern. On the first day of a launch it also
learns that most check-ins are at places that no earlier night knew, which is untrue from then on.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from models.data.histories import DAY
from models.data.shards import Shards
from models.features.ranker_inputs import RevisitInputs

# With this many examples of `next` that are revisits, the ranker and counting weigh the same.
EQUAL_AT_EXAMPLES = 200
LEAST_SHARE = 0.05  # A smaller share of counting changes too little to be worth its time.
# Counting gives the user's own places this much, which puts nearly all of them before the others.
OWN_PLACES = 0.85


@dataclass(frozen=True)
class CountingBlend:
    """Counting's part in a ranker's probabilities.

    Attributes:
        share: Its weight in the mixture.
        unknown_share: Its chance that a check-in is at a place that nobody has visited. That is
            the share of all check-ins that are the only one at their place (Good-Turing).
    """

    share: float
    unknown_share: float

    @staticmethod
    def of(shards: Shards, night: int) -> "CountingBlend | None":
        """None if there is enough data. `night` is the second of the UTC day of each night."""
        histories = shards[0]
        is_first_since_a_night = np.diff((histories.time - night) // DAY, prepend=0) > 0
        examples = int(np.count_nonzero(is_first_since_a_night & (histories.visit_number > 1)))
        share = EQUAL_AT_EXAMPLES / (EQUAL_AT_EXAMPLES + examples)
        if len(shards) > 1 or share < LEAST_SHARE:
            return None
        single_visits = int(np.count_nonzero(np.bincount(histories.place) == 1))
        return CountingBlend(share, single_visits / (len(histories) + 1))

    def own_log_p(self, inputs: RevisitInputs, shape: tuple[int, ...]) -> Tensor:
        """[query, candidate] Counting's log-probabilities of the users' own places."""
        counts = np.zeros(shape, np.float32)
        counts[inputs.query, inputs.slot] = np.exp(inputs.prior + inputs.slot_prior)
        return _shared_out(torch.from_numpy(counts), (1 - self.unknown_share) * OWN_PLACES)

    def mix(self, log_p: Tensor, own: Tensor, visitors: Tensor, wants_new: np.ndarray) -> Tensor:
        """The mixture's log-probabilities, in the shape of the ranker's.

        Args:
            log_p: [query, catalogue + candidate] The ranker's.
            own: [query, candidate] From `own_log_p`.
            visitors: [catalogue] Each place's visitors.
            wants_new: [query] Whether it asks only for places that are new to the user.
        """
        is_unvisited = log_p[:, : len(visitors)] > -torch.inf
        total = np.where(wants_new, 1, (1 - self.unknown_share) * (1 - OWN_PLACES))
        new = _shared_out(visitors.where(is_unvisited, 0), torch.tensor(total[:, None]).float())
        weights = torch.tensor([1 - self.share, self.share]).log()
        return torch.logaddexp(log_p + weights[0], torch.cat([new, own], dim=1) + weights[1])


def _shared_out(counts: Tensor, total: Tensor | float) -> Tensor:
    """The logarithms of each row's `total`, shared out in proportion to its counts."""
    return (total * counts / counts.sum(dim=1, keepdim=True).clamp(min=1e-9)).log()
