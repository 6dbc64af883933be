"""Search a few settings with Optuna on earlier nights, and confirm the best on later nights."""

import json
import logging
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any
from urllib.parse import quote

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from optuna.trial import TrialState

from models.catalog import Model
from models.data.histories import Histories
from models.data.queries import Task
from models.data.shards import Shards
from models.fitting import FINAL_LR_FACTOR, NightlyData, final_start, fit_on_split
from models.settings import TrainingError
from pipelines.config.loading import flatten
from pipelines.config.settings import Settings
from pipelines.config.tables import GATED, any_needs
from pipelines.errors import UserError
from pipelines.evaluation.nights import Evaluation, NightScores, figures
from pipelines.evaluation.outcomes import Outcomes
from pipelines.experiments.backtest import choose_nights
from pipelines.experiments.workspace import Workspace
from pipelines.io import locate
from pipelines.reading.side_files import read_exclusions
from pipelines.spark.session import kept_open
from pipelines.store.comparison import Comparison, compare
from pipelines.store.formats import iso
from pipelines.store.layout import Store
from pipelines.store.registry import Registry

log = logging.getLogger(__name__)
SPACE: dict[str, BaseDistribution] = {
    "train.learning_rate": FloatDistribution(0.001, 0.016, log=True),
    "train.batch": CategoricalDistribution([16, 32, 64]),
    "model.dropout": FloatDistribution(0, 0.6),
    "model.units": CategoricalDistribution([32, 64, 128]),
    "model.embedding": CategoricalDistribution([16, 32, 64]),
}
NIGHTS = 4  # The earlier half is for the search, and the later half for confirming its result.
# These hold secrets, or belong to one command and not to a deployment.
_NOT_WRITTEN = ("tracking.uri", "notify.", "spark.options", "as_of", "tune.", "backtest.nights")


@dataclass(frozen=True)
class Period:
    """Nights that are all scored by one model, which is trained on the check-ins before them."""

    training: Histories
    task: Task
    nights: list[Evaluation]

    @staticmethod
    def of(workspace: Workspace, nights: list[datetime], end: datetime | None) -> "Period":
        """Prepare the nights. No check-in from `end` on is read, not even as a target."""
        checkins = workspace.checkins(end, nights[0])
        rules = workspace.settings.recommend
        excluded = read_exclusions(workspace.settings)
        return Period(
            checkins.before(nights[0].timestamp()).histories,
            Task.nightly(nights[0].timestamp()),
            [Evaluation(Outcomes.after(n, checkins), rules, excluded=excluded) for n in nights],
        )

    def score(self, settings: Settings, changes: Mapping[str, Any]) -> list[NightScores]:
        """Train with these changes to the settings, and score the tables of each night."""
        settings = _changed(settings, changes)
        model: Model
        if settings.model.family.has_ranker:
            data = NightlyData.of(Shards.of(self.training), self.task, settings.train)
            with_moves = any_needs("moves", settings.recommend.tables)
            model, _ = data.train_from_scratch(
                settings.model, settings.train, with_moves=with_moves
            )
            start = final_start(model, data.scope.place_stats.end)
            model, _ = data.fine_tune(
                settings.model, settings.train, start, lr_factor=FINAL_LR_FACTOR
            )
        else:
            model, _ = fit_on_split(settings.model, settings.train, self.training, self.task)
        return [night.of_model(model) for night in self.nights]


@dataclass(frozen=True)
class TuningResult:
    """What a search has found.

    Attributes:
        best: The best trial's values, by the setting's name.
        gain: Their score over that of the present settings, on the nights `confirmed_on`.
        tables: The same comparison for each table.
        improved: Whether the gain is beyond its margin, so that the file `output` has the values.
    """

    trials: int
    tuned_on: list[str]
    confirmed_on: list[str]
    best: dict[str, float]
    gain: float
    margin: float
    tables: dict[str, Comparison]
    improved: bool
    verdict: str
    output: str


