"""The gate's decision and its figures in words: whose they are, and why any is missing."""

from collections.abc import Mapping, Sequence

from pipelines.config.tables import GATED
from pipelines.policy.decision import Decision
from pipelines.scoring.lists import FALLBACK
from pipelines.store.comparison import FEWEST_CASES, Comparison
from pipelines.store.formats import iso
from pipelines.store.lineage import Lineage
from pipelines.store.summaries import Figure

SINGLE_CHECKINS = "single check-ins"
_NOT_RECORDED = "An earlier release trained it, and did not record why."
_OUTCOMES = {
    "promoted": "passed the gate and is the champion",
    "rejected": "was rejected",
    "rolled back": "stays rolled back",
    "late": "passed, but a later night has come first",
}


def reason(decision: Decision) -> str:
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
