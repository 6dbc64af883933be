"""The train stage."""

import json
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime, timedelta

from models.data.histories import DAY
from models.data.queries import Task
from models.data.shards import Shards
from models.evaluation.protocols import measure
from models.recommenders.heuristics import Heuristic
from models.settings import BASELINES, HEURISTICS
from models.training.devices import pick_device, unusable_gpu
from models.training.loop import WarmStart, best_epoch
from pipelines.config.settings import Settings
from pipelines.errors import ServiceError, UserError
from pipelines.stages.train.fitting import Fitted, Plan, times_since, warm_start
from pipelines.stages.train.measuring import scores_are_finite, table_figures
from pipelines.stages.warm_start import (
    LINEAGE,
    optional_inputs,
    settings_digest,
    why_full,
    withdrawn_digest,
)
from pipelines.store.digests import Record, digest, settings_record
from pipelines.store.layout import Run
from pipelines.store.prepared import read_shards
from pipelines.store.registry import Registry, Version
from pipelines.store.summaries import PrepareSummary, Summary, TrainSummary

WARM_CHECK_USERS = 2000  # on whom the model of a warm start is checked


def train(settings: Settings, run: Run) -> TrainSummary:
    """Fit, evaluate and register a model, or reuse one with the same data and settings.

    Raises:
        UserError: If the model is one that is only for experiments.
        TrainingError: If the model cannot be trained on this data.
    """
    if settings.model.leak or settings.model.name in BASELINES:
        what = "model.leak shows a model its target" if settings.model.leak else settings.model.name
        raise UserError(
            f"{what}: it is for `nextpoi evaluate` and `nextpoi study`, never published."
        )
    device = pick_device(settings.train.device, settings.train.processes)
    prepared = run.summary_of(PrepareSummary)
    model, training = (
        settings_record("model", settings.model),
        settings_record("train", settings.train),
    )
    optional = filter(None, (prepared.friends_digest, prepared.text_digest, prepared.erasures))
    fingerprint = digest(prepared.fingerprint, model, training, *optional)
    registry = Registry(settings, run.store)
    logged = settings.model_dump(include={"prepare", "model", "train", "promote", "recommend"})
    data = {
        "fingerprint": prepared.fingerprint,
        "as_of": prepared.as_of,
        "checkins": prepared.checkins,
        "users": prepared.users,
        "pois": prepared.pois,
    }
    mlflow_run = registry.open_run(run.id, {**logged, "data": data})
    try:
        if version := registry.trained_on(fingerprint):
            trained, figures = False, json.loads(version.tags["figures"])
            warnings = ["The check-ins and the settings are unchanged, so nothing was trained."]
        else:
            version, figures = _train(settings, run, registry, mlflow_run, fingerprint)
            fault = settings.train.device == "auto" and unusable_gpu()
            trained, warnings = True, [f"The model was trained on the CPU. {fault}"] * bool(fault)
    except Exception:
        with suppress(ServiceError):
            registry.close_run(mlflow_run, "FAILED")
        raise
    registry.close_run(mlflow_run)
    return TrainSummary(
        model=settings.model.name,
        mlflow_run=mlflow_run,
        registered_as=registry.name,
        mlflow_page=registry.page_of(mlflow_run),
        version=version.number,
        trained=trained,
        test=figures["test"],
        rules=figures["rules"],
        best_epoch=figures["best_epoch"],
        update_seconds=figures["update_seconds"],
        continued_from=figures["continued_from"],
        curve=figures.get("curve", []),
        full_because=figures.get("full_because"),
        device=str(device) if trained else None,
        holdout=version.tags.get("holdout"),
        tables=json.loads(version.tags.get("tables", "{}")),
        final_tables=json.loads(version.tags.get("final_tables", "{}")),
        is_finite=version.tags.get("finite") != "no",
        lineage={key: version.tags[key] for key in LINEAGE if key in version.tags},
        warnings=registry.warnings + warnings,
    )


