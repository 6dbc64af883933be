"""The training loop: Adam with the projection, averaged weights, early stopping, checkpoints."""

import copy
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any

import numpy as np
import torch
from torch import distributed
from torch.nn.parallel import DistributedDataParallel
from tqdm import tqdm

from models.data.batches import EpochPlan, prefetched
from models.data.histories import Histories
from models.data.shards import Shards
from models.evaluation import Cases, rank
from models.features.corpus import Corpus, Vocabulary
from models.features.place_statistics import PlaceStatistics
from models.recommenders.network import Network
from models.recommenders.weights import inherit
from models.settings import TrainingError, TrainSettings
from models.training.devices import mixed_precision, pick_device, torch_threads
from models.training.state import Checkpoint, Epoch, Optimizer, pack, unpack

# A small data set is gone through several times an epoch. Otherwise early stopping would judge a
# network after a handful of updates.
FEWEST_UPDATES = 30
# A nightly ranker starts out as good as counting, and many passes over little data would spoil it.
MOST_NIGHTLY_PASSES = 2
LEAST_GAIN = 0.001  # of validation MRR, for an epoch to renew the patience
LEAST_LOSS_GAIN = 0.02  # the same for the loss on held-out users, as a share
AVERAGE_EVERY = 4  # updates: averaging touches every weight, which a sparse update does not
GPU_FEEDERS = 6  # the most threads that make batches


@dataclass(frozen=True)
class WarmStart:
    """A trained network to go on from. It has seen every check-in before the second `since`."""

    parent: Network
    since: int


@dataclass(frozen=True)
class Scope:
    """What a training knows beyond the check-ins that it learns from.

    Attributes:
        place_stats: The statistics to use. They may count check-ins of other users too.
        since: No query is for a time before this epoch second.
        held_out_users: Histories whose loss is measured after each epoch, to stop early on.
        most_examples: An epoch takes about this many at most, drawn afresh each time.
    """

    place_stats: PlaceStatistics
    since: int = 0
    held_out_users: Histories | None = None
    most_examples: int | None = None


