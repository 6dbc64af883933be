"""The one evaluation of tables. The gate, the scorecard, the backtest and tuning all use it.

Each table is scored on the cases of `pipelines.scoring.outcomes`, beside its baseline. That is the
same table as counting makes it, for the same users and under the same filters. `after` is scored
through the lookup, which reads `after_place` too.
"""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from models.catalog import Model
from pipelines.config.settings import RecommendSettings
from pipelines.config.tables import GATED
from pipelines.reader import Night
from pipelines.scoring.context import ServingContext
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.move_evaluation import looked_up_in, looked_up_with
from pipelines.scoring.outcomes import Outcomes
from pipelines.scoring.personal import Scorer
from pipelines.store.figures import compare, mean_or_none
from pipelines.store.manifests import TABLES
from pipelines.store.summaries import Summary

K = 10  # Only this many places of a list are scored.
METRICS: dict[str, str] = {name: measure.metric for name, measure in GATED.items()}
# Each group of users, with the fewest check-ins before the night that its members have.
SEGMENTS = {"new": 1, "light": 5, "heavy": 50}
MOST_USERS = 50_000  # Of more users with a case, a sample is scored.
MANY_PLACES = 2_000_000  # With this many, each model that is scoring takes a gigabyte.


@dataclass(frozen=True)
class TableScores:
    """One table of one night, scored case by case.

    Attributes:
        model: [cases] The metric of the table's list.
        baseline: [cases] The metric of the baseline's list.
        checkins: [cases] How many check-ins the user had before the night.
        coverage: The share of the known places that are in anyone's top `K`.
        concentration: The share of all top-`K` rows that the ten most listed places fill.
    """

    model: np.ndarray
    baseline: np.ndarray
    checkins: np.ndarray
    coverage: float
    concentration: float


NightScores = dict[str, TableScores]
# For each table, the metric of each case, and how often each place is listed.
ScoredTables = dict[str, tuple[pd.Series, pd.Series]]


class Evaluation:
    """Scores tables for one night. The baseline's lists are made once, and then reused."""

    def __init__(
        self,
        outcomes: Outcomes,
        rules: RecommendSettings,
        most_users: int = MOST_USERS,
        dismissed: pd.DataFrame | None = None,
    ) -> None:
        self._outcomes, past = outcomes.sample(most_users), outcomes.past
        rules = rules.model_copy(update={"tables": list(METRICS)})
        self.context = ServingContext.of(
            past.histories, past.user_ids, rules, past.place_stats, dismissed
        )

    def of_published(self, night: Night) -> NightScores:
        """Score tables that were published, reading them as a consumer does."""
        tables: dict[str, Iterable[pa.Table]] = {}
        for name in METRICS:
            if name not in night.manifest["tables"]:
                continue
            if GATED[name].cases == "moves":
                tables[name] = [looked_up_in(night, self._outcomes.targets[name])]
            else:
                tables[name] = night.parts(name, columns=[*TABLES[name], "rank", "poi_id"])
        with ThreadPoolExecutor(1) as thread:  # Reading the tables leaves a core idle.
            baseline = thread.submit(lambda: self._baseline)
            scored = self._scored(tables)
        baseline.result()
        return self._beside_baseline(scored)

    def of_model(self, model: Model) -> NightScores:
        """Score the tables that a model makes. Only users who have a case get lists."""
        return self._beside_baseline(self._scored(self._tables(model)))

    def of_models(self, models: Sequence[Model]) -> list[NightScores]:
        """`of_model` for each. Two work at a time, since one keeps only one core busy."""
        at_once = 2 if len(self.context.is_open) < MANY_PLACES else 1
        with ThreadPoolExecutor(at_once) as threads:
            made = threads.map(self._tables, models)
            threads.submit(lambda: self._baseline).result()
        return [self._beside_baseline(self._scored(tables)) for tables in made]

    def _scored(self, tables: dict[str, Iterable[pa.Table]]) -> ScoredTables:
        return {
            name: score_cases(name, self._outcomes.targets[name], parts)
            for name, parts in tables.items()
        }

    def _beside_baseline(self, scored: ScoredTables) -> NightScores:
        checkins = np.bincount(self.context.histories.user)
        places = int(np.count_nonzero(self.context.place_stats.visitors))
        scores = {}
        for name, (by_case, listed) in scored.items():
            scores[name] = TableScores(
                model=by_case.to_numpy(),
                baseline=self._baseline[name],
                checkins=checkins[by_case.index.get_level_values("user").to_numpy(int)],
                coverage=len(listed) / max(places, 1),
                concentration=float(listed.nlargest(10).sum() / max(listed.sum(), 1)),
            )
        return scores

    @cached_property
    def _baseline(self) -> dict[str, np.ndarray]:
        scored = self._scored(self._tables(FALLBACK))
        return {name: by_case.to_numpy() for name, (by_case, _) in scored.items()}

    def _tables(self, model: Model) -> dict[str, Iterable[pa.Table]]:
        outcomes, size = self._outcomes, self.context.rules.users_per_file
        scorer = Scorer(model, self.context, outcomes.past.zones, outcomes.night)
        made = [scorer.tables(users) for users in _chunks(outcomes.users, size)]
        tables: dict[str, Iterable[pa.Table]] = {}
        for name, measure in GATED.items():
            if measure.cases == "moves":
                tables[name] = [looked_up_with(scorer.move_lists(), outcomes.targets[name])]
            else:
                tables[name] = [some[name] for some in made]
        return tables


