"""The promote stage: the gate, and the choice of what serves tonight."""

import json
from datetime import datetime

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.scoring.evaluation import figures
from pipelines.scoring.lists import FALLBACK
from pipelines.stages.promote.gate import baseline_tables, gate
from pipelines.store.layout import Run
from pipelines.store.manifests import read_latest
from pipelines.store.registry import Registry, Version
from pipelines.store.scorecard import can_judge
from pipelines.store.summaries import PrepareSummary, PromoteSummary, ServingModel, TrainSummary


def promote(settings: Settings, run: Run) -> PromoteSummary:
    """Give the new version the champion alias if it passes the gate, and choose what serves.

    If it does not pass, the current champion serves, or else the fallback heuristic. A table on
    which the serving model is behind its baseline is served by the baseline.

    Raises:
        UserError: If the new version is no longer in MLflow.
    """
    prepared, trained = run.summary_of(PrepareSummary), run.summary_of(TrainSummary)
    registry = Registry(settings, run.store)
    candidate, champion = registry.version(trained.version), registry.champion()
    if candidate is None:
        raise UserError(f"Version {trained.version} is gone from MLflow. Run train again.")
    if prepared.erasures:  # The candidate is clean, so those that knew a forgotten user can go.
        if champion and champion.erasures < prepared.erasures:
            registry.set_champion(champion := None)
        for version in registry.versions():
            if version.erasures < prepared.erasures:
                registry.delete(version)
    usable = champion if champion and champion.may_serve(prepared) else None
    faults = gate(settings.promote, trained, usable)
    # What was decided for a model with other settings says nothing about this one.
    is_alike = champion and champion.tags["settings"] == candidate.tags["settings"]
    so_far = _baseline_tables_of(champion if is_alike else None)
    behind = baseline_tables(settings.promote, trained.tables, so_far)
    registry.tag(candidate, "baseline_tables", json.dumps(behind))

    if faults:
        decision, serving, why = "rejected", usable, f"was rejected: {' and '.join(faults)}"
    elif candidate.tags.get("rolled_back") == "yes":
        # A night with nothing new must not undo a rollback.
        decision, serving, why = "rolled back", usable, "stays rolled back"
    elif (champion and champion.as_of > run.as_of) or _is_overtaken(run):
        decision, serving, why = "late", candidate, "passed, but a later night has come first"
    else:
        decision, serving, why = "promoted", candidate, "passed the gate and is the champion"
        registry.set_champion(candidate)
    registry.tag(candidate, "gate", "rejected" if faults else "passed")

    server = f"Version {serving.number}" if serving else f"The counting rule `{FALLBACK.name}`"
    reason = f"Version {candidate.number} {why}. {server} scores tonight's tables."
    if serving is not candidate:
        behind = _baseline_tables_of(serving)
    if behind:
        reason += f" It is behind the baseline on {_listed(behind)}, so the baseline serves there."
    return PromoteSummary(
        decision=decision,
        reason=reason,
        serving=ServingModel(
            name=serving.tags["model"] if serving else FALLBACK.name,
            version=serving.number if serving else "rule",
        ),
        gate=trained.tables or figures([]),
        gate_note=_note(trained),
        baseline_tables=behind,
        warnings=[] if serving is candidate and not behind else [reason],
    )


def _is_overtaken(run: Run) -> bool:
    """Whether a later night is published. Its model may be older than this run's."""
    latest = read_latest(run.store.published)
    return latest is not None and datetime.fromisoformat(latest["as_of"]) > run.as_of


def _baseline_tables_of(version: Version | None) -> list[str]:
    return json.loads(version.tags.get("baseline_tables", "[]")) if version else []


def _note(trained: TrainSummary) -> str:
    """Say which days the gate judged on, and what it could not judge."""
    if not trained.tables:
        return (
            "No days were held out for this model: the data is too little to judge the tables, "
            "train.holdout_days is 0, or an earlier release trained it. It was compared with the "
            "counting rule on single check-ins instead."
        )
    note = f"The gate held out the check-ins from {trained.holdout} on."
    if trained.continued_from:
        note += " These are the figures of the last full training, which this model goes on from."
    if few := [name for name, table in trained.tables.items() if not can_judge(table)]:
        note += f" They were too little to judge {_listed(few)}."
    return note


def _listed(tables: list[str]) -> str:
    return " and ".join(f"`{name}`" for name in tables)
