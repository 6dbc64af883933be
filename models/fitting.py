"""Training a model by its name, and a ranker for the published tables: from scratch, or warm.

Holding out each user's last check-ins would take the newest days from training and from the place
statistics, and those matter most. So early stopping holds out whole users instead.

The ranker is small, and a large city's examples teach it no more than a sample of them does. So an
epoch's examples are limited, and need come from only some of the users.
"""

from dataclasses import dataclass, replace

import numpy as np

from models.catalog import Model, build
from models.data.histories import DAY, Histories, Part, shuffled
from models.data.queries import Task
from models.data.shards import Shards
from models.evaluation import Cases, split_cases
from models.features.corpus import Corpus
from models.features.place_statistics import PlaceStatistics
from models.moves.training import fit_moves
from models.paper.k_core import training_and_validation
from models.recommenders.blends import CountingBlend, Trees
from models.recommenders.heuristics import Heuristic
from models.recommenders.network import Network
from models.settings import ModelSettings, TrainSettings
from models.training.loop import Scope, Trainer, WarmStart
from models.training.state import Checkpoint, Epoch

HELD_OUT_SHARE = 0.08
FEWEST_HELD_OUT_USERS = 5
# The limit of an epoch if `train.examples` is unset. Queries on the same check-ins are much alike,
# so it grows with the check-ins, within these bounds. docs/model.md has the measurements.
EXAMPLES_A_CHECKIN = 0.5
USUAL_EXAMPLES = (150_000, 400_000)
CURVE_DAYS = 7  # The validation MRR is that of the held-out users' check-ins of these last days.
FINAL_DAYS = 21  # The final fit also goes over this many days that the model has seen.
FINAL_LR_FACTOR = 0.7  # of the learning rate, in the final fit
WARM_LR_FACTOR = 0.25  # the same in a warm start


def fit(
    model: ModelSettings,
    settings: TrainSettings,
    training: Histories | Shards,
    task: Task,
    validation: Cases | None = None,
    checkpoint: Checkpoint | None = None,
) -> tuple[Model, list[Epoch]]:
    """Train a model, and return it with its learning curve. A heuristic has an empty curve.

    Args:
        model: Which model to train, and its size.
        settings: The settings of the training loop.
        training: All the check-ins that the model may learn from.
        task: Which queries it is trained to answer.
        validation: Cases to stop early on. With them, the best epoch's weights are returned.
        checkpoint: Written after each epoch. If it holds an earlier attempt, training resumes.

    Raises:
        TrainingError: If there is nothing to learn from, or the loss stops being finite.
    """
    if not model.family.has_weights:
        return Heuristic(model.name), []  # type: ignore[arg-type]
    return make_trainer(model, settings, training, task).run(validation, checkpoint)


def fit_on_split(
    model: ModelSettings,
    settings: TrainSettings,
    histories: Histories | Shards,
    task: Task,
    checkpoint: Checkpoint | None = None,
) -> tuple[Model, list[Epoch]]:
    """`fit` on the training part of the per-user split, stopping early on its validation part."""
    training, validation = training_and_validation(histories, task, settings.validation_cases)
    return fit(model, settings, training, task, validation, checkpoint)


def make_trainer(
    model: ModelSettings,
    settings: TrainSettings,
    training: Histories | Shards,
    task: Task,
    warm: WarmStart | None = None,
    scope: Scope | None = None,
) -> Trainer:
    """A trainer for a caller that runs the epochs itself. See `fit` and `Trainer`."""
    return Trainer(
        lambda vocabulary: build(model, vocabulary, task), settings, training, warm, scope
    )


def recent_nights(histories: Histories, task: Task, days: int) -> np.ndarray:
    """The last night before the newest check-in and those of `days` before it, in epoch seconds."""
    last_night = (int(histories.time.max(initial=0)) - task.night) // DAY * DAY + task.night
    return last_night - DAY * np.arange(days + 1)[::-1]


def final_start(first_fit: Network, unseen_since: int) -> WarmStart:
    """The start of the final fit, from a network that has seen nothing from `unseen_since` on."""
    return WarmStart(first_fit, unseen_since - FINAL_DAYS * DAY)


