"""The promote stage: carrying out the gate's decision, and explaining it with its figures."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from pipelines.config.settings import Settings
from pipelines.config.tables import GATED
from pipelines.errors import UserError
from pipelines.evaluation.nights import figures
from pipelines.policy.decision import Decision, decide
from pipelines.policy.scorecard import falls_before
from pipelines.policy.versions import knew_a_forgotten_user
from pipelines.reading.side_files import read_exclusions
from pipelines.scoring.controls import latest_policy
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.visibility import POLICY_FILE, Visibility
from pipelines.store.comparison import FEWEST_CASES, Comparison
from pipelines.store.formats import iso
from pipelines.store.layout import Run
from pipelines.store.lineage import Lineage, Situation
from pipelines.store.manifests import read_latest
from pipelines.store.registry import Registry
from pipelines.store.summaries import NO_VERSION, Figure, PromoteSummary, ServingModel, TrainSummary

SINGLE_CHECKINS = "single check-ins"
_NOT_RECORDED = "An earlier release trained it, and did not record why."
_OUTCOMES = {
    "promoted": "passed the gate and is the champion",
    "rejected": "was rejected",
    "rolled back": "stays rolled back",
    "late": "passed, but a later night has come first",
}


def promote(settings: Settings, run: Run) -> PromoteSummary:
    """Give the new version the champion alias if it passes the gate, and choose what serves.

    If it does not pass, the current champion serves if it may, or else the fallback heuristic. A
    table on which the serving model is behind its baseline is served by the baseline.

    Raises:
        UserError: If the new version is no longer in MLflow, or a list's file cannot be read.
    """
    trained = run.summary_of(TrainSummary)
    now = Situation.of(run)
    registry = Registry(settings, run.store)
    if (candidate := registry.version(trained.version)) is None:
        raise UserError(f"Version {trained.version} is gone from MLflow. Run train again.")
    if now.erasures:
        _delete_those_who_knew_the_forgotten(registry, now)
    champion = registry.champion()
    decision = decide(
        settings.promote,
        candidate.lineage,
        champion.lineage if champion else None,
        now,
        falls_before(run.store, now.as_of, settings.promote.rule_tolerance),
        _is_overtaken(run),
    )
    _carry_out(decision, registry, latest_policy(settings, run.store, read_exclusions(settings)))

    serving = decision.serving
    reason = in_words(decision)
    is_usual = decision.outcome in ("promoted", "late") and not decision.baseline_tables
    return PromoteSummary(
        decision=decision.outcome,
        reason=reason,
        serving=ServingModel(
            name=serving.recipe.model if serving else FALLBACK.name,
            version=serving.version if serving else NO_VERSION,
        ),
        gate=trained.tables or figures([]),
        gate_note=gate_note(decision.candidate),
        figures=gate_figures(decision.candidate),
        baseline_tables=decision.baseline_tables,
        warnings=[] if is_usual else [reason],
    )


def _delete_those_who_knew_the_forgotten(registry: Registry, now: Situation) -> None:
    champion = registry.champion()
    if champion and knew_a_forgotten_user(champion.lineage, now):
        registry.set_champion(None)
    for version in registry.versions():
        if knew_a_forgotten_user(version.lineage, now):
            registry.delete(version)


def _carry_out(decision: Decision, registry: Registry, policy: Visibility) -> None:
    """The alias moves last, so that it never names a version without a verdict or a policy."""
    for lineage in filter(None, [decision.candidate, decision.serving]):
        registry.set_standing(lineage.version, lineage.standing)
    if decision.serving and (serving := registry.version(decision.serving.version)):
        registry.put_beside_weights(serving, POLICY_FILE, policy.model_dump_json())
    champion = decision.champion
    registry.set_champion(registry.version(champion.version) if champion else None)


def _is_overtaken(run: Run) -> bool:
    """Whether a later night is published. Its model may be older than this run's."""
    latest = read_latest(run.store.published)
    return latest is not None and datetime.fromisoformat(latest["as_of"]) > run.as_of


