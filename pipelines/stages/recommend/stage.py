"""The recommend stage."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from models.catalog import Model
from models.recommenders.network import Network
from models.training.devices import pick_device
from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.io.disk import sha256_of
from pipelines.scoring.context import ServingContext
from pipelines.scoring.lists import FALLBACK
from pipelines.scoring.personal import Scorer
from pipelines.stages.checks import Checks
from pipelines.stages.recommend.delayed_evaluation import evaluate_published
from pipelines.stages.recommend.evidence import with_evidence
from pipelines.stages.recommend.samples import samples
from pipelines.stages.recommend.scorecard import keep_scorecard
from pipelines.store.formats import FORMAT
from pipelines.store.layout import Run
from pipelines.store.manifests import TABLES, USER_TABLES
from pipelines.store.prepared import Prepared
from pipelines.store.registry import Registry
from pipelines.store.summaries import PromoteSummary, RecommendSummary, Summary, TrainSummary

ROW_GROUP = 20_000


def recommend(settings: Settings, run: Run) -> RecommendSummary:
    """Write every table into the run's folder and check it, then score the earlier nights.

    Raises:
        UserError: If a blocking check fails, the filters leave no place, or the model is gone.
    """
    checks, prepared = Checks(settings, run), Prepared.load(run.prepared)
    context = ServingContext.of(prepared.histories, prepared.user_ids, settings.recommend)
    registry = Registry(settings, run.store)
    model, behind = (
        _serving(settings, run, registry),
        run.summary_of(PromoteSummary).baseline_tables,
    )
    scorer = Scorer(model, context, prepared.zones, run.as_of, tuple(behind))
    everyone, size = range(len(prepared.user_ids)), settings.recommend.users_per_file
    groups = [everyone[begin : begin + size] for begin in everyone[::size]]

    (run.folder / "tables").delete()
    by_model = set(USER_TABLES) - set(behind) if model != FALLBACK else set()
    tables: Summary = {
        name: {"rows": 0, "served_by": "model" if name in by_model else "baseline", "files": []}
        for name in TABLES
    }
    listed = from_model = 0
    for number, parts in enumerate(_score(settings, scorer, groups)):
        if number == 0:
            (run.folder / "samples.json").write_json(samples(context, groups[0], parts))
            parts |= scorer.shared_tables()
        for name, part in parts.items():
            checks.run("recommendations", with_evidence(name, part, context), f"{name}-{number}")
            tables[name]["rows"] += len(part)
            tables[name]["files"].append(_write(part, run, f"{name}/part-{number:05}.parquet"))
        listed += len(parts["next"]["user_id"].unique())
        from_model += (parts["next"]["source"].to_numpy() == "model").sum()

    warnings = [f"No place has the category {name!r}." for name in context.unknown_categories()]
    if listed < len(everyone):
        warnings.append(
            f"The rules in recommend.* leave {len(everyone) - listed:,} users with no list."
        )
    try:
        delayed = evaluate_published(run.store.published, context, run.as_of)
    except (UserError, FileNotFoundError) as error:
        delayed = None
        warnings.append(f"The last published tables could not be scored: {error}")
    if delayed:
        registry.log(run.summary_of(TrainSummary).mlflow_run, {"reality": delayed})
    try:
        warnings += keep_scorecard(settings, run, prepared)
    except UserError as error:  # The lists matter more than their figures.
        warnings.append(f"The scorecard was not updated. {error}")
    summary = RecommendSummary(
        users=listed,
        model_share=float(from_model / max(tables["next"]["rows"], 1)),
        tables=tables,
        reality=delayed,
        warnings=warnings,
    )
    return checks.conclude(summary)


def _serving(settings: Settings, run: Run, registry: Registry) -> Model:
    number = run.summary_of(PromoteSummary).serving.version
    if number == "rule":
        return FALLBACK
    if (version := registry.version(number)) is None:
        raise UserError(f"Version {number} is gone from MLflow. Run train again.")
    model = registry.load(version)
    if isinstance(model, Network) and not settings.recommend.on_spark:
        # `auto`, since this task need not run on the worker that trained.
        model.to(pick_device("cpu" if settings.train.device == "cpu" else "auto"))
    return model


def _score(
    settings: Settings, scorer: Scorer, groups: list[range]
) -> Iterator[dict[str, pa.Table]]:
    """Yield the per-user tables of each group of users in order, scored here or on Spark."""
    if not settings.recommend.on_spark:
        yield from map(scorer.tables, groups)
        return
    from pipelines.spark.session import spark_session

    with spark_session(settings) as spark:
        cluster = spark.sparkContext
        shared, at_once = cluster.broadcast(scorer), cluster.defaultParallelism
        for begin in range(0, len(groups), at_once):
            wave = groups[begin : begin + at_once]
            tasks = cluster.parallelize(wave, len(wave))
            yield from tasks.map(lambda users: shared.value.tables(users)).collect()
        shared.destroy()


def _write(table: pa.Table, run: Run, name: str) -> Summary:
    """Write one Parquet file of a table, and return its entry for the manifest."""
    table = table.replace_schema_metadata({"nextpoi.format": str(FORMAT)})
    with (run.folder / "tables" / name).writing() as path:
        pq.write_table(table, path, row_group_size=ROW_GROUP, compression="zstd")
        file = {"path": name, "bytes": path.stat().st_size, "sha256": sha256_of(path)}
    if "user_id" in table.column_names and len(table):
        file |= {
            "first_user": table["user_id"][0].as_py(),
            "last_user": table["user_id"][-1].as_py(),
        }
    return file
