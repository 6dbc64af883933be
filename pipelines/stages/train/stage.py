"""The train stage."""

from contextlib import suppress
from dataclasses import asdict, replace
from datetime import datetime
from functools import partial

from models.data.histories import DAY
from models.data.queries import Task
from models.data.shards import Shards
from models.evaluation import Cases, measure
from models.recommenders.heuristics import Heuristic
from models.recommenders.network import Network
from models.settings import HEURISTICS
from models.training.devices import pick_device, unusable_gpu
from models.training.loop import WarmStart, best_epoch
from models.training.state import Epoch
from pipelines.config.settings import Settings
from pipelines.config.tables import any_needs
from pipelines.errors import Outdated, ServiceError, UserError, explain
from pipelines.io.locations import Location
from pipelines.policy.versions import why_not_candidate, why_not_continue, why_not_serve
from pipelines.processes import release_freed_memory
from pipelines.spark.executors import sum_on_spark
from pipelines.stages.train.fitting import (
    Trained,
    Training,
    read_training_data,
    tested_from,
    train_full,
    train_paper_model,
    train_warm,
)
from pipelines.stages.train.measuring import Champion, HeldOut, filters_of, measure_fits
from pipelines.stages.train.torchrun import run_in_processes
from pipelines.store.formats import Record, digest, iso, settings_record
from pipelines.store.layout import Run
from pipelines.store.lineage import Fit, Lineage, Recipe, Situation, Sources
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
    if settings.model.leak or settings.model.family.is_for_experiments:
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
            champion = parent or _champion(now, registry)
            checkpoints = run.store.checkpoints / _name_of_checkpoints(settings, run, plan)
            trained, cases, held_out = _trained(settings, run, plan, champion, checkpoints)
            release_freed_memory()
            curve = trained.curve
            trained_checkins = trained.checkins
            fit = _single_checkin_figures(trained, cases, plan)
            lineage = Lineage(
                fingerprint=_fingerprint(settings, prepared),
                as_of=prepared.cutoff,
                full_as_of=parent.lineage.full_as_of if parent else prepared.cutoff,
                full_mrr=parent.lineage.full_mrr if parent else fit.mrr,
                recipe=Recipe.of(settings),
                sources=Sources.of(prepared),
                fit=fit,
                measurement=measure_fits(settings, plan, trained, cases, held_out, champion),
            )
            _log_figures(registry, mlflow_run, curve, lineage)
            version = registry.register(mlflow_run, trained.final, lineage)
            checkpoints.delete()
            if settings.train.device == "auto" and (fault := unusable_gpu()):
                warnings.append(f"The model was trained on the CPU. {fault}")
    except Exception:
        with suppress(ServiceError):
            registry.close_run(mlflow_run, "FAILED")
        raise
    registry.close_run(mlflow_run)
    measurement = version.lineage.measurement
    return TrainSummary(
        model=settings.model.name,
        mlflow_run=mlflow_run,
        registered_as=registry.name,
        mlflow_page=registry.page_of(mlflow_run),
        version=version.number,
        trained=not reused,
        test=version.lineage.fit.test,
        rules=version.lineage.fit.rules,
        continued_from=version.lineage.fit.continued_from,
        trained_checkins=trained_checkins,
        curve=[asdict(epoch) for epoch in curve],
        full_because=None if reused else plan.full_because,
        device=None if reused else str(device),
        holdout=iso(measurement.held_out_since) if measurement.held_out_since else None,
        tables=measurement.tables,
        describes=version.lineage.measured_model,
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


def _log_figures(registry: Registry, mlflow_run: str, curve: list[Epoch], lineage: Lineage) -> None:
    for step, epoch in enumerate(curve, 1):
        registry.log(mlflow_run, asdict(epoch), step)
    registry.log(mlflow_run, {**asdict(lineage.fit), "gate": asdict(lineage.measurement)["tables"]})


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


def _name_of_checkpoints(settings: Settings, run: Run, plan: TrainingPlan) -> str:
    """A fit that has seen the held-out days must never be resumed, so they are in the name."""
    prepared = run.summary_of(PrepareSummary)
    return digest(
        _fingerprint(settings, prepared),
        Record("Task", {"query_time": False, "night": int(run.as_of.timestamp()) % DAY}),
        plan.holdout,
        *filter(None, [plan.parent, prepared.catalogue_digest]),
    )


def _trained(
    settings: Settings,
    run: Run,
    plan: TrainingPlan,
    champion: Champion | str,
    checkpoints: Location,
) -> tuple[Trained, Cases, HeldOut]:
    """Choose the kind of training and run it. Of its data, only what measuring needs is kept."""
    is_ranked = settings.model.family.has_ranker
    until = int(datetime.fromisoformat(plan.holdout).timestamp()) if plan.holdout else None
    whole = read_shards(run.prepared)
    training: Training = train_full if is_ranked else train_paper_model
    folder = run.prepared
    split = whole
    learnt_until = (
        0 if isinstance(champion, str) else int(champion.lineage.learnt_until.timestamp())
    )
    if plan.parent:
        assert until and isinstance(champion, Champion) and isinstance(champion.model, Network)
        # On the night after a full training, all that is new is held out. It then repeats a day.
        training = partial(train_warm, WarmStart(champion.model, min(learnt_until, until - DAY)))
        split = whole.map(partial(tested_from, until))
    elif until:
        folder = run.holdout_tables
        split = read_shards(folder, whole.places)
    data = read_training_data(
        whole,
        split,
        until,
        Task.nightly(run.as_of.timestamp()),
        settings.train,
        is_sampled=is_ranked,
        with_final=training is train_full,
        with_moves=training is train_full and any_needs("moves", settings.recommend.tables),
        also_at=[learnt_until] if until and learnt_until > until else [],
        summed=partial(sum_on_spark, settings) if settings.train.on_spark else Shards.summed,
    )
    release_freed_memory()
    arguments = settings.model, settings.train, checkpoints
    if settings.train.processes > 1:
        # They leave checkpoints, from which this process goes on. The move ranker has none.
        theirs = replace(data, earlier=replace(data.earlier, movers=None))
        run_in_processes(partial(training, theirs, *arguments), settings.train)
    trained = training(data, *arguments)
    cases = data.test_cases(settings.train.test_cases)
    cases = replace(cases, place_stats=replace(cases.place_stats))  # without training's indexes
    return trained, cases, HeldOut(folder, split, data.statistics)


def _single_checkin_figures(trained: Trained, cases: Cases, plan: TrainingPlan) -> Fit:
    return Fit(
        test=measure(trained.measured, cases),
        rules={name: measure(Heuristic(name), cases) for name in HEURISTICS},
        best_epoch=best_epoch(trained.curve),
        update_seconds=round(sum(e.seconds for e in trained.curve + trained.final_curve), 1),
        continued_from=plan.parent,
    )
