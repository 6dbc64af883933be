"""The gate's rules: whether a model may serve at all, and which tables it may serve.

They decide on the ratio of each table's metric to its baseline's on the held-out days. A rule acts
only on a difference that is larger than its 95% margin, so that noise does not move it.
"""

import json
from math import hypot

from pipelines.config.settings import PromoteSettings
from pipelines.store.registry import Version
from pipelines.store.scorecard import can_judge
from pipelines.store.summaries import Summary, TrainSummary

FINAL_TOLERANCE = 0.1  # how far the final model may lie below the measured one, as a share


def gate(limits: PromoteSettings, trained: TrainSummary, champion: Version | None) -> list[str]:
    """The reasons why a model may not be promoted. The list is empty if it passes."""
    faults = [] if trained.is_finite else ["its weights or scores are not finite"]
    tables, record = trained.tables, _record(champion)
    for name, final in trained.final_tables.items():
        if name in tables and _is_clearly_below(final, tables[name], FINAL_TOLERANCE):
            faults.append(
                f"after its final fit, `{name}` has {ratio_text(final)} of the baseline, against "
                f"{ratio_text(tables[name])} when it was measured"
            )
    if not (tables and can_judge(tables["next"])):
        # The champion's MRR is from the per-user split only if it had no hold-out either.
        is_comparable = not (trained.continued_from or tables or record)
        return faults + _mrr_faults(limits, trained, champion if is_comparable else None)

    is_ahead = any(can_judge(t) and t["ratio"] - t["margin"] > 1 for t in tables.values())
    if _is_behind(tables["next"], limits) and not is_ahead:
        faults.append(
            f"its `next` has {ratio_text(tables['next'])} of the baseline, which is under it by "
            "more than promote.rule_tolerance"
        )
    if record and _is_clearly_below(tables["next"], record["next"], limits.champion_tolerance):
        faults.append(
            f"its `next` has {ratio_text(tables['next'])} of the baseline, which is under the "
            f"champion's {ratio_text(record['next'])} by more than promote.champion_tolerance"
        )
    return faults


def baseline_tables(limits: PromoteSettings, tables: Summary, so_far: list[str]) -> list[str]:
    """The tables that the baseline must serve in place of a model with these figures.

    A table goes to the baseline when the model is clearly behind. It comes back only when the
    model is above that limit by half a margin. In between it stays as it is `so_far`, so it does
    not flip from night to night.
    """

    def is_back(table: Summary) -> bool:
        return (
            can_judge(table) and table["ratio"] - table["margin"] / 2 >= 1 - limits.rule_tolerance
        )

    return [
        name
        for name, table in tables.items()
        if _is_behind(table, limits) or (name in so_far and not is_back(table))
    ]


def ratio_text(table: Summary) -> str:
    """A table's ratio with its margin, such as `1.06 ± 0.03`."""
    return f"{table['ratio']:.2f} ± {table['margin']:.2f}"


def _is_behind(table: Summary, limits: PromoteSettings) -> bool:
    return can_judge(table) and table["ratio"] + table["margin"] < 1 - limits.rule_tolerance


def _is_clearly_below(table: Summary, reference: Summary, tolerance: float) -> bool:
    if not (can_judge(table) and can_judge(reference)):
        return False
    margin = hypot(table["margin"], reference["margin"])
    return table["ratio"] + margin < reference["ratio"] * (1 - tolerance)


def _record(champion: Version | None) -> Summary:
    """The champion's figures on its own held-out days. It is empty if it had none."""
    return json.loads(champion.tags.get("tables", "{}")) if champion else {}


def _mrr_faults(
    limits: PromoteSettings, trained: TrainSummary, champion: Version | None
) -> list[str]:
    """The rule for a model whose own `next` was not judged: its MRR on single test check-ins."""
    mrr, faults = trained.test["mrr"], []
    references = [("the counting rule's", trained.rules["counting"]["mrr"], "rule_tolerance")]
    if champion:
        references.append(
            ("the champion's recorded", float(champion.tags["mrr"]), "champion_tolerance")
        )
    for whose, reference, setting in references:
        if not mrr >= reference * (1 - getattr(limits, setting)):
            faults.append(
                f"its MRR {mrr:.3f} is under {whose} {reference:.3f} by more than promote.{setting}"
            )
    return faults
