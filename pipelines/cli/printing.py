"""Results as text for a terminal."""

import re
from collections.abc import Sequence
from typing import Any

from pipelines.reader import Night
from pipelines.store.layout import Run
from pipelines.store.summaries import PromoteSummary, PublishSummary, Summary, TrainSummary

FIGURES = ["acc@1", "acc@5", "acc@10", "acc@15", "acc@20", "mrr"]


def columns(rows: Sequence[Sequence[Any]]) -> str:
    """Format rows as aligned columns. Control characters in the data are escaped.

    >>> print(columns([["a", 0.5], ["b\\x1b", None]]))
    a      0.500
    b\\x1b
    """
    cells = [[_text(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def user_list(rows: list[Summary]) -> str:
    """Format one user's rows of a published table. There must be at least one row."""
    names = ["rank", "poi_id", "category", "score", "distance_km", "source", "reason"]
    names = ["slot_start"] * ("slot_start" in rows[0]) + names
    return columns([names, *([row[name] for name in names] for row in rows)])


def evaluation(result: Summary) -> str:
    """Format the result of `pipelines.experiments.evaluate.evaluate` as a table of metrics."""
    label = result["model"] + " (LEAKING: it saw its targets' intervals)" * result["leaking"]
    spans = [f"{low:.3f}-{high:.3f}" for low, high in map(result["intervals"].get, FIGURES)]
    parts = {
        "  revisits": result["revisits"],
        "  new places": result["new_places"],
        **result["rules"],
    }
    rows: list[list[Any]] = [
        ["", "cases", *FIGURES],
        [label, result["cases"], *map(result.get, FIGURES)],
        ["  95% interval", "", *spans],
        *([name, part["cases"], *map(part.get, FIGURES)] for name, part in parts.items()),
    ]
    return f"{columns(rows)}\n\nThe top 20 lists cover {result['coverage@20']:.0%} of the places."


def closing_words(run: Run) -> str:
    """The text shown after a successful run: sample lists, metrics and the outputs' locations."""
    trained = run.summary_of(TrainSummary)
    blocks = [
        f"{_text(user['user_id'])}, {user['checkins']:,} check-ins\n{user_list(user['next'][:5])}"
        for user in (run.folder / "samples.json").read_json()
        if user["next"]
    ]
    test, heuristic = trained.test, trained.rules["counting"]
    blocks.append(
        f"Test Acc@10 {test['acc@10']:.3f} and MRR {test['mrr']:.3f}; the counting rule has "
        f"{heuristic['acc@10']:.3f} and {heuristic['mrr']:.3f}.\n"
        f"{run.summary_of(PromoteSummary).reason}"
    )
    places: list[list[Any]] = [
        ["Tables", run.store.published / "latest.json"],
        ["Recommendations", run.folder / "recommendations.html"],
        ["Data quality", run.folder / "quality.html"],
        ["Summary", run.folder / "summary.json"],
        ["MLflow", trained.mlflow_page or f"run {trained.mlflow_run}"],
    ]
    return "\n\n".join([*blocks, *run.summary_of(PublishSummary).warnings, columns(places)])


def night_heading(night: Night) -> str:
    model = night.manifest["model"]
    return f"As of {night.manifest['as_of']}, by {model['name']} (version {model['version']})"


def _text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3f}"
    return re.sub(
        r"[\x00-\x1f\x7f-\x9f]", lambda c: repr(c[0])[1:-1], "" if value is None else str(value)
    )
