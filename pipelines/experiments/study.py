"""The paper's experiments: what each compares, and its trials.

One trial is one variant on one data set. Finished trials and epochs are never done again.
"""

import logging
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from models.catalog import Model
from models.data.histories import Histories, Part
from models.data.queries import Task
from models.evaluation import accuracy, rank, split_cases
from models.fitting import fit_on_split
from models.paper.k_core import cold_cases
from models.settings import BASELINES, HEURISTICS, RANKED, RECURRENT, ModelSettings, TrainSettings
from models.training.loop import best_epoch
from models.training.state import Epoch
from pipelines.config.loading import input_label, parse_assignments
from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.experiments.evaluate import prepare_only
from pipelines.io import locate
from pipelines.io.locations import Location
from pipelines.spark.session import kept_open
from pipelines.store.exclusions import copy_exclusions
from pipelines.store.formats import FORMAT, Record, digest, settings_record
from pipelines.store.layout import Run, Store
from pipelines.store.prepared import Prepared
from pipelines.store.registry import Registry
from pipelines.store.summaries import PrepareSummary, Summary

SEEDED = ("st-clstm", "st-lstm", "lstm")
UNITS = (32, 64, 128, 256, 512)
BATCHES = (10, 32, 128)
TITLES = {
    "models": "Every model",
    "cold": "Cold start: users with fewer than 5 check-ins",
    "gates": "Gates: the others are fixed at 1",
    "heads": "What the cell adds under the ranker",
    "leak": "Which intervals the cell is given",
    "units": "Cell size",
    "batch": "Batch size, in windows",
}
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Variant:
    """A model with some settings changed. It uses the unchanged model's learning rate.

    Attributes:
        name: The model's name.
        model: Changes to the `model.*` settings.
        train: Changes to the `train.*` settings.
        query_time: Whether the model is told the time of each target check-in.
    """

    name: str
    model: dict[str, Any] = field(default_factory=dict)
    train: dict[str, Any] = field(default_factory=dict)
    query_time: bool = False

    @property
    def is_unchanged(self) -> bool:
        return self == Variant(self.name)

    @property
    def record(self) -> Record:
        """The values that identify this variant in the names of stored trials."""
        changes = {"model": self.model, "train": self.train, "query_time": self.query_time}
        return Record("Variant", {"name": self.name, **changes})


def experiments(settings: Settings) -> dict[str, dict[str, Variant]]:
    """The chosen experiments' variants by label. The first of each is its reference."""
    units = settings.model.units or 128
    batch = settings.train.batch

    def cell(**changes: Any) -> Variant:
        return Variant("st-clstm", changes)

    every = {
        "models": {
            name: Variant(name) for name in (*RECURRENT, *BASELINES, *HEURISTICS, RANKED[0])
        },
        "gates": {
            "st-clstm": cell(),
            "time only": cell(closed_gates=("D1", "D2")),
            "distance only": cell(closed_gates=("T1", "T2")),
            "short term only": cell(closed_gates=("T2", "D2")),
            "long term only": cell(closed_gates=("T1", "D1")),
        },
        "heads": {name: Variant(name) for name in RANKED},
        "leak": {
            "from the previous check-in": cell(),
            "true next Δt (time known)": Variant("st-clstm", query_time=True),
            "next Δt and Δd (LEAKING)": cell(leak=True),
        },
        "units": {f"{units} units": cell()}
        | {f"{n} units": cell(units=n) for n in UNITS if n != units},
        "batch": {f"{batch} windows": cell()}
        | {f"{n} windows": Variant("st-clstm", train={"batch": n}) for n in BATCHES if n != batch},
    }
    models = settings.study.models
    chosen = {
        name: {label: v for label, v in every[name].items() if not models or v.name in models}
        for name in settings.study.experiments
    }
    return {name: variants for name, variants in chosen.items() if variants}


def datasets(settings: Settings) -> dict[str, Settings]:
    """The settings for each data set, by its name. Each has its own store below `study/`."""
    named = {name: [path] for name, path in parse_assignments(settings.study.datasets).items()}
    named = named or {input_label(settings.input).rpartition("-")[0]: settings.input}
    folder = locate(settings.store) / "study"
    return {
        name: settings.model_copy(
            update={"input": paths, "store": (folder / input_label(paths)).url, "publish": None}
        )
        for name, paths in named.items()
    }


def plan(settings: Settings) -> list[tuple[str, str]]:
    """Prepare every data set, and list the trials as (data set, `experiment/label`).

    Raises:
        UserError: If the chosen models take part in none of the chosen experiments.
    """
    distinct = {
        repr(variant): f"{name}/{label}"
        for name, variants in experiments(settings).items()
        for label, variant in variants.items()
    }
    if not distinct:
        raise UserError("None of study.models takes part in study.experiments. Widen one of them.")
    Store.open(settings)
    with kept_open():
        for each in datasets(settings).values():
            copy_exclusions(locate(settings.store), locate(each.store))
            prepare_only(each, Run.open(each, "study"))
    return [(dataset, variant) for dataset in datasets(settings) for variant in distinct.values()]


