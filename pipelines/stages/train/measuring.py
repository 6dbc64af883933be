"""The measurements that the gate decides on."""

from datetime import datetime

import numpy as np

from models.catalog import Model
from models.data.histories import DAY
from models.data.queries import Kind, Queries
from models.evaluation.protocols import Cases
from models.recommenders.network import Network
from pipelines.config.settings import RecommendSettings
from pipelines.io.base import Location
from pipelines.scoring.evaluation import MOST_USERS, Evaluation, figures
from pipelines.scoring.outcomes import Outcomes
from pipelines.store.prepared import Prepared
from pipelines.store.summaries import Summary

PROBES = 200  # queries of each kind


def table_figures(
    models: list[Model], folder: Location, cutoff: datetime, most_users: int = MOST_USERS
) -> list[Summary]:
    """For each model, the figures of the tables that it would have made at an earlier cutoff.

    The filters are the default ones, so a model's figures do not depend on `recommend.*`.
    """
    outcomes = Outcomes.after(
        cutoff, Prepared.sample(folder, [cutoff.timestamp() - DAY, cutoff.timestamp()])
    )
    evaluation = Evaluation(outcomes, RecommendSettings(), most_users)
    return [figures([evaluation.of_model(model)]) for model in models]


def scores_are_finite(model: Model, cases: Cases) -> bool:
    """Whether all weights are finite, and no score is NaN or +inf for some of the cases' users."""
    if isinstance(model, Network) and not all(w.isfinite().all() for w in model.parameters()):
        return False
    probes, catalogue = cases.queries[:PROBES], np.flatnonzero(cases.allowed)
    return all(
        bool((block.values < np.inf).all())
        for kind in (Kind.AFTER, Kind.NEW, Kind.SLOT)
        for block in model.scores(
            cases.histories,
            cases.place_stats,
            Queries.of(kind, probes.step, probes.time),
            catalogue,
        )
    )