def figures(nights: Sequence[NightScores]) -> Summary:
    """Each table's figures over the cases of all these nights, ready to be written as JSON.

    A table has its `metric`, the keys of `compare`, the same for each of the `segments`, and the
    nights' mean `coverage` and `concentration`. A table that no night has gets 0 cases.
    """
    found = {}
    for name, metric in METRICS.items():
        scores = [night[name] for night in nights if name in night]
        model, baseline, checkins = (
            np.concatenate([[], *(getattr(each, field) for each in scores)])
            for field in ("model", "baseline", "checkins")
        )
        segment = np.searchsorted(list(SEGMENTS.values()), checkins, "right") - 1
        found[name] = {
            "metric": metric,
            **compare(model, baseline),
            "segments": {
                label: compare(model[segment == number], baseline[segment == number])
                for number, label in enumerate(SEGMENTS)
            },
            "coverage": mean_or_none([each.coverage for each in scores]),
            "concentration": mean_or_none([each.concentration for each in scores]),
        }
    return found


def score_cases(
    name: str, targets: pd.DataFrame, parts: Iterable[pa.Table]
) -> tuple[pd.Series, pd.Series]:
    """The metric of each case, in which a missing list scores 0, and the rows of each place."""
    keys = [*TABLES[name], "poi_id"]
    users = pa.array(targets["user_id"].unique(), pa.string())
    top_places = [pa.array([], pa.string())]
    each = pd.MultiIndex.from_frame(targets[keys])
    wanted = each.unique()  # A user may make the same move twice.
    rank = np.full(len(wanted), np.inf)
    for part in parts:
        top = part.select([*keys, "rank"]).filter(pc.field("rank") <= K)
        top_places += top["poi_id"].chunks
        rows = top.filter(pc.field("user_id").isin(users)).to_pandas()
        at = wanted.get_indexer(pd.MultiIndex.from_frame(rows[keys]))
        rank[at[at >= 0]] = rows["rank"][at >= 0]
    rank = rank[wanted.get_indexer(each)]
    is_ndcg = METRICS[name].startswith("ndcg")
    gain = 1 / np.log2(rank + 1) if is_ndcg else 1 / rank
    cases = targets.assign(gain=gain).groupby(list(targets.columns.drop("poi_id")))["gain"]
    # A case of MRR has one target, whose best possible gain is 1 too.
    ideal = np.cumsum(1 / np.log2(np.arange(K) + 2))[np.minimum(cases.size().to_numpy(), K) - 1]
    counts = pc.value_counts(pa.chunked_array(top_places))
    listed = pd.Series(counts.field("counts").to_numpy(), counts.field("values").to_pylist(), float)
    return cases.sum() / ideal, listed


def _chunks(users: np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (users[begin : begin + size] for begin in range(0, len(users), size))
