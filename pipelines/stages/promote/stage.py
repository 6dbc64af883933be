"""The promote stage: the gate, and the choice of what serves tonight."""

from pipelines.config.settings import PromoteSettings, Settings
from pipelines.errors import UserError
from pipelines.scoring.lists import FALLBACK
from pipelines.store.layout import Run
from pipelines.store.registry import Registry, Version
from pipelines.store.summaries import PrepareSummary, PromoteSummary, ServingModel, TrainSummary


def promote(settings: Settings, run: Run) -> PromoteSummary:
    """Give the new version the champion alias if it passes the gate, and choose what serves.

    If it does not pass, the current champion serves, or else the fallback heuristic.

    Raises:
        UserError: If the new version is no longer in MLflow.
    """
    prepared, trained = run.summary_of(PrepareSummary), run.summary_of(TrainSummary)
    registry = Registry(settings, run.store)
    candidate, champion = registry.version(trained.version), registry.champion()
    if candidate is None:
        raise UserError(f"Version {trained.version} is gone from MLflow. Run train again.")
    usable = champion if champion and champion.may_serve(prepared) else None
    faults = gate(settings.promote, trained, usable)

    if faults:
        decision, serving, why = "rejected", usable, f"was rejected: {' and '.join(faults)}"
    elif candidate.tags.get("rolled_back") == "yes":
        # A night with nothing new must not undo a rollback.
        decision, serving, why = "rolled back", usable, "stays rolled back"
    elif champion and champion.as_of > run.as_of:
        decision, serving, why = "late", candidate, "passed, but the champion is of a later night"
    else:
        decision, serving, why = "promoted", candidate, "passed the gate and is the champion"
        registry.set_champion(candidate)
    registry.tag(candidate, "gate", "rejected" if faults else "passed")

    server = f"Version {serving.number}" if serving else f"The counting rule `{FALLBACK.name}`"
    reason = f"Version {candidate.number} {why}. {server} scores tonight's tables."
    return PromoteSummary(
        decision=decision,
        reason=reason,
        serving=ServingModel(
            name=serving.tags["model"] if serving else FALLBACK.name,
            version=serving.number if serving else "rule",
        ),
        warnings=[] if serving is candidate else [reason],
    )


def gate(limits: PromoteSettings, trained: TrainSummary, champion: Version | None) -> list[str]:
    """The reasons why a model may not be promoted. The list is empty if it passes.

    Its test MRR is compared with that of the heuristic `counting` and, after a full training, with
    the MRR recorded for the champion.
    """
    mrr, faults = trained.test["mrr"], []
    references = [("the counting rule's", trained.rules["counting"]["mrr"], "rule_tolerance")]
    if champion and not trained.continued_from:
        references.append(
            ("the champion's recorded", float(champion.tags["mrr"]), "champion_tolerance")
        )
    for whose, reference, setting in references:
        if not mrr >= reference * (1 - getattr(limits, setting)):
            faults.append(
                f"its MRR {mrr:.3f} is under {whose} {reference:.3f} by more than promote.{setting}"
            )
    return faults
