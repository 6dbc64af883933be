"""Training a model that is given by its name: the catalog and the training loop together."""

from models.catalog import Model, build
from models.data.histories import Histories
from models.data.queries import Task
from models.data.shards import Shards
from models.evaluation import Cases
from models.paper.protocol import training_and_validation
from models.recommenders.heuristics import Heuristic
from models.settings import ModelSettings, TrainSettings
from models.training.checkpoints import Checkpoint, Epoch
from models.training.loop import Scope, Trainer, WarmStart


def fit(
    model: ModelSettings,
    settings: TrainSettings,
    training: Histories | Shards,
    task: Task,
    validation: Cases | None = None,
    checkpoint: Checkpoint | None = None,
    warm: WarmStart | None = None,
    scope: Scope | None = None,
) -> tuple[Model, list[Epoch]]:
    """Train a model, and return it with its learning curve. A heuristic has an empty curve.

    Args:
        model: Which model to train, and its size.
        settings: The settings of the training loop.
        training: All the check-ins that the model may learn from.
        task: Which queries it is trained to answer.
        validation: Cases to stop early on. With them, the best epoch's weights are returned.
        checkpoint: Written after each epoch. If it holds an earlier attempt, training resumes.
        warm: A trained network to start from, instead of random weights.
        scope: Statistics, a limit in time and held-out users, for a nightly training.

    Raises:
        TrainingError: If there is nothing to learn from, or the loss stops being finite.
    """
    if not model.family.has_weights:
        return Heuristic(model.name), []  # type: ignore[arg-type]
    trainer = make_trainer(model, settings, training, task, warm, scope)
    return trainer.run(validation, checkpoint)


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
    """A trainer for a caller that runs the epochs itself. The arguments are those of `fit`."""
    return Trainer(
        lambda vocabulary: build(model, vocabulary, task), settings, training, warm, scope
    )
