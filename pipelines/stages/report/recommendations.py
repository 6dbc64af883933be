"""The recommendations page."""

from datetime import datetime

from pipelines.stages.report import plots
from pipelines.stages.report.pages import render
from pipelines.store.layout import Run
from pipelines.store.summaries import TrainSummary


def page(run: Run, links: dict[str, str]) -> bytes:
    """Render `recommendations.html` for a run that has tables. `links` maps labels to URLs."""
    summary, epochs = run.summary, run.summary_of(TrainSummary).curve
    curve = [(n, e["validation_mrr"]) for n, e in enumerate(epochs, 1)]
    curve = [point for point in curve if point[1] is not None]
    # Other runs may have failed part of the way, so their summaries are read as plain JSON.
    scored = (other.get("recommend", {}).get("reality") for other in run.store.summaries())
    nights = {datetime.fromisoformat(each["as_of"]): each for each in scored if each}
    past = {
        table: points
        for table in ("next", "discover")
        if (
            points := [
                (at, n[table]["acc@10"]) for at, n in sorted(nights.items()) if n[table]["cases"]
            ]
        )
    }
    users = (run.folder / "samples.json").read_json()
    return render(
        "recommendations.html",
        **summary,
        links=links,
        curve=curve and plots.lines({"validation": curve}, "epoch", "MRR"),
        past=past and plots.lines(past, "night published", "Acc@10 on what followed"),
        users=[{**user, "map": plots.user_map(user["history"], user["next"])} for user in users],
    )
