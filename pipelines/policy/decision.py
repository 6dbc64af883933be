"""Which version serves tonight, on which tables, and which is the champion afterwards."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from pipelines.config.settings import PromoteSettings
from pipelines.policy.gate import faults_of, tables_behind
from pipelines.policy.scorecard import Fall
from pipelines.policy.versions import fallen_tables, why_not_candidate, why_not_serve
from pipelines.store.lineage import Lineage, Situation

Outcome = Literal["promoted", "rejected", "rolled back", "late"]


@dataclass(frozen=True, kw_only=True)
class Decision:
    """What the promote stage is to do. Each record has its standing as it is to be stored.

    Attributes:
        faults: Why the candidate was rejected.
        serving: The version that scores tonight's tables, or None for the baseline.
        champion: The version that is to have the alias, if any is.
        champion_fault: Why the champion so far may not serve, if there is one that may not.
        fallen_tables: The tables that a lasting fall keeps from the serving version.
    """

    outcome: Outcome
    faults: list[str]
    candidate: Lineage
    serving: Lineage | None
    champion: Lineage | None
    champion_fault: str | None
    fallen_tables: list[str]

    @property
    def baseline_tables(self) -> list[str]:
        """The tables that the baseline serves in place of the serving version."""
        behind = self.serving.standing.baseline_tables if self.serving else ()
        return list(dict.fromkeys([*behind, *self.fallen_tables]))


def decide(
    limits: PromoteSettings,
    candidate: Lineage,
    champion: Lineage | None,
    now: Situation,
    falls: Sequence[Fall] = (),
    is_overtaken: bool = False,
) -> Decision:
    """Put a candidate before the gate, and choose what serves.

    Args:
        is_overtaken: Whether a later night is published already.
    """
    champion_fault = why_not_serve(champion, now) if champion else None
    usable = None if champion_fault else champion
    if taint := why_not_candidate(candidate, now):
        faults = [taint.rstrip(".")]
    else:
        faults = faults_of(limits, candidate, usable)
    judged = _with_verdict(limits, candidate, champion, has_passed=not faults)
    is_late = is_overtaken or (champion is not None and champion.as_of > now.as_of)
    is_champion = champion is not None and champion.version == candidate.version

    outcome: Outcome
    if why_not_serve(judged, now) is None:
        outcome = "late" if is_late else "promoted"
        serving: Lineage | None = judged
    else:
        outcome = "rejected" if faults else "rolled back"
        serving = _measured_anew(limits, usable, candidate) if usable and not is_champion else None

    return Decision(
        outcome=outcome,
        faults=faults,
        candidate=judged,
        serving=serving,
        # A late run leaves the alias with the later night's version.
        champion=champion if is_late and not is_champion else serving,
        champion_fault=champion_fault,
        fallen_tables=fallen_tables(serving, falls) if serving else [],
    )


def _with_verdict(
    limits: PromoteSettings, candidate: Lineage, champion: Lineage | None, has_passed: bool
) -> Lineage:
    # What was decided for a model with other settings says nothing about this one.
    is_alike = champion and champion.recipe.settings == candidate.recipe.settings
    so_far = champion.standing.baseline_tables if champion and is_alike else ()
    standing = replace(
        candidate.standing,
        verdict="passed" if has_passed else "rejected",
        baseline_tables=tables_behind(limits, candidate.measurement.tables, so_far),
    )
    return replace(candidate, standing=standing)


def _measured_anew(limits: PromoteSettings, champion: Lineage, candidate: Lineage) -> Lineage:
    """The champion, with its tables decided on the figures that it got beside the candidate."""
    paired = candidate.measurement.champion
    if paired is None or paired.version != champion.version:
        return champion
    behind = tables_behind(limits, paired.champion_over_baseline, champion.standing.baseline_tables)
    return replace(champion, standing=replace(champion.standing, baseline_tables=behind))
