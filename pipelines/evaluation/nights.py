"""Scoring a night's tables, or those that a model would make, beside their baselines.

The baseline of a table by user is the same table as counting makes it, for the same users and under
the same filters. `after` is scored through the lookup, which reads all the tables for moves.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from models.catalog import Model
from pipelines.config.settings import RecommendSettings
from pipelines.config.tables import GATED, MEASURES, SPECS
from pipelines.evaluation.metrics import columns_scored, looked_up_in, looked_up_with, score_cases
from pipelines.evaluation.outcomes import Outcomes, cases_by_place, popular_nearby
from pipelines.reader import Night
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.personal import Scorer
from pipelines.scoring.users import UserBatch
from pipelines.scoring.visibility import Visibility
from pipelines.store.comparison import TableFigures, TableResults, compare, mean_or_none
from pipelines.store.exclusions import Exclusions

# Each group of users, with the fewest check-ins before the night that its members have.
SEGMENTS = {"new": 1, "light": 5, "heavy": 50}
MOST_USERS = 50_000  # Of more users with a case, a sample is scored.
MOST_LISTED = 10  # the places whose share of the rows is the concentration


@dataclass(frozen=True)
class TableScores:
    """One table of one night, scored case by case.

    Attributes:
        model: [cases] The metric of the table's list.
        baseline: [cases] The metric of the baseline's list.
        checkins: [cases] How many check-ins the user had before the night. It is empty for a
            table that is not by user.
        coverage: The share of the known places that are in anyone's top 10.
        concentration: The share of all top-10 rows that the ten most listed places fill.
        nearby: [cases] For `discover`, the metric of popularity that falls with distance.
    """

    model: np.ndarray
    baseline: np.ndarray
    checkins: np.ndarray
    coverage: float
    concentration: float
    nearby: np.ndarray | None = None


NightScores = dict[str, TableScores]
# For each table, the metric of each case, and how often each place is listed.
ScoredTables = dict[str, tuple[pd.Series, pd.Series]]


class Evaluation:
    """Scores tables for one night. The baseline's lists are made once, and then reused.

    It scores those of the tables by user for which `outcomes` has targets.
    """

    def __init__(
        self,
        outcomes: Outcomes,
        rules: RecommendSettings,
        most_users: int = MOST_USERS,
        excluded: Exclusions | None = None,
        visibility: Visibility | None = None,
    ) -> None:
        self._everyone = outcomes
        self._outcomes = outcomes.sample(most_users)
        past = outcomes.past
        rules = rules.model_copy(update={"tables": list(outcomes.targets)})
        catalogue = Catalogue.of(past.histories, rules, past.place_stats, excluded, visibility)
        self.batch = UserBatch(catalogue, past.histories, past.user_ids)

    def of_published(self, night: Night, by_place: bool = False) -> NightScores:
        """Score tables that were published, reading them as a consumer does.

        Args:
            by_place: Also score the tables that have a list for each place or area.
        """
        published = night.manifest["tables"]
        tables: dict[str, Iterable[pa.Table]] = {}
        for name, targets in self._outcomes.targets.items():
            if name in published and MEASURES[name].cases == "moves":
                tables[name] = looked_up_in(night, self.batch.catalogue.places, targets)
            elif name in published:
                tables[name] = night.parts(name, columns=columns_scored(name))
        scores = self._beside_baseline(tables)
        for name in MEASURES:
            if by_place and name in published and not SPECS[name].is_by_user:
                scores[name] = score_by_place(
                    name, night.parts(name), self._everyone, self.batch.for_table(name)
                )
        return scores

    def of_model(self, model: Model) -> NightScores:
        """Score the tables that a model makes. Only users who have a case get lists."""
        return self._beside_baseline(self._tables(model))

    def _scored(self, tables: dict[str, Iterable[pa.Table]]) -> ScoredTables:
        return {
            name: score_cases(name, self._outcomes.targets[name], parts)
            for name, parts in tables.items()
        }

    def _beside_baseline(self, tables: dict[str, Iterable[pa.Table]]) -> NightScores:
        checkins = np.bincount(self.batch.histories.user)
        scores = {}
        for name, (by_case, listed) in self._scored(tables).items():
            user = by_case.index.get_level_values("user").to_numpy(int)
            scores[name] = _table_scores(
                by_case, self._baseline[name], checkins[user], listed, self.batch
            )
        if "discover" in scores:
            scores["discover"] = replace(scores["discover"], nearby=self._nearby)
        return scores

    @cached_property
    def _nearby(self) -> np.ndarray:
        targets = self._outcomes.targets["discover"]
        rows = popular_nearby(self.batch.for_table("discover"), np.unique(targets["user"]))
        return score_cases("discover", targets, rows)[0].to_numpy()

    @cached_property
    def _baseline(self) -> dict[str, np.ndarray]:
        scored = self._scored(self._tables(FALLBACK))
        return {name: by_case.to_numpy() for name, (by_case, _) in scored.items()}

    def _tables(self, model: Model) -> dict[str, Iterable[pa.Table]]:
        outcomes = self._outcomes
        size = self.batch.catalogue.rules.users_per_file
        scorer = Scorer(model, self.batch.catalogue, outcomes.past.zones, outcomes.night)
        made = [scorer.tables(self.batch, users) for users in _chunks(outcomes.users, size)]
        tables: dict[str, Iterable[pa.Table]] = {}
        for name, targets in outcomes.targets.items():
            if MEASURES[name].cases == "moves":
                tables[name] = looked_up_with(scorer.move_lists(), self.batch, targets)
            else:
                tables[name] = [some[name] for some in made]
        return tables


def score_by_place(
    name: str, parts: Iterable[pa.Table], outcomes: Outcomes, batch: UserBatch
) -> TableScores:
    """Score the rows of a table by place or area. `batch` holds what was known that night."""
    targets, baseline_rows = cases_by_place(MEASURES[name].cases, outcomes, batch)
    by_case, listed = score_cases(name, targets, parts)
    baseline, _ = score_cases(name, targets, [baseline_rows])
    return _table_scores(by_case, baseline.to_numpy(), np.empty(0), listed, batch)


def figures(nights: Sequence[NightScores], tables: Collection[str] = GATED) -> TableResults:
    """These tables' figures over the cases of all the nights. A missing one gets 0 cases."""
    return {name: _figures(name, [n[name] for n in nights if name in n]) for name in tables}


