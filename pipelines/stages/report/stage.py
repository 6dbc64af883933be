"""The report stage, and the recommendations page. It runs after a failure too."""

from contextlib import suppress

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.evaluation.nights import METRICS
from pipelines.policy.answers import over_control, over_counting
from pipelines.stages import has_finished
from pipelines.stages.report import plots, quality
from pipelines.stages.report.pages import render
from pipelines.store.layout import Run
from pipelines.store.scorecard import Row, read_scorecard, series
from pipelines.store.summaries import (
    PromoteSummary,
    RecommendSummary,
    ReportSummary,
    Summary,
    TrainSummary,
)

TREND_NIGHTS = 60


def report(settings: Settings, run: Run) -> ReportSummary:
    """Write `quality.html` and `quality.json`, and `recommendations.html` if there are tables."""
    summary = run.summary
    facts = quality.facts(run)
    links = {"Data quality": "quality.html"}
    if has_finished(summary, "recommend"):
        links["Recommendations"] = "recommendations.html"
    if (run.folder / "data_docs/index.html").stat():
        links["Data Docs"] = "data_docs/index.html"
    if has_finished(summary, "train") and (page := run.summary_of(TrainSummary).mlflow_page):
        links["MLflow"] = page

    (run.folder / "quality.json").write_json(facts)
    (run.folder / "quality.html").write_bytes(quality.page(facts, links))
    if "Recommendations" in links:
        (run.folder / "recommendations.html").write_bytes(_recommendations_page(run, links))
    run.save({**summary, "status": "failed" if facts["failure"] else "succeeded"})
    return ReportSummary(verdict=facts["verdict"], quality=(run.folder / "quality.html").url)


def _recommendations_page(run: Run, links: dict[str, str]) -> bytes:
    """Render `recommendations.html` for a run that has tables. `links` maps labels to URLs."""
    summary = run.summary
    epochs = run.summary_of(TrainSummary).curve
    curve = [(n, e["validation_mrr"]) for n, e in enumerate(epochs, 1)]
    curve = [point for point in curve if point[1] is not None]
    scorecard: list[Row] = []
    with suppress(UserError):  # The recommend stage has warned of it.
        scorecard = [row for row in read_scorecard(run.store) if row["as_of"] <= run.as_of]
    trends = {
        table: plots.trend(
            table,
            *(series(scorecard, kind, table)[-TREND_NIGHTS:] for kind in ("published", "gate")),
        )
        for table in METRICS
    }
    made = run.summary_of(RecommendSummary).tables
    served_by = {name: table.get("served_by") for name, table in made.items()}
    version = run.summary_of(PromoteSummary).serving.version
    users = (run.folder / "samples.json").read_json()
    return render(
        "recommendations.html",
        **summary,
        links=links,
        counted_moves=served_by.get("after") == "baseline",
        over_counting=over_counting(scorecard, served_by, version),
        over_control=over_control(scorecard),
        curve=curve and plots.lines({"validation": curve}, "epoch", "MRR"),
        scored=_latest_scored_night(scorecard),
        trends=trends,
        dormant=(run.folder / "dormant.json").read_json(),
        users=[{**user, "map": plots.user_map(user["history"], user["next"])} for user in users],
    )


def _latest_scored_night(scorecard: list[Row]) -> Summary | None:
    """The newest published night in the scorecard, with its rows nested as in `figures`."""
    rows = [row for row in scorecard if row["kind"] == "published"]
    if not rows:
        return None
    night = {(r["table"], r["segment"]): r for r in rows if r["as_of"] == rows[-1]["as_of"]}
    tables = {
        table: {
            **night[table, "all"],
            "segments": {s: r for (t, s), r in night.items() if t == table},
            "over_nearby": _over_nearby(night[table, "all"]),
        }
        for table in METRICS
        if (table, "all") in night
    }
    return {
        "as_of": rows[-1]["as_of"],
        "days": max(row["days_observed"] or 0 for row in night.values()),
        "tables": tables,
    }


def _over_nearby(row: Row) -> Summary | None:
    if not (ratio := row.get("nearby_ratio")):
        return None
    baseline = (row["model"] or 0) / ratio
    return {**row, "baseline": baseline, "ratio": ratio, "margin": row["nearby_margin"]}
