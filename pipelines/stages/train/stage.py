"""The train stage."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime
from functools import partial

import torch

from models.data.histories import DAY
from models.data.queries import Task
from models.data.shards import Shards
from models.evaluation.protocols import measure
from models.recommenders.heuristics import Heuristic
from models.settings import BASELINES, HEURISTICS
from models.training.devices import pick_device, torch_threads, unusable_gpu
from models.training.loop import Epoch, best_epoch
from pipelines.config.settings import Settings
from pipelines.config.tables import any_needs
from pipelines.errors import Outdated, ServiceError, UserError, explain
from pipelines.memory import release_freed_memory
from pipelines.spark.executors import sum_on_spark
from pipelines.stages.train.fitting import Fitted, Plan, warm_start
from pipelines.stages.train.measuring import Champion, check_of, filters_of
from pipelines.store.digests import Record, digest, settings_record
from pipelines.store.formats import iso
from pipelines.store.layout import Run
from pipelines.store.lineage.record import Fit, Lineage, Recipe
from pipelines.store.lineage.rule import why_not_candidate, why_not_continue, why_not_serve
from pipelines.store.lineage.sources import Situation, Sources
from pipelines.store.lineage.tags import IN_SUMMARY, to_tags
from pipelines.store.prepared import read_shards
from pipelines.store.registry import Registry
from pipelines.store.summaries import PrepareSummary, Summary, TrainingPlan, TrainSummary


def train(settings: Settings, run: Run) -> TrainSummary:
    """Fit, measure and register a model, or reuse one with the same data and settings.

    Raises:
        UserError: If the model is one that is only for experiments.
        TrainingError: If the model cannot be trained on this data.
        Outdated: If the plan of the prepare stage can no longer be carried out.
    """
    if settings.model.leak or settings.model.name in BASELINES:
        what = "model.leak shows a model its target" if settings.model.leak else settings.model.name
        raise UserError(
            f"{what}: it is for `nextpoi evaluate` and `nextpoi study`, never published."
        )
    device = pick_device(settings.train.device, settings.train.processes)
    prepared = run.summary_of(PrepareSummary)
    now = Situation.of(run)
    if (plan := prepared.plan) is None:
        raise Outdated("This run was prepared without a plan for its training.")
    registry = Registry(settings, run.store)
    mlflow_run = registry.open_run(run.id, _parameters(settings, prepared))
    warnings = list(registry.warnings)
    curve: list[Epoch] = []
    trained_checkins = 0
    try:
        alike = registry.all_trained_on(_fingerprint(settings, prepared))
        reused = next((v for v in alike if not why_not_candidate(v.lineage, now)), None)
        if reused:
            version = reused
            warnings.append("The check-ins and the settings are unchanged, so nothing was trained.")
        else:
            parent = _parent(settings, plan, now, registry)
            fits = _plan_of_fits(settings, run, plan, parent)
            shards = read_shards(run.prepared)
            summed = partial(sum_on_spark, settings) if settings.train.on_spark else Shards.summed
            data = fits.read(shards, summed)
            trained_checkins = fits.count_targets(data, prepared.checkins)
            release_freed_memory()
            if settings.train.processes > 1:
                fits.fit_in_processes(run.prepared, data)
            fitted = fits.fit(shards, data)
            del shards, data
            release_freed_memory()

            champion = parent or _champion(now, registry)
            lineage = _measured_record(settings, run, plan, fitted, parent, champion)
            curve = fitted.curve
            _log_figures(registry, mlflow_run, curve, lineage)
            version = registry.register(mlflow_run, fitted.final, to_tags(lineage))
            fits.checkpoints.delete()
            if settings.train.device == "auto" and (fault := unusable_gpu()):
                warnings.append(f"The model was trained on the CPU. {fault}")
    except Exception:
        with suppress(ServiceError):
            registry.close_run(mlflow_run, "FAILED")
        raise
    registry.close_run(mlflow_run)
    check = version.lineage.check
    return TrainSummary(
        model=settings.model.name,
        mlflow_run=mlflow_run,
        registered_as=registry.name,
        mlflow_page=registry.page_of(mlflow_run),
        version=version.number,
        trained=not reused,
        **asdict(version.lineage.fit),
        trained_checkins=trained_checkins,
        curve=[asdict(epoch) for epoch in curve],
        full_because=None if reused else plan.full_because,
        device=None if reused else str(device),
        holdout=iso(check.holdout) if check.holdout else None,
        tables={name: asdict(table) for name, table in check.tables.items()},
        final_tables={name: asdict(table) for name, table in check.final_tables.items()},
        describes=version.lineage.measured_model,
        is_finite=check.is_finite,
        lineage={key: version.tags[key] for key in IN_SUMMARY if key in version.tags},
        warnings=warnings,
    )


def _fingerprint(settings: Settings, prepared: PrepareSummary) -> str:
    """A digest of all that a model's weights, and its figures at the gate, depend on."""
    no_moves = not any_needs("moves", settings.recommend.tables) and "no move ranker"
    return digest(
        prepared.fingerprint,
        settings_record("model", settings.model),
        settings_record("train", settings.train),
        *filter(None, (prepared.friends_digest, prepared.text_digest, prepared.erasures)),
        *filter(None, (no_moves, filters_of(settings))),
    )