def tune(settings: Settings, output: str) -> TuningResult:
    """Run or resume the search, and write the settings to use as a TOML file.

    The file has the best trial's values only if they gain on the later nights by more than the
    margin. Otherwise it keeps the present ones.

    Raises:
        UserError: If the model has nothing to tune, or the check-ins span too few days.
    """
    family = settings.model.family
    if family.is_for_experiments or not family.has_weights or settings.model.leak:
        raise UserError(f"{settings.model.name} cannot be tuned with these settings. Change model.")
    if locate(output).files():
        raise UserError(f"{output} is a folder. Give a file as --output, such as tuned.toml.")
    deadline = time.monotonic() + 60 * settings.tune.minutes
    workspace = Workspace.of(settings)
    with kept_open():
        times = workspace.checkins(settings.as_of).histories.time
        nights = choose_nights(times, NIGHTS, settings.airflow.schedule)
        if len(nights) < 2:
            raise UserError("The check-ins span too few days to tune on. Give more data.")
        half = len(nights) // 2
        earlier = nights[:half]
        later = nights[half:]
        searching = Period.of(workspace, earlier, later[0])
        confirming = Period.of(workspace, later, settings.as_of)
    study = _search(settings, workspace, searching, f"before {iso(later[0])}", deadline)

    best = study.best_trial.params
    log.info("tune: confirming on the later nights")
    present = confirming.score(settings, {})
    tables, gain, margin = _gain(confirming.score(settings, best) if best else present, present)
    is_better = gain - margin > 1
    measured = f"{gain:.3f} ± {margin:.3f} times the present settings on the later nights"
    verdict = (
        f"The best trial scores {measured}. " if best else "No trial beat the present settings. "
    )
    verdict += (
        "The file has its values." if is_better else "There is no gain, so the file keeps them."
    )
    chosen = _changed(settings, best if is_better else {})
    locate(output).write_bytes(_as_toml(chosen, verdict).encode())
    return TuningResult(
        trials=len(study.get_trials(states=[TrialState.COMPLETE])),
        tuned_on=list(map(iso, earlier)),
        confirmed_on=list(map(iso, later)),
        best=best,
        gain=gain,
        margin=margin,
        tables=tables,
        improved=is_better,
        verdict=verdict,
        output=locate(output).url,
    )


def _search(
    settings: Settings, workspace: Workspace, period: Period, name: str, deadline: float
) -> optuna.Study:
    """Run trials until there are `tune.trials` or time is up. The first changes no setting."""
    tracking = settings.tracking.model_copy(update={"model": "nextpoi-tune"})
    logged = workspace.settings_at("tune", None).model_copy(update={"tracking": tracking})
    registry = Registry(logged, Store.open(logged))
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    storage = f"sqlite:///{quote((workspace.folder / 'tune/optuna.db').url)}"
    study = optuna.create_study(
        storage=storage, study_name=name, direction="maximize", load_if_exists=True
    )
    # A resumed search must not draw the same values again.
    seed = (settings.train.seed + len(study.trials)) % 2**32
    study.sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=6)
    while (done := len(study.get_trials(states=[TrialState.COMPLETE]))) < settings.tune.trials:
        if done and time.monotonic() > deadline:
            log.warning("tune: tune.minutes have passed. Run the command again to go on.")
            break
        trial = study.ask(SPACE if done else {})
        try:
            tables = figures(period.score(settings, trial.params))
            value = _geometric_mean([table.ratio for table in tables.values()])
        except TrainingError:
            if not done:
                raise
            # Its loss was not finite, which the search should avoid.
            tables = {}
            value = 0.0
        run = registry.open_run(f"trial {done + 1}", dict(flatten(trial.params)))
        registry.log(run, {"objective": value, **{k: asdict(v) for k, v in tables.items()}})
        registry.close_run(run)
        study.tell(trial, value)
        log.info(
            "tune: trial %d of %d: %.3f of the baseline", done + 1, settings.tune.trials, value
        )
    return study


def _gain(
    tuned: list[NightScores], present: list[NightScores]
) -> tuple[dict[str, Comparison], float, float]:
    """Each table's comparison, the geometric mean of their ratios, and a margin for that mean.

    The margin is the mean of the tables' margins, which holds however their errors are related.
    """
    tables = {
        name: compare(*(np.concatenate([n[name].model for n in s]) for s in (tuned, present)))
        for name in GATED
    }
    margins = [table.margin for table in tables.values() if table.margin is not None]
    gain = _geometric_mean([table.ratio for table in tables.values()])
    return tables, gain, float(np.mean(margins))


def _geometric_mean(ratios: list[float | None]) -> float:
    known = [ratio for ratio in ratios if ratio is not None]
    if not known:
        raise UserError("Too few users came back after these nights to score a list. Add data.")
    return float(np.prod(known) ** (1 / len(known)))


def _changed(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    for key, value in changes.items():
        section, name = key.split(".")
        changed = getattr(settings, section).model_copy(update={name: value})
        settings = settings.model_copy(update={section: changed})
    return settings


def _as_toml(settings: Settings, verdict: str) -> str:
    """Every setting that differs from its default. JSON's plain values are valid TOML too."""
    lines = [f"# {verdict}", "# Secrets are left out: tracking.uri, notify.urls and spark.options."]
    for key, value in flatten(settings.model_dump(mode="json", exclude_defaults=True)):
        if not key.startswith(_NOT_WRITTEN):
            lines.append(f"{key} = {json.dumps(value, ensure_ascii=False)}")
    return "\n".join(lines) + "\n"
