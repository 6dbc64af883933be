"""Training the move network on past nights, as it will be asked on tonight.

An example is a move in the days after a past night. The network sees the history up to that night,
the place that the move starts from and the part of the day, but not the earlier steps of that day.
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

from models.data.geography import distance_km
from models.data.histories import DAY, Histories
from models.data.queries import latest_before
from models.data.shards import Shards
from models.features.place_statistics import PlaceStatistics
from models.moves.counting import count
from models.moves.features import MoveInputs, describe
from models.moves.network import CANDIDATES, MoveNetwork, MoveRanker
from models.moves.queries import NO_PLACE, PART, ListKind, MoveQueries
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
EPOCHS = 6
LR_FACTOR = 1.5  # of `train.learning_rate`
WEIGHT_DECAY = 0.6  # It is this strong because a city may have only a few thousand moves.
UNTIMED_WEIGHT = 0.5  # of the lookup that knows neither the location nor the time
# At a user's usual places, which are about this many, the lookup finds a list for the pair. So a
# move from one of those counts for less in training the sum of the other lists.
USUAL_PLACES = 15
USUAL_WEIGHT = 0.3
_TINY = 1e-9  # keeps a logarithm finite


@dataclass(frozen=True)
class Examples:
    """One kind of list for each of some moves.

    Attributes:
        is_target: [move, candidate] Whether the user went there.
        is_shown: [move, candidate, 2] Whether the lookup would have shown it: without, and with,
            the location and the time.
        km: [move, candidate] Its distance from the user, or NaN.
        is_usual: [move] Whether the origin is among the list's first `USUAL_PLACES` candidates.
    """

    inputs: MoveInputs
    is_target: np.ndarray
    is_shown: np.ndarray
    km: np.ndarray
    is_usual: np.ndarray

    @staticmethod
    def join(pieces: list["Examples"]) -> "Examples":
        arrays = ("is_target", "is_shown", "km", "is_usual")
        return Examples(
            MoveInputs.join([piece.inputs for piece in pieces]),
            *(np.concatenate([getattr(piece, name) for piece in pieces]) for name in arrays),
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
    """The loss of the list for the pair, plus that of the lookup's sum of the other two.

    Each is the Poisson loss: all the probability that is shown, less the log of the target's. It
    is least where the scores are true probabilities, so the two lists learn to share them out.
    """

    def listed(kind: ListKind) -> Tensor:
        """[shown or on the target, move, untimed or timed] The sums of a list's scores."""
        each = examples[kind]
        score = network(kind, each.inputs[batch])[:, 1:].exp()
        score = score * torch.from_numpy(each.is_shown[batch])
        if kind == "elsewhere":
            km, scale = network.near()
            away = torch.from_numpy(each.km[batch])
            near = (scale / (1 + away.nan_to_num() / km)).where(~away.isnan(), 1)
            score = score * torch.stack([torch.ones_like(near), near], dim=2)
        on_target = score * torch.from_numpy(each.is_target[batch, :, None])
        return torch.stack([score.sum(1), on_target.sum(1)])

    def poisson(sums: Tensor) -> Tensor:
        shown, on_target = sums
        loss = shown - torch.log(on_target + _TINY).where(on_target > 0, 0)
        return loss @ torch.tensor([UNTIMED_WEIGHT, 1])

    weight = torch.where(torch.from_numpy(examples["elsewhere"].is_usual[batch]), USUAL_WEIGHT, 1)
    of_sum = poisson(listed("elsewhere") + listed("anyone"))
    return (poisson(listed("pair")) + weight * of_sum).mean()


def moves_to_learn(histories: Histories, since: int) -> pd.DataFrame:
    """The latest `MOST_MOVES` moves: each one's `row`, past `night`, and the `step` known then."""
    row = np.flatnonzero(histories.is_move & (histories.time >= since))
    period = DAYS_OF_A_NIGHT * DAY
    night = since + (histories.time[row] - since) // period * period
    step = latest_before(histories, row, night)
    moves = pd.DataFrame({"row": row, "night": night, "step": step})
    moves = moves[step >= histories.start[row]]  # Someone who was new had no lists.
    moves = moves.groupby(["night", "step"]).head(MOVES_OF_A_USER)
    return moves.nlargest(MOST_MOVES, "night").sort_values("row")


def _past_nights(
    histories: Histories, place_stats: PlaceStatistics, since: int
) -> Iterator[dict[ListKind, Examples]]:
    """The examples of each night."""
    for cutoff, some in moves_to_learn(histories, since).groupby("night"):
        snapshot = _snapshot(place_stats, int(cutoff))
        row = some["row"].to_numpy()
        step = some["step"].to_numpy()
        origin = histories.place[row - 1].astype(np.int64)
        target = histories.place[row]
        shared = snapshot.shared_origin(origin)
        middle = histories.time[row - 1, None] // PART * PART + PART // 2
        when = middle, histories.utc_offset[row - 1]
        asked = [
            MoveQueries(step, origin, *when),
            MoveQueries(step, None, *when),
            MoveQueries(None, shared.clip(0), *when),
        ]
        has_list = np.column_stack([shared == origin, shared != NO_PLACE])
        points = histories.places.points
        examples = {}
        for queries in asked:
            candidates = count(snapshot, histories, queries, CANDIDATES)
            is_origin = candidates.place == origin[:, None]
            is_read = has_list if queries.kind == "anyone" else np.ones_like(has_list)
            examples[queries.kind] = Examples(
                describe(snapshot, histories, queries, candidates),
                is_target=candidates.place == target[:, None],
                is_shown=~is_origin[..., None] & is_read[:, None],
                km=distance_km(points[origin, None], points[candidates.place]).astype(np.float32),
                is_usual=is_origin[:, :USUAL_PLACES].any(axis=1),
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
        has_list=visitors >= FEWEST_PEOPLE,
        fewest_people=FEWEST_PEOPLE,
    )