def _parameters(settings: Settings, prepared: PrepareSummary) -> Summary:
    """The parameters of the MLflow run."""
    data = {
        "fingerprint": prepared.fingerprint,
        "as_of": prepared.as_of,
        "checkins": prepared.checkins,
        "users": prepared.users,
        "pois": prepared.pois,
    }
    sections = {"prepare", "model", "train", "promote", "recommend"}
    return {**settings.model_dump(include=sections), "data": data}


def _measured_record(
    settings: Settings,
    run: Run,
    plan: TrainingPlan,
    fitted: Fitted,
    parent: Champion | None,
    champion: Champion | str,
) -> Lineage:
    """Measure the fits, and return the record of the version that they will be."""
    prepared = run.summary_of(PrepareSummary)
    # Each of these keeps only one core busy.
    with torch_threads(torch.get_num_threads() // 2), ThreadPoolExecutor(1) as thread:
        described = thread.submit(_single_checkin_figures, fitted, plan)
        check = check_of(settings, run, plan, fitted, champion)
    fit = described.result()
    return Lineage(
        fingerprint=_fingerprint(settings, prepared),
        as_of=prepared.cutoff,
        full_as_of=parent.lineage.full_as_of if parent else prepared.cutoff,
        full_mrr=parent.lineage.full_mrr if parent else fit.mrr,
        recipe=Recipe.of(settings),
        sources=Sources.of(prepared),
        fit=fit,
        check=check,
    )


def _log_figures(registry: Registry, mlflow_run: str, curve: list[Epoch], lineage: Lineage) -> None:
    for step, epoch in enumerate(curve, 1):
        registry.log(mlflow_run, asdict(epoch), step)
    registry.log(mlflow_run, {**asdict(lineage.fit), "gate": asdict(lineage.check)["tables"]})


def _parent(
    settings: Settings, plan: TrainingPlan, now: Situation, registry: Registry
) -> Champion | None:
    """The version that the plan goes on from, or None if it is for a full training."""
    if plan.parent is None:
        return None
    version = registry.version(plan.parent)
    if version is None or version.lineage.fingerprint != plan.parent_fingerprint:
        raise Outdated(f"Version {plan.parent}, which this run was to go on from, is gone.")
    if reason := why_not_continue(version.lineage, now, settings):
        raise Outdated(reason)
    return Champion(version.lineage, registry.load(version))


def _champion(now: Situation, registry: Registry) -> Champion | str:
    """The champion to measure a full training against, or the reason why there is none."""
    if (version := registry.champion()) is None:
        return "There was no champion."
    if reason := why_not_serve(version.lineage, now):
        return reason
    try:
        return Champion(version.lineage, registry.load(version))
    except Exception as error:  # A full training is the way to replace weights that are damaged.
        return f"Version {version.number} could not be loaded. {explain(error)}"


def _plan_of_fits(
    settings: Settings, run: Run, plan: TrainingPlan, parent: Champion | None
) -> Plan:
    task = Task(night=int(run.as_of.timestamp()) % DAY)
    # A fit that has seen the held-out days must never be resumed, so they are in the name.
    prepared = run.summary_of(PrepareSummary)
    name = digest(
        _fingerprint(settings, prepared),
        Record("Task", {"query_time": task.query_time, "night": task.night}),
        plan.holdout,
        *filter(None, [plan.parent, prepared.catalogue_digest]),
    )
    shared = settings.model, settings.train, task, run.store.checkpoints / name
    moves = any_needs("moves", settings.recommend.tables)
    if plan.holdout is None:
        return Plan(*shared, moves=moves)
    until = int(datetime.fromisoformat(plan.holdout).timestamp())
    if parent is None:
        return Plan(*shared, holdout=run.holdout, holdout_since=until, moves=moves)
    # On the night after a full training, all that is new is held out. It then repeats a day.
    since = min(int(parent.lineage.learnt_until.timestamp()), until - DAY)
    return Plan(*shared, warm=warm_start(parent.model, since), warm_until=until)


def _single_checkin_figures(fitted: Fitted, plan: TrainingPlan) -> Fit:
    return Fit(
        test=measure(fitted.measured, fitted.cases),
        rules={name: measure(Heuristic(name), fitted.cases) for name in HEURISTICS},
        best_epoch=best_epoch(fitted.curve),
        update_seconds=round(fitted.seconds, 1),
        continued_from=plan.parent,
    )