def in_words(decision: Decision) -> str:
    """What became of the candidate, and what serves which table."""
    candidate = decision.candidate
    serving = decision.serving
    if decision.faults:
        detail = f": {' and '.join(decision.faults)}"
    else:
        detail = f", {_evidence(candidate)}" if decision.outcome == "promoted" else ""
    sentences = [f"Version {candidate.version} {_OUTCOMES[decision.outcome]}{detail}."]
    if serving is None:
        sentences += filter(None, [decision.champion_fault])
        sentences.append(f"The counting rule `{FALLBACK.name}` scores tonight's tables.")
        return " ".join(sentences)
    sentences.append(f"Version {serving.version} scores tonight's tables.")
    if behind := serving.standing.baseline_tables:
        sentences.append(
            f"It is behind the baseline on {_listed(behind)}, so the baseline serves there."
        )
    if fallen := decision.fallen_tables:
        sentences.append(
            f"The published {_listed(fallen)} stayed below the baseline, so the baseline serves "
            "there until a later full training."
        )
    return " ".join(sentences)


def gate_note(candidate: Lineage) -> str:
    """Which model the gate's figures describe, on which check-ins, and what it could not judge."""
    measurement = candidate.measurement
    fit = candidate.fit
    if measurement.held_out_since:
        sentences = [
            f"The gate held out the check-ins from {iso(measurement.held_out_since)} on.",
            f"The figures describe {candidate.measured_model}.",
        ]
        for name, table in measurement.tables.items():
            if table.why_not_judged:
                sentences.append(f"`{name}` could not be judged. {table.why_not_judged}")
    else:
        sentences = [f"No days were held out. {measurement.no_holdout_because or _NOT_RECORDED}"]
    if not measurement.next.can_judge:
        sentences.append(
            f"On {fit.cases:,} single check-ins that it was not trained on, "
            f"{candidate.measured_model} has an MRR of {fit.mrr:.3f}, and the counting rule "
            f"{fit.counting_mrr:.3f}."
        )
    return " ".join(sentences)


def gate_figures(candidate: Lineage) -> list[Figure]:
    """Every comparison that the gate asks for, with the reason for each that it did not get."""
    measurement = candidate.measurement
    measured = candidate.measured_model
    if measurement.held_out_since:
        figures = _figures(measurement.tables, measured, "the baseline")
    else:
        figures = _missing(
            measured, "the baseline", measurement.no_holdout_because or _NOT_RECORDED
        )
    if not measurement.next.can_judge:
        figures.append(_single_checkins(candidate))
    if paired := measurement.champion:
        champion = f"version {paired.version}"
        figures += _figures(paired.over_champion, measured, champion)
        figures += _figures(paired.champion_over_baseline, champion, "the baseline")
    else:
        figures += _missing(
            measured, "the champion", measurement.no_champion_because or _NOT_RECORDED
        )
    return figures


def _evidence(candidate: Lineage) -> str:
    measurement = candidate.measurement
    fit = candidate.fit
    if not measurement.is_own:
        return "on the verdict of an earlier release"
    if measurement.next.can_judge:
        is_clear = measurement.next.is_clearly_above(1) or measurement.next.is_clearly_below(1)
        doubt = "" if is_clear else ", which is too close to tell them apart"
        return f"with {measurement.next} of the baseline on `next`{doubt}"
    return f"with an MRR of {fit.mrr:.3f} against the counting rule's {fit.counting_mrr:.3f}"


def _figures(tables: Mapping[str, Comparison], describes: str, against: str) -> list[Figure]:
    return [
        Figure(
            table=name,
            describes=describes,
            against=against,
            cases=table.cases,
            ratio=table.ratio if table.can_judge else None,
            margin=table.margin if table.can_judge else None,
            missing_because=table.why_not_judged,
        )
        for name, table in tables.items()
    ]


def _missing(describes: str, against: str, because: str) -> list[Figure]:
    return [
        Figure(table=name, describes=describes, against=against, missing_because=because)
        for name in GATED
    ]


def _single_checkins(candidate: Lineage) -> Figure:
    fit = candidate.fit
    has_ratio = fit.cases >= FEWEST_CASES and fit.counting_mrr > 0
    ratio = round(fit.mrr / fit.counting_mrr, 6) if has_ratio else None
    return Figure(
        table=SINGLE_CHECKINS,
        describes=candidate.measured_model,
        against="the counting rule",
        cases=fit.cases,
        ratio=ratio,
        missing_because=Comparison(cases=fit.cases, ratio=ratio).why_not_judged,
    )


def _listed(tables: Sequence[str]) -> str:
    return " and ".join(f"`{name}`" for name in tables)
