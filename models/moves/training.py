"""Training the move network on past nights, as it will be asked on tonight.

An example is a move in the days after a past night. The network sees the history up to that night
and the place that the move starts from, and neither its time nor the earlier steps of its day.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from math import ceil
from typing import get_args

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from models.data.histories import DAY, Histories
from models.data.queries import latest_before
from models.data.shards import Shards
from models.features.place_statistics import PlaceStatistics
from models.moves.counting import count
from models.moves.features import describe
from models.moves.inputs import MoveInputs
from models.moves.network import MoveNetwork
from models.moves.queries import ListKind, MoveQueries
from models.moves.ranker import CANDIDATES, MoveRanker
from models.moves.snapshot import Snapshot
from models.settings import ModelSettings, TrainSettings

# Past nights are this far apart, and each is asked for the moves up to the next.
DAYS_OF_A_NIGHT = 3
MOVES_OF_A_USER = 6  # on one night, so that a few very active people do not make the model
MOST_MOVES = 20_000  # It learns from the latest. More gained nothing.
# Each past night costs time for every place. The more users there are, the fewer nights have enough
# moves. So a large city's moves come from this many shards, which leaves about a month of nights.
MOST_SHARDS = 12
SPARE_MOVES = 1.5  # times `MOST_MOVES`, since not every move makes an example
FEWEST_MOVES = 300  # With fewer, the counting rule serves.
FEWEST_PEOPLE = 3  # Training sees what the default privacy rules let a list see.
BATCH = 128
EPOCHS = 4
LR_FACTOR = 1.5  # of `train.learning_rate`
WEIGHT_DECAY = 0.6  # It is this strong because a city may have only a few thousand moves.
_TINY = 1e-9  # keeps a logarithm finite


@dataclass(frozen=True)
class Examples:
    """One kind of list for each of some moves.

    Attributes:
        is_target: [move, candidate] Whether the user went there.
        is_shown: [move, candidate] Whether the lookup would have shown it.
    """

    inputs: MoveInputs
    is_target: np.ndarray
    is_shown: np.ndarray

    @staticmethod
    def join(pieces: list["Examples"]) -> "Examples":
        return Examples(
            MoveInputs.join([piece.inputs for piece in pieces]),
            np.concatenate([piece.is_target for piece in pieces]),
            np.concatenate([piece.is_shown for piece in pieces]),
        )


def latest_movers(shards: Shards) -> Histories:
    """The users of several shards who have made the latest moves, enough for `fit_moves`."""
    count = min(len(shards), MOST_SHARDS)
    wanted = ceil(SPARE_MOVES * MOST_MOVES / count)
    pieces = []
    for number in range(count):
        shard = shards.sample(number)
        moves = pd.DataFrame({"user": shard.user, "time": shard.time})[shard.is_move]
        nights = moves["time"] // (DAYS_OF_A_NIGHT * DAY)
        moves = moves.groupby(["user", nights]).head(MOVES_OF_A_USER)
        pieces.append(shard.select(np.isin(shard.user, moves.nlargest(wanted, "time")["user"])))
    return Histories.join(pieces)


def fit_moves(
    model: ModelSettings,
    settings: TrainSettings,
    histories: Histories,
    place_stats: PlaceStatistics,
    since: int,
) -> MoveRanker | None:
    """Learn from the latest moves. None if there are too few, or if the training diverges.

    Args:
        since: The earliest night, in epoch seconds. `place_stats` may be asked at it, and at
            every whole number of days after it.
    """
    nights = list(_past_nights(histories, place_stats, since))
    moves = sum(len(night["pair"].is_target) for night in nights)
    if moves < FEWEST_MOVES:
        return None
    examples = {
        kind: Examples.join([night.pop(kind) for night in nights]) for kind in get_args(ListKind)
    }

    torch.manual_seed(settings.seed)
    network = MoveNetwork(model)
    for kind, head in network.heads.items():
        head.centre_on(examples[kind].inputs)
    random = np.random.default_rng(settings.seed)
    order = np.concatenate([random.permutation(moves) for _ in range(EPOCHS)])
    batches = np.array_split(order, len(order) // BATCH)
    rate = LR_FACTOR * settings.learning_rate
    optimizer = torch.optim.AdamW(network.parameters(), rate, weight_decay=WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(batches))
    for batch in batches:
        loss = _loss(network, examples, batch)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        network.project()
    optimizer.zero_grad()
    if not all(weight.isfinite().all() for weight in network.parameters()):
        print("The move ranker diverged. Lower train.learning_rate.", file=sys.stderr)
        return None
    return MoveRanker(network.eval())


def _loss(network: MoveNetwork, examples: dict[ListKind, Examples], batch: np.ndarray) -> Tensor:
    """The loss of the list for the pair, plus that of the sum of the other two lists.

    Each is the Poisson loss: all the probability that is shown, less the log of the target's. It
    is least where the scores are true probabilities, so the two lists learn to share them out.
    """
    shown: dict[ListKind, Tensor] = {}
    on_target: dict[ListKind, Tensor] = {}
    for kind, each in examples.items():
        chance = network(kind, each.inputs[batch])[:, 1:].exp()
        shown[kind] = chance.where(torch.from_numpy(each.is_shown[batch]), 0).sum(1)
        on_target[kind] = chance.where(torch.from_numpy(each.is_target[batch]), 0).sum(1)

    def poisson(*kinds: ListKind) -> Tensor:
        is_listed = np.any([examples[kind].is_target[batch].any(1) for kind in kinds], axis=0)
        hit = torch.stack([on_target[kind] for kind in kinds]).sum(0)[torch.from_numpy(is_listed)]
        total = torch.stack([shown[kind] for kind in kinds]).sum()
        return (total - torch.log(hit + _TINY).sum()) / len(batch)

    return poisson("pair") + poisson("elsewhere", "anyone")


def _past_nights(
    histories: Histories, place_stats: PlaceStatistics, since: int
) -> Iterator[dict[ListKind, Examples]]:
    """The examples of each night, for the latest `MOST_MOVES` moves."""
    row = np.flatnonzero(histories.is_move & (histories.time >= since))
    period = DAYS_OF_A_NIGHT * DAY
    night = since + (histories.time[row] - since) // period * period
    step = latest_before(histories, row, night)
    moves = pd.DataFrame({"row": row, "night": night, "step": step})
    moves = moves[step >= histories.start[row]]  # Someone who was new had no lists.
    moves = moves.groupby(["night", "step"]).head(MOVES_OF_A_USER)
    moves = moves.nlargest(MOST_MOVES, "night").sort_values("row")
    for cutoff, some in moves.groupby("night"):
        snapshot = _snapshot(place_stats, int(cutoff))
        row = some["row"].to_numpy()
        step = some["step"].to_numpy()
        origin = histories.place[row - 1].astype(np.int64)
        target = histories.place[row]
        asked = MoveQueries(step, origin), MoveQueries(step=step), MoveQueries(origin=origin)
        examples = {}
        for queries in asked:
            candidates = count(snapshot, histories, queries, CANDIDATES)
            is_shown = candidates.place != origin[:, None]
            if queries.kind == "anyone":  # A rarely visited place has no list of its own.
                is_shown &= snapshot.is_offered[origin, None]
            examples[queries.kind] = Examples(
                describe(snapshot, histories, queries, candidates),
                is_target=is_shown & (candidates.place == target[:, None]),
                is_shown=is_shown,
            )
        yield examples


def _snapshot(place_stats: PlaceStatistics, cutoff: int) -> Snapshot:
    everywhere = np.arange(len(place_stats.places))
    visitors = place_stats.visitors_before(everywhere, np.full(len(everywhere), cutoff))
    return Snapshot(
        place_stats,
        cutoff,
        is_open=np.ones(len(everywhere), bool),
        is_offered=visitors >= FEWEST_PEOPLE,
        fewest_people=FEWEST_PEOPLE,
    )