class Trainer:
    """Trains one network, an epoch at a time. `best` holds the weights to keep.

    Under torchrun, each process takes its share of the batches, and all hold equal weights.

    Args:
        build: Makes the untrained network for a vocabulary.
        settings: The settings of the loop.
        training: All the check-ins that the network may learn from.
        warm: A trained network to take the first weights from.
        scope: By default, the statistics are those of `training`, and all of it is asked about.
    """

    def __init__(
        self,
        build: Callable[[Vocabulary], Network],
        settings: TrainSettings,
        training: Histories | Shards,
        warm: WarmStart | None = None,
        scope: Scope | None = None,
    ) -> None:
        torch.manual_seed(settings.seed)
        self.settings = settings
        self.device = pick_device(settings.device)
        training = Shards.of(training)
        vocabulary = Vocabulary.of(training)
        if warm:  # A sample of the users may lack some of the places that the parent has learnt.
            vocabulary = vocabulary.keeping(warm.parent.vocabulary, training[0].places)
        network = build(vocabulary)
        self.network = network
        if warm:
            inherit(network, warm.parent)
        network.to(self.device)
        self.training_rows = training.map(network.training_rows)
        self.scope = scope or Scope(PlaceStatistics.of(training))
        self.place_stats = self.scope.place_stats
        if all(shard.is_last.all() for shard in self.training_rows):
            raise TrainingError(
                "No user has two training check-ins, so there is nothing to learn from. "
                "Raise prepare.min_user_checkins, or give more data."
            )
        self.new_since = warm.since if warm else None
        self.averaged = copy.deepcopy(network).eval()
        self.best = copy.deepcopy(network).eval()
        self.curve: list[Epoch] = []
        self.updates = 0
        self.process = 0
        self.processes = 1
        self.loss: torch.nn.Module = network
        if distributed.is_initialized():
            self.process = distributed.get_rank()
            self.processes = distributed.get_world_size()
            self.loss = DistributedDataParallel(network, find_unused_parameters=True)
        # On a GPU a dense update is cheap, and a sparse one would make the host wait.
        sparse = self.device.type == "cpu" and settings.processes == 1
        self.optimizer = Optimizer(network, settings.learning_rate, sparse)
        self.feeders, self.threads = _share_cores(network)

    def run(
        self, validation: Cases | None = None, checkpoint: Checkpoint | None = None
    ) -> tuple[Network, list[Epoch]]:
        """Train until the epochs or the patience run out. Return the best network, and the curve.

        Args:
            validation: Cases to stop early on.
            checkpoint: Written after each epoch. If it holds an earlier attempt, training resumes.
        """
        if checkpoint and (state := checkpoint.read_bytes()):
            self.restore(state)
        while not is_over(self.curve, self.settings):
            self.epoch(validation)
            if checkpoint and self.process == 0:
                checkpoint.write_bytes(self.state())
        return self.best, self.curve

    def epoch(self, validation: Cases | None = None) -> None:
        """Train for one epoch, score the averaged weights, and keep them if they are the best."""
        started = time.perf_counter()
        loss = float(self.update())
        if not np.isfinite(loss):
            raise TrainingError("The loss is no longer finite. Lower train.learning_rate.")
        seconds = time.perf_counter() - started
        mrr = float(np.mean(1 / rank(self.averaged, validation)[0])) if validation else None
        self.curve.append(Epoch(loss, mrr, seconds, self._held_out_loss()))
        if self.process == 0:
            measured = "" if mrr is None else f", validation MRR {mrr:.4f}"
            tqdm.write(f"epoch {len(self.curve)}: loss {loss:.4f}{measured}", file=sys.stderr)
        if best_epoch(self.curve) == len(self.curve):
            self.best.load_state_dict(self.averaged.state_dict())

    def update(self) -> torch.Tensor:
        """Run an epoch's updates and return their mean loss, without waiting for the device."""
        seed = self.settings.seed
        epoch = len(self.curve) + 1
        # Seeded by the epoch, so that a resumed run goes on exactly as an unbroken one.
        shared = np.random.default_rng([seed, epoch])
        random = np.random.default_rng([seed, epoch, 1 + self.process])
        torch.manual_seed(int(random.integers(2**32)))
        total = torch.zeros((), device=self.device)
        before = self.updates
        order = shared.spawn(1)[0].permutation(len(self.training_rows))
        for done, number in enumerate(order):
            corpus = Corpus(self.training_rows[number], self.place_stats, self.network.vocabulary)
            label = f"epoch {epoch}"
            if len(order) > 1:
                label += f", part {done + 1} of {len(order)}"
            with torch_threads(self.threads):
                for examples in self._examples(corpus, shared, random, label):
                    total += self._step(corpus, examples, random)
        if self.updates < AVERAGE_EVERY:  # A warm start may have that few.
            self.averaged.load_state_dict(self.network.state_dict())
        return total / max(self.updates - before, 1)

    def _step(self, corpus: Corpus, examples: Any, random: np.random.Generator) -> torch.Tensor:
        """One update. Return its loss."""
        with mixed_precision(self.device):
            loss = self.loss(corpus, examples, random)
        self.optimizer.step(loss)
        self.updates += 1
        if self.updates % AVERAGE_EVERY == 0:
            self._average()
        return loss.detach()

    @torch.no_grad()
    def _held_out_loss(self) -> float | None:
        """The mean loss on the held-out users. Every epoch draws the same examples."""
        if (rows := self.scope.held_out_users) is None:
            return None
        network = self.averaged
        random = np.random.default_rng(0)
        corpus = Corpus(rows, self.place_stats, network.vocabulary)
        total = 0.0
        plan = EpochPlan.draw(rows, network.task, self.settings, random, since=self.scope.since)
        for batch in map(plan.batch, plan.begins):
            loss = network(corpus, network.examples(corpus, batch, random), random)
            total += float(loss) * len(batch.target)
        return total / len(plan.target) if len(plan.target) else None

    def _examples(
        self, corpus: Corpus, shared: np.random.Generator, random: np.random.Generator, label: str
    ) -> Iterable[Any]:
        """This process's batches of one shard."""
        settings = self.settings
        rows = corpus.histories
        if rows.is_last.all():
            return []
        fewest_rows = FEWEST_UPDATES * settings.batch * settings.window
        repeats = ceil(fewest_rows / (len(rows) * len(self.training_rows)))
        task = self.network.training_task
        since = self.scope.since
        most = self.scope.most_examples
        most_passes = MOST_NIGHTLY_PASSES if task.is_nightly else FEWEST_UPDATES
        passes = [
            EpochPlan.draw(rows, task, settings, shared, self.new_since, since).at_most(most)
            for _ in range(min(repeats, most_passes))
        ]
        plan = [(each, begin) for each in passes for begin in each.begins]
        steps = ceil(len(plan) / self.processes)

        def make(step: int, own: np.random.Generator) -> Any:
            each, begin = plan[(step * self.processes + self.process) % len(plan)]
            return self.network.examples(corpus, each.batch(begin), own)

        # A generator for each batch: the threads' timing must not change what is drawn.
        makers = (partial(make, step, random.spawn(1)[0]) for step in range(steps))
        # Without a terminal, a bar would flood the log: there it is drawn twice a minute.
        pause = 0.1 if sys.stderr.isatty() else 30
        bar = {"mininterval": pause, "delay": pause, "leave": False, "disable": self.process > 0}
        return tqdm(prefetched(makers, self.feeders), label, steps, unit="batch", **bar)

    def state(self) -> bytes:
        """A checkpoint of the training so far."""
        networks = [self.network, self.averaged, self.best]
        return pack(networks, self.optimizer, self.curve, self.updates)

    def restore(self, state: bytes) -> None:
        """Go on from a checkpoint, whichever release and device wrote it."""
        networks = [self.network, self.averaged, self.best]
        self.curve, self.updates = unpack(state, networks, self.optimizer)
        if self.curve:
            print(f"resumed after epoch {len(self.curve)}", file=sys.stderr)

    @torch.no_grad()
    def _average(self) -> None:
        """Average the weights over about the last tenth of the updates, which damps their noise."""
        share = 10 / (self.updates / AVERAGE_EVERY + 9)
        for mean, value in zip(self.averaged.parameters(), self.network.parameters(), strict=True):
            mean.lerp_(value, share)


