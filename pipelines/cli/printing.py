"""Results as text for a terminal."""

from typing import TYPE_CHECKING, Any

from expectations.wording import counted, duration
from pipelines.policy.scorecard import Answer
from pipelines.reader import Night
from pipelines.store.comparison import TableResults
from pipelines.store.layout import Run
from pipelines.store.manifests import TableRow
from pipelines.store.summaries import STAGES, PromoteSummary, Summary, TrainSummary
from pipelines.terminal import columns, printable

if TYPE_CHECKING:  # These modules take seconds to import.
    from pipelines.experiments.backtest import BacktestResult
    from pipelines.experiments.tune import TuningResult
    from pipelines.operations.check import Finding
    from pipelines.operations.status import Status
    from pipelines.stages.recommend.page_data import Sample

FIGURES = ["acc@1", "acc@5", "acc@10", "acc@15", "acc@20", "mrr"]
SAMPLE_ROWS = 5  # of a list, after a run


def user_list(rows: list[TableRow]) -> str:
    """Format one user's rows of a published table. There must be at least one row."""
    return _list(rows, ["area", "slot_start", "from_poi_id", "rank", "poi_id", "name", "category"])


def place_list(rows: list[TableRow]) -> str:
    """Format one place's rows of `similar` or `audience`. There must be at least one row."""
    place = columns([[rows[0][key] for key in ("poi_id", "name", "category") if rows[0][key]]])
    listed = ["rank", "user_id", "similar_poi_id", "similar_name", "similar_category"]
    return f"{place}\n{_list(rows, listed)}"


def _list(rows: list[TableRow], first: list[str]) -> str:
    """Of the columns `first`, those that no row has a value for are left out."""
    names = [name for name in first if any(row.get(name) is not None for row in rows)]
    names += ["score", "distance_km", "source", *(["arm"] if "arm" in rows[0] else []), "reason"]
    return columns([names, *([row[name] for name in names] for row in rows)])


def evaluation(result: Summary) -> str:
    """Format the result of `pipelines.experiments.evaluate.evaluate` as a table of metrics."""
    label = result["model"]
    if result["leaking"]:
        label += " (LEAKING: it saw its targets' intervals)"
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


def beside_baseline(tables: TableResults) -> str:
    """A line for each table."""
    rows: list[list[Any]] = [["table", "metric", "cases", "model", "baseline", "ratio"]]
    for name, table in tables.items():
        lines = [(name, table.metric, table), ("  beside popular nearby", "", table.over_nearby)]
        for label, metric, row in lines:
            if row:
                rows.append([label, metric, row.cases, row.model, row.baseline, f"{row:.3f}"])
    return columns(rows)


def backtest(result: "BacktestResult") -> str:
    """The ratios of each night, and the figures of all nights together."""
    nights = [[n.as_of, *(f"{row:.3f}" for row in n.tables.values())] for n in result.nights]
    by_night = columns([["night", *result.tables], *nights])
    overall = beside_baseline(result.tables | result.place_tables)
    return f"{by_night}\n\n{overall}\n\nReport  {result.report}"


def tuning(result: "TuningResult") -> str:
    """Format the result of `pipelines.experiments.tune.tune`."""
    rows = [
        ["Trials", str(result.trials)],
        ["Tuned on", ", ".join(result.tuned_on)],
        ["Confirmed on", ", ".join(result.confirmed_on)],
        *([f"Best {key}", f"{value:.3g}"] for key, value in result.best.items()),
        *([f"Gain on {name}", f"{row:.3f}"] for name, row in result.tables.items()),
        ["File", result.output],
    ]
    return f"{columns(rows)}\n\n{result.verdict}"


def closing_words(run: Run, with_samples: bool) -> str:
    """The text shown after a successful run: sample lists, metrics and the outputs' locations.

    Args:
        with_samples: They show people's ids and habits, which must not end up in a log.
    """
    trained = run.summary_of(TrainSummary)
    samples = (run.folder / "samples.json").read_json() if with_samples else []
    blocks = [_next_places(user) for user in samples if user["next"]]
    if mover := next((user for user in samples if user.get("after")), None):
        blocks.append(_after_a_checkin(mover))
    promoted = run.summary_of(PromoteSummary)
    figures = f"\n{beside_baseline(trained.tables)}" if trained.tables else ""
    blocks += [promoted.gate_note + figures, promoted.reason]
    places: list[list[Any]] = [
        ["Tables", run.store.published / "latest.json"],
        ["Recommendations", run.folder / "recommendations.html"],
        ["Data quality", run.folder / "quality.html"],
        ["Summary", run.folder / "summary.json"],
        ["MLflow", trained.mlflow_page or f"run {trained.mlflow_run}"],
    ]
    if warnings := run.progress.warnings:
        blocks.append(f"{counted(len(warnings), 'warning')}:\n{_bullets(warnings)}")
    return "\n\n".join([*blocks, columns(places)])


def finding(found: "Finding") -> str:
    """One result of `nextpoi check`."""
    start = f"{'ok' if found.is_ok else 'PROBLEM':7}  {found.subject:12}  "
    return (start + f"\n{' ' * 23}".join(map(printable, found.detail.splitlines()))).rstrip()


def status(found: "Status") -> str:
    """Format the result of `pipelines.operations.status.status`."""
    blocks = []
    if night := found.published:
        blocks.append(
            f"{found.location}\nAs of {night.as_of}, which is {duration(night.age_hours)} ago, "
            f"by {night.model['name']} (version {night.model['version']})"
        )
        rows = [["table", "rows", "served by", "better than counting?"]]
        for name, table in night.tables.items():
            answer = _in_words(found.over_counting.get(name))
            rows.append([name, f"{table['rows']:,}", table["served_by"], answer])
        blocks.append(columns(rows))
    if arms := [[name, _in_words(answer)] for name, answer in found.over_control.items()]:
        blocks.append(columns([["count", "higher than in the control arm?"], *arms]))
    if found.nights:
        rows = [["run", "started (UTC)", "status", "warnings", *(f"{s} s" for s in STAGES)]]
        for run in found.nights:
            seconds = [f"{run.seconds[s]:.0f}" if s in run.seconds else "" for s in STAGES]
            started = run.started[:16].replace("T", " ")
            rows.append([run.run_id, started, run.status, str(len(run.warnings)), *seconds])
        blocks.append(columns(rows))
        if warnings := found.nights[0].warnings:
            blocks.append(f"Warnings of the newest run:\n{_bullets(warnings)}")
    return "\n\n".join(blocks)


def _in_words(answer: Answer | None) -> str:
    return "" if answer is None else f"{answer.words} {answer.basis and f'From {answer.basis}.'}"


def _bullets(texts: list[str]) -> str:
    return "\n".join(f"- {printable(text)}" for text in texts)


def _next_places(sample: "Sample") -> str:
    heading = f"{printable(sample['user_id'])}, {counted(sample['checkins'], 'check-in')}"
    return f"{heading}\n{user_list(sample['next'][:SAMPLE_ROWS])}"


def _after_a_checkin(sample: "Sample") -> str:
    place = ", ".join(printable(value) for value in sample["at"].values() if value)
    rows = [{**row, "from_poi_id": None} for row in sample["after"][:SAMPLE_ROWS]]
    return f"{printable(sample['user_id'])}, after a check-in at {place}\n{user_list(rows)}"


def night_heading(night: Night) -> str:
    model = night.manifest["model"]
    return f"As of {night.manifest['as_of']}, by {model['name']} (version {model['version']})"
