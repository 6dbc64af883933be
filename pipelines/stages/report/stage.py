"""The report stage: how the lists have done, and the run's pages. It runs after a failure too."""

from contextlib import suppress
from dataclasses import replace
from datetime import datetime

from pipelines.config.settings import Settings
from pipelines.config.tables import GATED
from pipelines.errors import LeaseLost, UserError, explain
from pipelines.policy.scorecard import over_control, over_counting
from pipelines.stages.report import plots, quality, render
from pipelines.store.comparison import TableFigures
from pipelines.store.erasures import Erasures
from pipelines.store.formats import iso
from pipelines.store.layout import Run
from pipelines.store.scorecard import Row, read_scorecard, series
from pipelines.store.summaries import (
    PrepareSummary,
    PromoteSummary,
    PublishSummary,
    RecommendSummary,
    ReportSummary,
    StageRecord,
    Summary,
    TrainSummary,
)

TREND_NIGHTS = 60


def report(settings: Settings, run: Run) -> ReportSummary:
    """Bring the scorecard up to date if the night has succeeded, and write the pages."""
    warnings = []
    alerts = []
    if _has_data_to_score_on(run):
        try:
            # It loads PyTorch, on which the report of a failure must not depend.
            from pipelines.stages.report.scorecard import keep_scorecard

            warnings = keep_scorecard(settings, run)
        except LeaseLost:
            raise
        except Exception as error:  # The tables are published, so the night has not failed.
            alerts.append(f"The scorecard was not updated. {explain(error)}")
    warnings += alerts
    status = "failed" if run.progress.failure else "succeeded"
    run.save({**run.summary, "report": {"warnings": warnings}})
    verdict = write_pages(run)
    run.save({**run.summary, "status": status})
    page = (run.folder / "quality.html").url
    return ReportSummary(verdict=verdict, quality=page, warnings=warnings, alerts=alerts)


def _has_data_to_score_on(run: Run) -> bool:
    """Retention or `forget` may have changed the run's check-ins since it was published."""
    if run.progress.failure or run.has_only_reports:
        return False
    return run.summary_of(PrepareSummary).erasures == Erasures.read(run.store.root).requests


def write_pages(run: Run) -> str:
    """Write `quality.html` and `.json`, and `recommendations.html`. Return the run's verdict."""
    facts = quality.facts(run)
    links = {"Data quality": "quality.html"}
    if run.progress.has_finished("recommend"):
        links["Recommendations"] = "recommendations.html"
    if (run.folder / "data_docs/index.html").stat():
        links["Data Docs"] = "data_docs/index.html"
    if (trained := run.progress.result(TrainSummary)) and trained.mlflow_page:
        links["MLflow"] = trained.mlflow_page

    (run.folder / "quality.json").write_json(facts)
    (run.folder / "quality.html").write_bytes(quality.page(facts, links))
    if "Recommendations" in links:
        (run.folder / "recommendations.html").write_bytes(_recommendations_page(run, links))
    return facts["verdict"]


def _recommendations_page(run: Run, links: dict[str, str]) -> bytes:
    """Render `recommendations.html` for a run that has tables. `links` maps labels to URLs."""
    trained = run.summary_of(TrainSummary)
    promoted = run.summary_of(PromoteSummary)
    made = run.summary_of(RecommendSummary)
    curve = [(n, e["validation_mrr"]) for n, e in enumerate(trained.curve, 1)]
    curve = [point for point in curve if point[1] is not None]
    scorecard: list[Row] = []
    with suppress(UserError):  # `report` has warned of it.
        scorecard = [row for row in read_scorecard(run.store) if row.as_of <= run.as_of]

    def nights(kind: str, table: str) -> dict[datetime, Row]:
        return {row.as_of: row for row in series(scorecard, kind, table)[-TREND_NIGHTS:]}

    served_by = {name: table.get("served_by") for name, table in made.tables.items()}
    users = (run.folder / "samples.json").read_json()
    return render(
        "recommendations.html",
        run_id=run.id,
        as_of=iso(run.as_of),
        train=trained,
        promote=promoted,
        recommend=made,
        publish=run.progress.result(PublishSummary),
        warnings=trained.warnings
        + made.warnings
        + run.progress.stages.get("report", StageRecord()).warnings,
        links=links,
        counted_moves=served_by.get("after") == "baseline",
        over_counting=over_counting(scorecard, served_by, promoted.serving.version),
        over_control=over_control(scorecard),
        curve=curve and plots.lines({"validation": curve}, "epoch", "MRR"),
        scored=_latest_scored_night(scorecard),
        trends={t: plots.trend(t, nights("published", t), nights("gate", t)) for t in GATED},
        dormant=(run.folder / "dormant.json").read_json(),
        users=[{**user, "map": plots.user_map(user["history"], user["next"])} for user in users],
    )


def _latest_scored_night(scorecard: list[Row]) -> Summary | None:
    """The newest published night in the scorecard, with the figures of its tables."""
    rows = [row for row in scorecard if row.kind == "published"]
    if not (night := [row for row in rows if row.as_of == rows[-1].as_of]):
        return None
    by_table = {name: {r.segment: r for r in night if r.table == name} for name in GATED}
    return {
        "as_of": night[0].as_of,
        "days": max(row.days_observed for row in night),
        "tables": {name: _figures(segments) for name, segments in by_table.items() if segments},
    }


def _figures(segments: dict[str, Row]) -> TableFigures:
    """One table's rows of a night, as they were before they went into the scorecard."""
    row = segments["all"]
    nearby = None
    if ratio := row.nearby_ratio:
        baseline = (row.model or 0) / ratio
        nearby = replace(row, baseline=baseline, ratio=ratio, margin=row.nearby_margin)
    shared = {key: value for key, value in vars(row).items() if key in vars(TableFigures())}
    return TableFigures(**shared, segments=dict(segments), over_nearby=nearby)
