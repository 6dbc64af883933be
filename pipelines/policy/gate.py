"""The gate's rules: whether a candidate may serve at all, and which tables it may serve.

They decide on the figures in its record, which are from cases that it was not trained on. Unless
a rule says otherwise, it acts only on a difference that is larger than its 95% margin, so that
noise does not move it.
"""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from math import hypot

from pipelines.config.settings import PromoteSettings
from pipelines.config.tables import SPECS
from pipelines.store.comparison import FEWEST_CASES, Comparison
from pipelines.store.lineage import Lineage

FINAL_TOLERANCE = 0.1  # how far the final model may lie below the measured one, as a share
# Guessing among millions of places has a loss under 30. A network far above that is noise, which
# the trees and counting that are blended with it can hide from a few dozen cases.
DIVERGED_LOSS = 100
# The champion's own figures are from other cases than a candidate's. They count only for this
# long, so that data which has become harder cannot keep every successor out.
RECORD_COUNTS_FOR = timedelta(days=7)


def faults_of(limits: PromoteSettings, candidate: Lineage, champion: Lineage | None) -> list[str]:
    """The reasons why a candidate may not be promoted. The list is empty if it passes.

    Args:
        champion: The champion, if it may serve tonight.
    """
    if not candidate.measurement.is_finite:
        return ["its weights or scores are not finite"]
    if (loss := candidate.measurement.loss) > DIVERGED_LOSS:
        return [f"its training diverged to a loss of {loss:.3g}, so lower train.learning_rate"]
    if not candidate.measurement.is_own:
        # It keeps the verdict of its release, and is measured as the next candidate's champion.
        has_passed = candidate.standing.verdict == "passed"
        return [] if has_passed else ["an earlier release trained it without measuring it"]
    if not candidate.measurement.next.can_judge and candidate.fit.cases < FEWEST_CASES:
        return [
            f"it could be measured on only {candidate.fit.cases} check-ins, and {FEWEST_CASES} "
            "are needed"
        ]
    return [
        *_below_baseline(limits, candidate),
        *_below_champion(limits, candidate, champion),
        *_below_first_fit(candidate),
    ]


def tables_behind(
    limits: PromoteSettings, tables: Mapping[str, Comparison], so_far: Sequence[str]
) -> tuple[str, ...]:
    """The tables that the baseline must serve in place of a model with these figures.

    A table goes to the baseline when the model is clearly behind. It comes back only when the
    model is above that limit by half a margin. In between it stays as it is `so_far`, so it does
    not flip from night to night.
    """
    limit = 1 - limits.rule_tolerance
    behind = []
    for name in dict.fromkeys([*tables, *so_far]):
        table = tables.get(name, Comparison())
        if table.is_clearly_below(limit) or (name in so_far and not table.is_likely_above(limit)):
            behind.append(name)
    return tuple(behind)


def _below_baseline(limits: PromoteSettings, candidate: Lineage) -> list[str]:
    measurement = candidate.measurement
    fit = candidate.fit
    limit = 1 - limits.rule_tolerance
    if not measurement.next.can_judge:
        if fit.mrr >= fit.counting_mrr * limit:
            return []
        return [
            f"its MRR {fit.mrr:.3f} is under the counting rule's {fit.counting_mrr:.3f} by more "
            "than promote.rule_tolerance"
        ]
    # The move ranker is trained apart, so its lead says nothing for the rest of the model.
    is_ahead = any(
        table.is_clearly_above(1)
        for name, table in measurement.tables.items()
        if SPECS[name].needs != "moves"
    )
    if measurement.next.is_clearly_below(limit) and not is_ahead:
        return [
            f"its `next` has {measurement.next} of the baseline, which is under it by more than "
            "promote.rule_tolerance"
        ]
    return []


def _below_champion(
    limits: PromoteSettings, candidate: Lineage, champion: Lineage | None
) -> list[str]:
    paired = candidate.measurement.champion
    limit = 1 - limits.champion_tolerance
    if paired and candidate.is_warm:
        # A sound warm start has nearly its parent's lists, and rejecting one costs little. So its
        # `next` gets no benefit of the doubt, and every table counts.
        worse = {
            name: table
            for name, table in paired.over_champion.items()
            if (table.is_below(limit) if name == "next" else table.is_clearly_below(limit))
        }
        return [_below_version(name, table, paired.version) for name, table in worse.items()]
    if champion is None:
        return []
    if paired and paired.version == champion.version and paired.over_champion["next"].can_judge:
        table = paired.over_champion["next"]
        is_worse = table.is_clearly_below(limit)
        return [_below_version("next", table, paired.version)] if is_worse else []
    if candidate.as_of - champion.as_of < RECORD_COUNTS_FOR:
        return _below_record(limits, candidate, champion)
    return []


def _below_version(name: str, table: Comparison, version: str) -> str:
    return (
        f"its `{name}` has {table} of version {version}'s on the same cases, which is under it by "
        "more than promote.champion_tolerance"
    )


def _below_record(limits: PromoteSettings, candidate: Lineage, champion: Lineage) -> list[str]:
    """The rule for a champion that could not be measured on the candidate's cases."""
    ours = candidate.measurement
    theirs = champion.measurement
    if _is_clearly_worse(ours.next, theirs.next, limits.champion_tolerance):
        return [
            f"its `next` has {ours.next} of the baseline, which is under the champion's "
            f"{theirs.next} by more than promote.champion_tolerance"
        ]
    # Two MRRs are comparable only if both are from the per-user split.
    is_comparable = not (ours.tables or theirs.tables)
    if is_comparable and candidate.fit.mrr < champion.full_mrr * (1 - limits.champion_tolerance):
        return [
            f"its MRR {candidate.fit.mrr:.3f} is under the champion's recorded "
            f"{champion.full_mrr:.3f} by more than promote.champion_tolerance"
        ]
    return []


def _below_first_fit(candidate: Lineage) -> list[str]:
    """The final fit has learnt from the cases, so it should do at least as well on them."""
    measurement = candidate.measurement
    faults = [
        f"after its final fit, `{name}` has {final} of the baseline, against "
        f"{measurement.tables[name]} when it was measured"
        for name, final in measurement.final_tables.items()
        if name in measurement.tables
        and _is_clearly_worse(final, measurement.tables[name], FINAL_TOLERANCE)
    ]
    if measurement.final_mrr is not None and measurement.final_mrr < candidate.fit.mrr * (
        1 - FINAL_TOLERANCE
    ):
        faults.append(
            f"after its final fit, its MRR is {measurement.final_mrr:.3f}, against "
            f"{candidate.fit.mrr:.3f} when it was measured"
        )
    return faults


def _is_clearly_worse(table: Comparison, other: Comparison, tolerance: float) -> bool:
    """Whether one ratio is below another by more than the tolerance and both their margins."""
    if not (table.can_judge and other.can_judge):
        return False
    assert table.ratio is not None and table.margin is not None
    assert other.ratio is not None and other.margin is not None
    return table.ratio + hypot(table.margin, other.margin) < other.ratio * (1 - tolerance)