def _figures(name: str, scores: list[TableScores]) -> TableFigures:
    model = np.concatenate([[], *(each.model for each in scores)])
    baseline = np.concatenate([[], *(each.baseline for each in scores)])
    found = TableFigures(metric=MEASURES[name].metric, **asdict(compare(model, baseline)))
    if not SPECS[name].is_by_user:
        return found
    checkins = np.concatenate([[], *(each.checkins for each in scores)])
    segment = np.searchsorted(list(SEGMENTS.values()), checkins, "right") - 1
    nearby = [each.nearby for each in scores if each.nearby is not None]
    return replace(
        found,
        segments={
            label: compare(model[segment == number], baseline[segment == number])
            for number, label in enumerate(SEGMENTS)
        },
        coverage=mean_or_none([each.coverage for each in scores]),
        concentration=mean_or_none([each.concentration for each in scores]),
        over_nearby=compare(model, np.concatenate(nearby)) if nearby else None,
    )


def _table_scores(
    by_case: pd.Series,
    baseline: np.ndarray,
    checkins: np.ndarray,
    listed: pd.Series,
    batch: UserBatch,
) -> TableScores:
    known_places = int(np.count_nonzero(batch.catalogue.place_stats.visitors))
    return TableScores(
        model=by_case.to_numpy(),
        baseline=baseline,
        checkins=checkins,
        coverage=len(listed) / max(known_places, 1),
        concentration=float(listed.nlargest(MOST_LISTED).sum() / max(listed.sum(), 1)),
    )


def _chunks(users: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (users[begin : begin + size] for begin in range(0, len(users), size))
