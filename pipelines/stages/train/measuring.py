"""The measurements that the gate decides on."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from models.catalog import Model
from models.data.queries import Kind, Queries
from models.data.shards import Shards
from models.evaluation import Cases, rank
from models.features.place_statistics import PlaceStatistics
from pipelines.config.settings import RecommendSettings, Settings
from pipelines.config.tables import SPECS
from pipelines.evaluation.nights import MOST_USERS, Evaluation, NightScores, figures
from pipelines.evaluation.outcomes import Outcomes
from pipelines.io.locations import Location
from pipelines.processes import release_freed_memory
from pipelines.reading.side_files import read_exclusions
from pipelines.scoring.personal import statistics_cutoffs
from pipelines.stages.train.fitting import AllStatistics, Trained
from pipelines.store.comparison import compare
from pipelines.store.lineage import BesideChampion, Lineage, Measurement
from pipelines.store.prepared import Prepared
from pipelines.store.summaries import TrainingPlan

PROBES = 200  # queries of each kind, on which the scores are checked for being finite
PROBED_PLACES = 10_000  # the most places that each of them scores
_NO_FILTERS = {"tables", "k", "rotation", "control_share", "on_spark", "users_per_file"}
WARM_CHECK_USERS = 2000  # the most on whom a warm start is measured


@dataclass(frozen=True)
class Champion:
    """The champion's record, and its model."""

    lineage: Lineage
    model: Model


@dataclass(frozen=True)
class HeldOut:
    """The prepared tables that have the held-out days, and what training has read of them."""

    folder: Location
    shards: Shards
    statistics: AllStatistics | None

    def sample(self, cutoffs: list[float]) -> Prepared:
        """Some of the users, with everybody's statistics for these cutoffs."""
        if self.statistics and self.statistics.can_answer(cutoffs):
            place_stats = self.statistics.place_stats
        else:
            place_stats = PlaceStatistics.of(self.shards, np.unique(cutoffs))
        return Prepared.of_some(self.folder, self.shards.sample(-1), place_stats)


def measure_fits(
    settings: Settings,
    plan: TrainingPlan,
    trained: Trained,
    cases: Cases,
    held_out: HeldOut,
    champion: Champion | str,
) -> Measurement:
    """Measure a night's fits on the held-out days, beside the baseline and the champion.

    Args:
        champion: The champion, or the reason why there is none to compare with.
    """
    if plan.holdout:
        measurement = _on_held_out_days(settings, plan, trained, held_out, champion)
    else:
        because = champion if isinstance(champion, str) else "No days were held out."
        measurement = Measurement(
            no_holdout_because=plan.no_holdout_because, no_champion_because=because
        )
    curve = trained.final_curve or trained.curve
    measurement = replace(
        measurement,
        is_finite=scores_are_finite(trained.final, cases),
        loss=curve[-1].loss if curve else 0,
    )
    if measurement.is_finite and not measurement.next.can_judge:
        ranks, _ = rank(trained.final, cases)
        measurement = replace(measurement, final_mrr=float(np.mean(1 / ranks)))
    return measurement


def _on_held_out_days(
    settings: Settings,
    plan: TrainingPlan,
    trained: Trained,
    held_out: HeldOut,
    champion: Champion | str,
) -> Measurement:
    assert plan.holdout
    begin = datetime.fromisoformat(plan.holdout)
    most_users = WARM_CHECK_USERS if plan.parent else MOST_USERS
    # The lists are made under the team's filters, as they would be published.
    rules = RecommendSettings(**filters_of(settings))

    def scores_at(cutoff: datetime, scored: dict[str, Model]) -> dict[str, NightScores]:
        cutoffs = [cutoff.timestamp()]
        cutoffs += [each for m in scored.values() for each in statistics_cutoffs(m, cutoff)]
        release_freed_memory()
        outcomes = Outcomes.after(cutoff, held_out.sample(cutoffs))
        evaluation = Evaluation(outcomes, rules, most_users, read_exclusions(settings))
        return {name: evaluation.of_model(model) for name, model in scored.items()}

    scored = {"measured": trained.measured}
    if trained.final is not trained.measured:
        scored["final"] = trained.final
    if isinstance(champion, Champion) and champion.lineage.learnt_until <= begin:
        scored["champion"] = champion.model
    scores = scores_at(begin, scored)
    final = scores.get("final", scores["measured"])
    measurement = Measurement(
        held_out_since=begin, tables=figures([scores["measured"]]), final_tables=figures([final])
    )
    if isinstance(champion, str):
        return replace(measurement, no_champion_because=champion)

    # The champion may have learnt from the earlier ones of the held-out days.
    since = max(begin, champion.lineage.learnt_until)
    if since > begin:
        scores = scores_at(since, {"measured": trained.measured, "champion": champion.model})
    measured = scores["measured"]
    theirs = scores["champion"]
    paired = BesideChampion(
        version=champion.lineage.version,
        since=since,
        over_champion={
            name: compare(measured[name].model, table.model) for name, table in theirs.items()
        },
        champion_over_baseline={
            name: compare(table.model, table.baseline) for name, table in theirs.items()
        },
    )
    return replace(measurement, champion=paired)


def filters_of(settings: Settings) -> dict[str, Any]:
    """The team's changes to those settings `recommend.*` that bear on the figures."""
    others: dict[str, Any] = dict.fromkeys(_NO_FILTERS, True)
    others["per_table"] = dict.fromkeys(SPECS, _NO_FILTERS)
    return settings.recommend.model_dump(exclude=others, exclude_defaults=True)


def scores_are_finite(model: Model, cases: Cases) -> bool:
    """Whether all weights are finite, and no score is NaN or +inf for some of the cases' users."""
    if not model.has_finite_weights():
        return False
    probes = cases.queries[:PROBES]
    catalogue = np.flatnonzero(cases.allowed)
    catalogue = catalogue[:: 1 + len(catalogue) // PROBED_PLACES]
    return all(
        bool((block.values < np.inf).all())
        for kind in (Kind.AFTER, Kind.NEW, Kind.SLOT)
        for block in model.score_all(
            cases.histories,
            cases.place_stats,
            Queries.of(kind, probes.step, probes.time),
            catalogue,
        )
    )
