"""The move network, and scoring moves with it or with the counting rule alone.

The cell reads a user's last steps, and a head scores each kind of list.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import get_args

import numpy as np
import torch
from torch import Tensor, nn

from models.data.histories import Histories
from models.moves.counting import count
from models.moves.features import FEATURE_NAMES, WAVES, MoveInputs, Steps, describe
from models.moves.queries import ListKind, MoveQueries
from models.moves.snapshot import Snapshot
from models.nn import FeatureAxis, Parts
from models.nn.cells import SpatioTemporalCell
from models.nn.recurrence import make_cell, unroll
from models.settings import ModelSettings

WIDTH = 32  # of the hidden layer
CONTEXT = 64  # the size of what a head makes of a query
DROPOUT = 0.1
# The short cut from the features to the logit is scaled down, since it overfits in a small city.
DIRECT_SCALE = 0.2
FIRST_LIFT_WEIGHT = 0.15
# The untrained `near`. Its logarithms are learnt in units of `NEAR_STEP`, so that they can go far.
NEAR = 3.0, 1.5
NEAR_STEP = 5
CANDIDATES = 30  # of the counting rule, which the network puts in order
CANDIDATES_AT_ONCE = 80_000  # bounds the memory of scoring


class HourHead(nn.Module):
    """What the time of the check-in adds to a head's logits. With zero weights, nothing."""

    def __init__(self, kind: ListKind, units: int) -> None:
        super().__init__()
        self.group = f"{kind}_hour"
        self.context = nn.Linear(CONTEXT, WIDTH)
        self.moment = nn.Linear(WAVES + units, WIDTH)
        # From those two: the weights of a candidate's hidden layer, and the logit of none.
        self.weights = nn.Linear(WIDTH, WIDTH // 2 + 1)
        self.lifts = nn.Linear(WIDTH // 2, len(FEATURE_NAMES[self.group]))
        self.weights.weight.data.mul_(0.1)
        self.weights.bias.data.zero_()
        self.lifts.weight.data.zero_()
        self.lifts.bias.data.fill_(FIRST_LIFT_WEIGHT)

    def stored_parts(self) -> Parts:
        return {
            "context": self.context,
            "moment": self.moment,
            "weights": self.weights,
            "lifts": self.lifts,
        }

    def feature_axes(self) -> list[FeatureAxis]:
        return [FeatureAxis(each, self.group, axis=0, start=0) for each in self.lifts.parameters()]

    def forward(self, inputs: MoveInputs, context: Tensor, hidden: Tensor, state: Tensor) -> Tensor:
        """[query, 1 + candidate, part]. `state` [query, part, unit] is the cell's at each time."""
        moment = self.moment(torch.cat([torch.from_numpy(inputs.waves), state], dim=2))
        weights = self.weights((moment + self.context(context)[:, None]).relu_()).transpose(1, 2)
        logits = hidden @ weights[:, 1:]
        lifts = torch.from_numpy(inputs.lifts).unbind(1)
        for lift, weight in zip(lifts, self.lifts(hidden).split(1, dim=2), strict=True):
            logits.addcmul_(lift, weight)
        return torch.cat([weights[:, :1], logits], dim=1)


class Head(nn.Module):
    """Corrects the counting rule's logits for one kind of list. Untrained, it nearly keeps them.

    Args:
        units: The size of the cell's state, or 0 if it reads none.
    """

    query_mean: Tensor
    candidate_mean: Tensor

    def __init__(self, kind: ListKind, units: int) -> None:
        super().__init__()
        self.groups = f"{kind}_query", f"{kind}_candidate"
        of_query = len(FEATURE_NAMES[f"{kind}_query"])
        of_candidate = len(FEATURE_NAMES[f"{kind}_candidate"])
        self.register_buffer("query_mean", torch.zeros(of_query))
        self.register_buffer("candidate_mean", torch.zeros(of_candidate))
        self.dropout = nn.Dropout(DROPOUT)
        self.context = nn.Linear(of_query + units, CONTEXT)
        self.candidate = nn.Linear(of_candidate, WIDTH)
        self.hidden = nn.Linear(WIDTH, WIDTH // 2)
        # From the context: a shift of the first layer, the weights of the second and of the short
        # cut, and the logit of going to none of the candidates.
        self.shift = nn.Linear(CONTEXT, WIDTH)
        self.weights = nn.Linear(CONTEXT, WIDTH // 2)
        self.direct = nn.Linear(CONTEXT, of_candidate)
        self.other = nn.Linear(CONTEXT, 1)
        self.hour = HourHead(kind, units if kind == "pair" else 0)
        self.weights.weight.data.mul_(0.1)
        for weight in self.direct.parameters():
            weight.data.zero_()

    def stored_parts(self) -> Parts:
        return {
            "query_mean": self.query_mean,
            "candidate_mean": self.candidate_mean,
            "context": self.context,
            "candidate": self.candidate,
            "hidden": self.hidden,
            "shift": self.shift,
            "weights": self.weights,
            "direct": self.direct,
            "other": self.other,
            "hour": self.hour,
        }

    def feature_axes(self) -> list[FeatureAxis]:
        query, candidate = self.groups
        return [
            FeatureAxis(self.query_mean, query, axis=0, start=0),
            FeatureAxis(self.context.weight, query, axis=1, start=0),
            FeatureAxis(self.candidate_mean, candidate, axis=0, start=0),
            FeatureAxis(self.candidate.weight, candidate, axis=1, start=0),
            FeatureAxis(self.direct.weight, candidate, axis=0, start=0),
            FeatureAxis(self.direct.bias, candidate, axis=0, start=0),
            *self.hour.feature_axes(),
        ]

    def centre_on(self, inputs: MoveInputs) -> None:
        """Measure every feature from its mean in these inputs."""
        self.query_mean.copy_(torch.from_numpy(inputs.query).mean(0))
        self.candidate_mean.copy_(torch.from_numpy(inputs.candidate).mean((0, 1)))

    def forward(self, inputs: MoveInputs, state: Tensor) -> Tensor:
        """Log-probabilities [query, 1 + candidate, 1 + part].

        The first along each axis is that of any other place, and that of an unknown time.

        Args:
            state: [query, 1 or 1 + part, unit] The cell's, likewise.
        """
        query = torch.from_numpy(inputs.query) - self.query_mean
        features = torch.from_numpy(inputs.candidate) - self.candidate_mean
        state = self.dropout(state)
        context = self.dropout(self.context(torch.cat([query, state[:, 0]], dim=1)).relu())
        hidden = (self.candidate(features) + self.shift(context)[:, None]).relu_()
        hidden = self.hidden(hidden).relu_()
        deep = hidden @ self.weights(context)[..., None]
        direct = features @ self.direct(context)[..., None]
        logits = torch.from_numpy(inputs.prior)[..., None] + deep + DIRECT_SCALE * direct
        logits = torch.cat([self.other(context)[..., None], logits], dim=1)
        if inputs.waves is not None:
            at_times = state[:, 1:] if inputs.arrival else torch.empty(*inputs.waves.shape[:2], 0)
            timed = logits + self.hour(inputs, context, hidden, at_times)
            logits = torch.cat([logits, timed], dim=2)
        return logits.log_softmax(1)


class MoveNetwork(nn.Module):
    """Its cell is of the kind that `settings.name` names, with half the units.

    It is so small that it always runs on the CPU.
    """

    def __init__(self, settings: ModelSettings) -> None:
        super().__init__()
        self.settings = settings
        _, units = settings.sizes
        self.units = 0 if settings.name == "head" else max(1, units // 2)
        smaller = settings.model_copy(update={"units": self.units})
        self.cell = make_cell(smaller, len(FEATURE_NAMES["step"])) if self.units else None
        self.heads = {
            kind: Head(kind, 0 if kind == "anyone" else self.units) for kind in get_args(ListKind)
        }
        for kind, head in self.heads.items():
            self.add_module(kind, head)
        self.near_steps = nn.Parameter(torch.zeros(len(NEAR)))

    def stored_parts(self) -> Parts:
        parts: Parts = {"cell": self.cell} if self.cell else {}
        return parts | self.heads | {"near": self.near_steps}

    def near(self) -> Tensor:
        """The lookup's `km` and `scale`."""
        return torch.tensor(NEAR) * (NEAR_STEP * self.near_steps).exp()

    def feature_names(self) -> dict[str, list[str]]:
        return FEATURE_NAMES

    def feature_axes(self) -> list[FeatureAxis]:
        weights = self.cell.input_weights() if self.cell else []
        axes = [FeatureAxis(weight, "step", axis=1, start=0) for weight in weights]
        return axes + [axis for head in self.heads.values() for axis in head.feature_axes()]

    def project(self) -> None:
        """Put the cell's weights back within their constraints, after an update."""
        if isinstance(self.cell, SpatioTemporalCell):
            self.cell.project()

    def forward(self, kind: ListKind, inputs: MoveInputs) -> Tensor:
        """As `Head.forward`."""
        return self.heads[kind](inputs, self._state(inputs))

    def _state(self, inputs: MoveInputs) -> Tensor:
        """h [query, any, unit] after the user's latest check-ins, and then each `arrival`."""
        if self.cell is None or inputs.history is None:
            times = len(inputs.arrival.x) if inputs.arrival else 1
            return torch.empty(len(inputs.query), times, 0)
        blank = torch.zeros(inputs.history.x.shape[1], self.units)
        hs, cs = unroll(self.cell, *_tensors(inputs.history), (blank, blank))
        lane = torch.from_numpy(inputs.lane)
        if inputs.arrival is None:
            return hs[-1].index_select(0, lane)[:, None]
        lane = lane.repeat(len(inputs.arrival.x))
        x, dt, dd, carry = (each.flatten(0, 1)[None] for each in _tensors(inputs.arrival))
        state = hs[-1].index_select(0, lane), cs[-1].index_select(0, lane)
        h, _ = unroll(self.cell, x, dt, dd, carry, state)
        return h.view(len(inputs.arrival.x), -1, self.units).transpose(0, 1)


def _tensors(steps: Steps) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    x, dt, dd, carry = map(torch.from_numpy, steps.arrays())
    return x, dt, dd, carry


@dataclass(frozen=True)
class MoveScores:
    """The scores of a block of queries.

    Attributes:
        queries: Their positions among those that were asked.
        place: [query, candidate], padded with -1.
        log_p: [query, candidate], -inf for the padding.
        by_hour: [query, candidate, part] Each time's probability over that one.
    """

    queries: np.ndarray
    place: np.ndarray
    log_p: np.ndarray
    by_hour: np.ndarray


@dataclass(frozen=True)
class MoveRanker:
    """A user's scores for "anywhere else" and a place's for anyone are made to be added up.

    Attributes:
        network: None for the counting rule.
    """

    network: MoveNetwork | None = None

    @property
    def near(self) -> tuple[float, ...]:
        """The `km` and the `scale` by which the lookup weighs a list for "anywhere else"."""
        found = self.network.near().tolist() if self.network else NEAR
        return tuple(float(f"{value:.3g}") for value in found)

    def scores(
        self, snapshot: Snapshot, histories: Histories, queries: MoveQueries, k: int
    ) -> Iterator[MoveScores]:
        """Score enough candidates for lists of k places. A user's queries should be together."""
        depth = max(CANDIDATES, k + 1)
        size = max(1, CANDIDATES_AT_ONCE // depth)
        for begin in range(0, len(queries), size):
            block = np.arange(begin, min(begin + size, len(queries)))
            candidates = count(snapshot, histories, queries[block], depth)
            by_hour = np.ones((*candidates.place.shape, 1), np.float32)
            if self.network is None:
                log_p = candidates.log_share
            else:
                inputs = describe(snapshot, histories, queries[block], candidates)
                with torch.no_grad():
                    found = self.network(queries.kind, inputs)[:, 1:]
                log_p = found[..., 0].contiguous().numpy()
                if queries.time is not None:
                    by_hour = (found[..., 1:] - found[..., :1]).exp_().nan_to_num_(1).numpy()
            yield MoveScores(block, candidates.place, log_p, by_hour)


COUNTING_RULE = MoveRanker()