def _share_cores(network: Network) -> tuple[int, int]:
    """How many threads make batches, and how many are left to PyTorch.

    PyTorch's threads wait for each other, so all are held up if one has to share its core.
    """
    cores = torch.get_num_threads()
    if network.device.type != "cpu":
        return min(cores + 1, GPU_FEEDERS), cores
    if not network.has_costly_examples:
        return 1, cores
    feeders = max(1, min(cores // 2, GPU_FEEDERS))
    return feeders, cores - feeders


def best_epoch(curve: list[Epoch]) -> int:
    """The epoch, from 1, that did best on validation; the last if there was no validation."""
    merits, _ = _merits(curve)
    return 1 + int(np.argmax(merits)) if merits else len(curve)


def is_over(curve: list[Epoch], settings: TrainSettings) -> bool:
    """Whether the epochs or the patience have run out."""
    merits, least_gain = _merits(curve)
    # The loss is steady enough to stop on at once. The MRR is not.
    wait = settings.patience or (1 if least_gain == LEAST_LOSS_GAIN else 2)
    has_stalled = len(merits) > wait and max(merits[-wait:]) < max(merits[:-wait]) + least_gain
    return has_stalled or len(curve) >= settings.epochs


def _merits(curve: list[Epoch]) -> tuple[list[float], float]:
    """How good each epoch was on validation (higher is better), and the least gain to count."""
    if losses := [epoch.validation_loss for epoch in curve if epoch.validation_loss]:
        return [-np.log(loss) for loss in losses], LEAST_LOSS_GAIN
    return [e.validation_mrr for e in curve if e.validation_mrr is not None], LEAST_GAIN
