"""Heuristics that only count check-ins. They are the yardstick for networks, and the fallback."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from models.data.histories import DAY, Histories
from models.data.queries import SLOT, Kind, Queries
from models.features.place_statistics import PlaceStatistics
from models.kernels import kernel, place_slots
from models.recommenders import Recommender, Scores, blocks
from models.settings import HeuristicName

DECAY = 0.97  # per check-in
OTHER_HOURS = 0.1  # what a visit is worth outside a slot's hours; inside, it is worth 1 more
LOOK_BACK = 5000  # check-ins: keeps the cost of a very long history linear


@dataclass(frozen=True)
class Heuristic(Recommender):
    """Lists the user's own places first, and then the others by their number of visitors.

    | Name | Orders the user's own places by |
    |---|---|
    | `counting` | how often they followed the current place, then visits |
    | `favourites` | visits, each worth `DECAY` of the one after it; for a slot, those hours first |
    | `popularity` | visitors, together with all other places |
    """

    gives_probabilities = False

    name: HeuristicName

    def score_all(
        self,
        histories: Histories,
        place_stats: PlaceStatistics,
        queries: Queries,
        catalogue: np.ndarray,
    ) -> Iterator[Scores]:
        # Below 0, and so below every revisit. Equal counts are told apart by position, as a
        # published list must: left as ties, they would all count against the heuristic.
        order = np.argsort(-place_stats.visitors[catalogue], kind="stable")
        popularity = -1 - np.argsort(order).astype(np.float32)
        column = np.full(len(histories.places) + 1, len(catalogue))
        column[catalogue] = np.arange(len(catalogue))
        for block in blocks(np.argsort(queries.step, kind="stable"), len(catalogue)):
            shared = np.tile(np.append(popularity, np.float32(0)), (len(block), 1))
            own = np.empty((len(block), 0), np.int64)
            if self.name != "popularity":
                asked = queries[block]
                transitions = self.name == "counting"
                own = _revisit_order(
                    asked.step,
                    asked.time,
                    (asked.kind == Kind.SLOT) & (not transitions),
                    histories.start,
                    histories.place,
                    histories.time,
                    transitions,
                    place_slots(len(histories.places)),
                )
                np.put_along_axis(shared, column[own], -np.inf, axis=1)
            listed = (own >= 0) & (queries.kind[block, None] != Kind.NEW)
            ranked = np.where(listed, 1 / np.arange(1, own.shape[1] + 1), -np.inf)
            values = np.concatenate([shared[:, :-1], ranked], axis=1, dtype=np.float32)
            yield Scores(block, torch.from_numpy(values), catalogue, own)

    def score_shortlist(
        self,
        histories: Histories,
        place_stats: PlaceStatistics,
        queries: Queries,
        catalogue: np.ndarray,
        k: int,
    ) -> Iterator[Scores]:
        """Exact: only as many popular places as are needed to leave a user k unvisited ones."""
        by_visitors = catalogue[np.argsort(-place_stats.visitors[catalogue], kind="stable")]
        first_visits = np.append(0, np.cumsum(histories.visit_number == 1))
        known = first_visits[queries.step + 1] - first_visits[histories.start[queries.step]]
        needed = 4 ** np.ceil(np.log2(k + known) / 2).astype(int)
        for size in np.unique(needed):
            asked = np.flatnonzero(needed == size)
            some = np.sort(by_visitors[:size])
            for block in self.score_all(histories, place_stats, queries[asked], some):
                yield replace(block, queries=asked[block.queries])


@kernel(nogil=True)
def _revisit_order(
    steps: np.ndarray,
    middles: np.ndarray,
    for_slot: np.ndarray,
    start: np.ndarray,
    place: np.ndarray,
    time: np.ndarray,
    transitions: bool,
    slot_of: np.ndarray,
) -> np.ndarray:
    """[query, place]: the user's places, best first, padded with -1. The latest wins a tie."""
    longest = (steps - start[steps]).max() + 1
    own = np.empty(longest, np.int64)
    weight = np.empty(longest)
    lists = []
    width = 0
    for query, step in enumerate(steps):
        found = 0
        worth = 1.0
        for row in range(step, max(start[step], step - LOOK_BACK + 1) - 1, -1):
            if slot_of[place[row]] < 0:
                slot_of[place[row]] = found
                own[found] = place[row]
                weight[found] = 0
                found += 1
            in_slot = (time[row] - middles[query] + SLOT // 2) % DAY < SLOT
            factor = 1.0
            if for_slot[query]:
                factor = OTHER_HOURS + 1 if in_slot else OTHER_HOURS
            weight[slot_of[place[row]]] += worth * factor
            if not transitions:
                worth *= DECAY
            elif row > start[step] and place[row - 1] == place[step]:
                weight[slot_of[place[row]]] += LOOK_BACK
        slot_of[own[:found]] = -1
        lists.append(own[np.argsort(-weight[:found], kind="mergesort")])
        width = max(width, found)
    out = np.full((len(steps), width), -1, np.int64)
    for query, listed in enumerate(lists):
        for slot in range(len(listed)):
            out[query, slot] = listed[slot]
    return out
