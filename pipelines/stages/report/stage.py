"""The report stage. It runs after a failure too."""

from pipelines.config.settings import Settings
from pipelines.stages import has_finished
from pipelines.stages.report import quality, recommendations
from pipelines.store.layout import Run
from pipelines.store.summaries import ReportSummary, TrainSummary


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
        (run.folder / "recommendations.html").write_bytes(recommendations.page(run, links))
    run.save({**summary, "status": "failed" if facts["failure"] else "succeeded"})
    return ReportSummary(verdict=facts["verdict"], quality=(run.folder / "quality.html").url)