@dataclass(frozen=True)
class NightlyData:
    """Check-ins to train on, and their statistics for each of the recent nights.

    Attributes:
        movers: The users whom the move ranker learns from. By default those of the first shard.
    """

    shards: Shards
    task: Task
    scope: Scope
    movers: Histories | None = None

    @staticmethod
    def of(
        shards: Shards,
        task: Task,
        settings: TrainSettings,
        place_stats: PlaceStatistics | None = None,
    ) -> "NightlyData":
        """Index the check-ins.

        Args:
            place_stats: If the shards are a sample, everybody's statistics for `recent_nights`.
        """
        nights = recent_nights(shards[0], task, settings.recent_days)
        place_stats = place_stats or PlaceStatistics.of(shards, nights)
        usual = np.clip(EXAMPLES_A_CHECKIN * len(shards[0]), *USUAL_EXAMPLES)
        most_examples = settings.examples or int(usual)
        return NightlyData(shards, task, Scope(place_stats, int(nights[0]), None, most_examples))

    def train_from_scratch(
        self,
        model: ModelSettings,
        settings: TrainSettings,
        checkpoint: Checkpoint | None = None,
        with_moves: bool = False,
    ) -> tuple[Network, list[Epoch]]:
        """Train the network from random weights, then the trees and, if asked, the move ranker."""
        held_out = self._held_out_users(settings)
        if held_out.is_last.all():  # There is nothing to stop on, and too little to train long on.
            once = settings.model_copy(update={"epochs": 1})
            trainer = make_trainer(model, once, self.shards, self.task, scope=self.scope)
            validation = None
        else:
            others = self.shards.map(lambda each: each.select(~np.isin(each.user, held_out.user)))
            scope = replace(self.scope, held_out_users=held_out)
            trainer = make_trainer(model, settings, others, self.task, scope=scope)
            validation = self._cases(held_out)
        network, curve = trainer.run(validation, checkpoint)
        del trainer  # Its two other copies of the network are no longer needed.

        if model.trees:
            corpus = Corpus(self.shards[0], self.scope.place_stats, network.vocabulary)
            network.trees = Trees.fit(corpus, self.task, self.scope.since, settings.seed)
        if with_moves:
            self.add_moves(network, settings)
        self._lean_on_counting(network)
        return network, curve

    def add_moves(self, fitted: Network, settings: TrainSettings) -> None:
        """Give a fitted network its move ranker."""
        movers = self.movers or self.shards[0]
        fitted.moves = fit_moves(
            fitted.settings, settings, movers, self.scope.place_stats, self.scope.since
        )

    def fine_tune(
        self,
        model: ModelSettings,
        settings: TrainSettings,
        warm: WarmStart,
        checkpoint: Checkpoint | None = None,
        lr_factor: float = WARM_LR_FACTOR,
    ) -> tuple[Network, list[Epoch]]:
        """One pass over what is new to `warm.parent`, and as much again of what is not.

        Args:
            lr_factor: It multiplies the learning rate. The default is that of a warm start.
        """
        once = settings.model_copy(
            update={"epochs": 1, "learning_rate": settings.learning_rate * lr_factor}
        )
        scope = self.scope if model.family.has_ranker else replace(self.scope, most_examples=None)
        trainer = make_trainer(model, once, self.shards, self.task, warm, scope)
        network, curve = trainer.run(checkpoint=checkpoint)
        self._lean_on_counting(network)
        return network, curve

    def _held_out_users(self, settings: TrainSettings) -> Histories:
        """The check-ins of the users to stop early on, who come from the first shard."""
        first = self.shards[0]
        recent = int(np.count_nonzero(first.time >= self.scope.since))
        share = min(HELD_OUT_SHARE, settings.validation_cases / max(recent, 1))
        users = np.unique(first.user)
        count = max(round(share * len(users)), min(FEWEST_HELD_OUT_USERS, len(users) // 3))
        chosen = users[np.argsort(shuffled(users))[:count]]
        return first.select(np.isin(first.user, chosen))

    def _lean_on_counting(self, network: Network) -> None:
        if network.settings.family.has_ranker:
            network.counting = CountingBlend.of(self.shards, self.task.night)

    def _cases(self, rows: Histories) -> Cases | None:
        is_recent = rows.time >= self.scope.place_stats.end - CURVE_DAYS * DAY
        if not (is_recent & rows.kept & ~rows.is_first).any():
            return None
        marked = replace(rows, part=np.where(is_recent, Part.VALIDATION, Part.TRAIN))
        cases = split_cases(marked, Part.VALIDATION, self.task, None, self.scope.place_stats)
        return cases.among_places_of(self.shards[0])
