"""Released functions that the pipeline no longer calls, with the arguments that they had.

Each asks today's rules. `models/released_names.toml` leads their released paths here.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame

from models.catalog import Model
from models.data.queries import Queries
from models.data.shards import Shards
from models.nightly import FINAL_LR_FACTOR, NightlyData, final_start
from models.recommenders.heuristics import Heuristic
from models.recommenders.network import Network
from models.recommenders.scores import Scores
from models.settings import HEURISTICS, ModelSettings, TrainSettings
from models.training.checkpoints import Checkpoint, Epoch
from pipelines.config.settings import PromoteSettings, Settings
from pipelines.config.tables import GATED, MEASURES
from pipelines.evaluation.outcomes import Outcomes
from pipelines.evaluation.tables import MOST_USERS, figures, score_by_place
from pipelines.io.base import Location
from pipelines.reader import Night
from pipelines.scoring.categories import unmatched
from pipelines.scoring.context import ServingContext
from pipelines.scoring.lists import catalogue_for
from pipelines.spark.session import spark_path
from pipelines.stages.prepare.numbering import NumberedCheckins
from pipelines.stages.prepare.sequences import intervals, part, tie
from pipelines.stages.prepare.tables import COLUMNS, write_friendships
from pipelines.stages.promote.gate import faults_of, tables_behind
from pipelines.stages.recommend.scorecard import describe_fall, latest_night_accuracy
from pipelines.stages.train.measuring import evaluation_at
from pipelines.stages.warm_start import too_few_new
from pipelines.store.figures.comparison import FEWEST_CASES, Comparison, TableFigures, compare
from pipelines.store.figures.falls import find_falls
from pipelines.store.figures.scorecard import Row
from pipelines.store.layout import Store
from pipelines.store.ledger import list_dumps
from pipelines.store.lineage.record import Check, Fit, Recipe
from pipelines.store.lineage.rule import why_not_continue
from pipelines.store.lineage.sources import Situation, dumps_read
from pipelines.store.lineage.tags import IN_SUMMARY, from_tags
from pipelines.store.manifests import read_latest
from pipelines.store.prepared import Prepared
from pipelines.store.registry import Registry, Version
from pipelines.store.summaries import PrepareSummary, Summary, TrainSummary

LINEAGE = IN_SUMMARY
PlaceScores = dict[str, np.ndarray]


def with_intervals(checkins: DataFrame) -> DataFrame:
    return checkins.withColumns(intervals())


def with_split(history: DataFrame, train_before: datetime | None = None) -> DataFrame:
    return history.withColumn("part", part(train_before))


def write_friends(checkins: NumberedCheckins, pairs: pa.Table, folder: Location) -> DataFrame:
    return write_friendships(checkins.rows.sparkSession, pairs, folder)


def write_k_core(history: DataFrame, folder: Location) -> None:
    checkins = with_intervals(history.where("kept").withColumn("tie", tie()))
    checkins.select(COLUMNS).write.parquet(spark_path(folder / "checkins"))


def gate(limits: PromoteSettings, trained: TrainSummary, champion: Version | None) -> list[str]:
    candidate = replace(
        from_tags(trained.version, trained.lineage),
        fit=Fit(test={"cases": FEWEST_CASES, **trained.test}, rules=trained.rules),
        check=Check(
            tables=_typed(trained.tables),
            final_tables=_typed(trained.final_tables),
            is_finite=trained.is_finite,
        ),
    )
    return faults_of(limits, candidate, champion.lineage if champion else None)


def baseline_tables(limits: PromoteSettings, tables: Summary, so_far: list[str]) -> list[str]:
    return list(tables_behind(limits, _typed(tables), so_far))


def ratio_text(table: Summary) -> str:
    return str(Comparison.from_dict(table))


def _typed(tables: Summary) -> dict[str, TableFigures]:
    return {name: TableFigures.from_dict(table) for name, table in tables.items()}


def lasting_falls(scorecard: list[Row], tolerance: float) -> dict[str, str]:
    return {fall.table: describe_fall(fall) for fall in find_falls(scorecard, tolerance)}


def table_figures(
    models: list[Model], folder: Location, cutoff: datetime, most_users: int = MOST_USERS
) -> list[Summary]:
    evaluation = evaluation_at(cutoff, folder, models, most_users)
    return [figures([evaluation.of_model(model)]) for model in models]


def times_since(shards: Shards, since: int) -> np.ndarray:
    return np.concatenate([shard.time[(shard.time >= since) & shard.kept] for shard in shards])


def why_full(
    settings: Settings,
    store: Store,
    prepared: PrepareSummary,
    champion: Mapping[str, str],
    new: int,
) -> str | None:
    if not champion:
        return "There is no champion."
    tags = {"gate": "passed", "erasures": str(prepared.erasures), **champion}
    now = Situation.after(prepared, list_dumps(store))
    return why_not_continue(from_tags("", tags), now, settings) or too_few_new(new)


def published_champion(store: Store) -> dict[str, str]:
    latest = read_latest(store.published)
    summary = (store.runs / latest["run_id"] / "summary.json").read_json() if latest else None
    if summary and summary.get("promote", {}).get("decision") == "promoted":
        return summary["train"].get("lineage", {})
    return {}


def settings_digest(settings: Settings) -> str:
    return Recipe.of(settings).settings


def optional_inputs(settings: Settings) -> str | None:
    return Recipe.of(settings).inputs


def withdrawn_digest(store: Store) -> str:
    return dumps_read(list_dumps(store)).withdrawn


def trained_on(registry: Registry, fingerprint: str) -> Version | None:
    return next(iter(registry.all_trained_on(fingerprint)), None)


@property  # type: ignore[misc]
def erasures(version: Version) -> int:
    return version.lineage.sources.erasures


def may_serve(version: Version, prepared: PrepareSummary) -> bool:
    same_opt_outs = version.lineage.sources.opted_out == prepared.opted_out_digest
    return same_opt_outs and version.as_of <= prepared.cutoff


def unknown_categories(context: ServingContext) -> list[str]:
    named = context.rules.categories + context.rules.exclude_categories
    return unmatched(context.histories.places.category, named)


def filtered_scores(
    model: Model, context: ServingContext, queries: Queries, depth: int, exact: bool = False
) -> Iterator[Scores]:
    asked = context.histories, context.place_stats, queries, catalogue_for(model, context)
    is_exact = exact or context.rules.exact
    for scores in model.score_all(*asked) if is_exact else model.score_shortlist(*asked, depth):
        context.apply_filters(scores, queries)
        yield scores


def fit(
    data: NightlyData,
    model: ModelSettings,
    settings: TrainSettings,
    checkpoint: Checkpoint | None = None,
    with_moves: bool = False,
) -> tuple[Model, list[Epoch]]:
    if model.name in HEURISTICS:
        return Heuristic(model.name), []  # type: ignore[arg-type]
    return data.train_from_scratch(model, settings, checkpoint, with_moves)


def finish(
    data: NightlyData,
    model: ModelSettings,
    settings: TrainSettings,
    fitted: Network,
    unseen_since: int,
    checkpoint: Checkpoint | None = None,
) -> tuple[Model, list[Epoch]]:
    start = final_start(fitted, unseen_since)
    return data.fine_tune(model, settings, start, checkpoint, FINAL_LR_FACTOR)


def evaluate_published(
    published: Location, context: ServingContext, as_of: datetime
) -> Summary | None:
    zones = np.full(len(context.histories.places), "UTC", object)  # These tables need none.
    prepared = Prepared(context.histories, context.user_ids, zones)
    return latest_night_accuracy(published, prepared, as_of)


def score_lists(
    name: str, lists: pd.DataFrame, outcomes: Outcomes, context: ServingContext
) -> np.ndarray:
    parts = [pa.Table.from_pandas(lists)] if len(lists) else []
    scores = score_by_place(name, parts, outcomes, context)
    return np.stack([scores.model, scores.baseline])


def score_published(night: Night, outcomes: Outcomes, context: ServingContext) -> PlaceScores:
    names = [name for name in MEASURES if name not in GATED and name in night.manifest["tables"]]
    return {n: score_lists(n, night.read(n).to_pandas(), outcomes, context) for n in names}


def place_figures(nights: Sequence[PlaceScores]) -> Summary:
    return {
        name: {"metric": measure.metric, **compare(*np.hstack(scores))}
        for name, measure in MEASURES.items()
        if (scores := [night[name] for night in nights if name in night])
    }