def run_trial(settings: Settings, dataset: str, path: str) -> None:
    """Run one trial from `plan`, log it to MLflow and store its result, unless that exists."""
    experiment, _, label = path.partition("/")
    trial = Trial(datasets(settings)[dataset], experiments(settings)[experiment][label])
    if trial.result.stat():
        return
    log.info("%s: %s", dataset, path)
    result = trial.measure()
    tracking = settings.tracking.model_copy(update={"model": "nextpoi-study"})
    registry = Registry(settings.model_copy(update={"tracking": tracking}), Store.open(settings))
    parameters = {"model": trial.model.model_dump(), "dataset": dataset, "rate": result["rate"]}
    run_id = registry.open_run(f"{dataset}: {path}", {**parameters, **trial.variant.train})
    registry.log(run_id, {part: accuracy(result[part].ravel()) for part in ("test", "cold")})
    registry.close_run(run_id)
    with trial.result.writing() as draft, draft.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **result)


@dataclass(frozen=True)
class Trial:
    """One variant on one data set. `settings` are that data set's, from `datasets`."""

    settings: Settings
    variant: Variant

    @cached_property
    def run(self) -> Run:
        return Run.open(self.settings, "study")

    @cached_property
    def histories(self) -> Histories:
        return Prepared.load(self.run.prepared).histories

    @property
    def model(self) -> ModelSettings:
        changes = {"name": self.variant.name, "closed_gates": (), "leak": False}
        return self.settings.model.model_copy(update=changes | self.variant.model)

    @property
    def seeds(self) -> range:
        is_seeded = self.variant.is_unchanged and self.variant.name in SEEDED
        first = self.settings.train.seed
        return range(first, first + (self.settings.study.seeds if is_seeded else 1))

    @property
    def result(self) -> Location:
        """The file of this trial's result. Its name is a digest of the data and the settings."""
        return self._file("npz", self.settings.train, self.seeds, self.settings.study.rates)

    def measure(self) -> dict[str, np.ndarray]:
        """Train the variant with each seed, and rank the targets of the cases.

        Returns:
            `test` and `cold`, the ranks [seeds, cases] for the test part and for cold-start users;
            `test_user` and `cold_user`, the user [cases] of each case; and the learning `rate`, the
            best `epoch` and the mean `seconds` of training.
        """
        task = Task(self.variant.query_time)
        rate = self._tuned_rate()
        fits = [self._fit(rate, seed) for seed in self.seeds]
        result: Summary = {
            "format": FORMAT,
            "rate": rate if fits[0][1] else 0,
            "epoch": best_epoch(fits[0][1]),
            "seconds": np.mean([sum(epoch.seconds for epoch in curve) for _, curve in fits]),
        }
        test = split_cases(self.histories, Part.TEST, task)
        cold = cold_cases(self.histories, task)
        for part, cases in {"test": test, "cold": cold}.items():
            result[part] = np.array([rank(model, cases)[0] if cases else [] for model, _ in fits])
            result[f"{part}_user"] = cases.histories.user[cases.queries.step]
        return {key: np.asarray(value) for key, value in result.items()}

    def _tuned_rate(self) -> float:
        """The learning rate with which the unchanged model has the best validation MRR."""
        rates = self.settings.study.rates
        seed = self.settings.train.seed
        if not self.model.family.has_weights or len(rates) == 1:
            return rates[0]
        unchanged = Trial(self.settings, Variant(self.variant.name))
        curves = {rate: unchanged._fit(rate, seed)[1] for rate in rates}
        return max(rates, key=lambda rate: max(e.validation_mrr or 0 for e in curves[rate]))

    def _fit(self, rate: float, seed: int) -> tuple[Model, list[Epoch]]:
        changes = {**self.variant.train, "learning_rate": rate, "seed": seed, "processes": 1}
        train: TrainSettings = self.settings.train.model_copy(update=changes)
        checkpoint = self._file("pt", train)
        task = Task(self.variant.query_time)
        return fit_on_split(self.model, train, self.histories, task, checkpoint)

    def _file(self, ending: str, train: TrainSettings, *others: object) -> Location:
        model = settings_record("model", self.model)
        keys = (settings_record("train", train), *others)
        fingerprint = self.run.summary_of(PrepareSummary).fingerprint
        known_by = fingerprint, model, self.variant.record, keys
        return self.run.store.root / "trials" / f"{digest(*known_by)}.{ending}"