def _train(
    settings: Settings, run: Run, registry: Registry, mlflow_run: str, fingerprint: str
) -> tuple[Version, Summary]:
    """Fit and register a new version. Return it with its metrics and its learning curve."""
    prepared, shards = run.summary_of(PrepareSummary), read_shards(run.prepared)
    champion, task = registry.champion(), Task(night=int(run.as_of.timestamp()) % DAY)
    warm, full_because = _warm_start(settings, run, registry, champion, shards)
    parent = champion if warm else None
    task_record = Record("Task", {"query_time": task.query_time, "night": task.night})
    # A first fit that has seen the held-out days must never be resumed, so they are in the name.
    first_fit = parent.number if parent else prepared.holdout
    checkpoints = run.store.checkpoints / digest(fingerprint, task_record, first_fit)
    holdout = run.holdout if prepared.holdout else None
    plan = Plan(settings.model, settings.train, task, checkpoints, warm, holdout)
    if settings.train.processes > 1:
        plan.fit_in_processes(run.prepared)
    fitted = plan.fit(shards)

    cases = fitted.cases
    figures: Summary = {
        "test": measure(fitted.measured, cases),
        "rules": {name: measure(Heuristic(name), cases) for name in HEURISTICS},
        "best_epoch": best_epoch(fitted.curve),
        "update_seconds": round(fitted.seconds, 1),
        "continued_from": parent and parent.number,
    }
    curve = [asdict(epoch) for epoch in fitted.curve]
    for step, epoch in enumerate(curve, 1):
        registry.log(mlflow_run, epoch, step)
    registry.log(mlflow_run, figures)
    tags = {
        "fingerprint": fingerprint,
        "settings": settings_digest(settings),
        "inputs": optional_inputs(settings),
        "model": settings.model.name,
        "as_of": prepared.as_of,
        "opted_out": prepared.opted_out_digest,
        "erasures": str(prepared.erasures),
        "withdrawn": withdrawn_digest(run.store),
        # A warm start is tested on other cases, so it keeps the MRR of the last full training.
        "mrr": parent.tags["mrr"] if parent else repr(figures["test"]["mrr"]),
        "full_as_of": parent.tags["full_as_of"] if parent else prepared.as_of,
        "figures": json.dumps(figures),
        "finite": "yes" if scores_are_finite(fitted.final, cases) else "no",
        **_gate_tags(settings, run, fitted, parent),
    }
    if not parent:
        registry.log(mlflow_run, {"gate": json.loads(tags.get("tables", "{}"))})
    version = registry.register(mlflow_run, fitted.final, tags)
    checkpoints.delete()
    return version, {**figures, "curve": curve, "full_because": full_because}


def _gate_tags(
    settings: Settings, run: Run, fitted: Fitted, parent: Version | None
) -> dict[str, str]:
    """The tags `holdout`, `tables` and `final_tables`, which `TrainSummary` describes.

    The parent of a warm start has seen the held-out days, so its own figures are carried on.
    """
    if parent:
        tags: dict[str, str] = {
            key: parent.tags[key] for key in ("holdout", "tables") if key in parent.tags
        }
        oldest = datetime.fromisoformat(run.summary_of(PrepareSummary).oldest)
        cutoff = run.as_of - timedelta(days=settings.train.holdout_days)
        if tags and oldest < cutoff < run.as_of:
            (final,) = table_figures([fitted.final], run.prepared, cutoff, WARM_CHECK_USERS)
            tags["final_tables"] = json.dumps(final)
        return tags
    if not (holdout := run.summary_of(PrepareSummary).holdout):
        return {}
    cutoff = datetime.fromisoformat(holdout)
    measured, final = table_figures([fitted.measured, fitted.final], run.holdout, cutoff)
    return {"holdout": holdout, "tables": json.dumps(measured), "final_tables": json.dumps(final)}


def _warm_start(
    settings: Settings, run: Run, registry: Registry, champion: Version | None, shards: Shards
) -> tuple[WarmStart | None, str | None]:
    """A warm start from the champion, or else the reason why a full training is needed."""
    since = int((champion or run).as_of.timestamp())
    tags, new = (champion.tags, len(times_since(shards, since))) if champion else ({}, 0)
    reason = why_full(settings, run.store, run.summary_of(PrepareSummary), tags, new)
    return warm_start(registry.load(champion), since) if champion and not reason else None, reason
