"""The promote stage: the gate, and the choice of what serves tonight."""

from datetime import datetime

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.evaluation.nights import figures
from pipelines.policy.decision import Decision, decide
from pipelines.policy.falls import falls_before
from pipelines.policy.versions import knew_a_forgotten_user
from pipelines.reading.exclusions import read_exclusions
from pipelines.scoring.controls import latest_policy
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.visibility import POLICY_FILE, Visibility
from pipelines.stages.promote import explanation
from pipelines.store.layout import Run
from pipelines.store.lineage import Situation
from pipelines.store.manifests import read_latest
from pipelines.store.registry import Registry
from pipelines.store.summaries import NO_VERSION, PromoteSummary, ServingModel, TrainSummary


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
    reason = explanation.reason(decision)
    is_usual = decision.outcome in ("promoted", "late") and not decision.baseline_tables
    return PromoteSummary(
        decision=decision.outcome,
        reason=reason,
        serving=ServingModel(
            name=serving.recipe.model if serving else FALLBACK.name,
            version=serving.version if serving else NO_VERSION,
        ),
        gate=trained.tables or figures([]),
        gate_note=explanation.gate_note(decision.candidate),
        figures=explanation.gate_figures(decision.candidate),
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
