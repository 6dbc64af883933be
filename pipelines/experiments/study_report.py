"""The study's page and CSV, from whichever trials have finished."""

import csv
import io

import numpy as np

from models.evaluation import intervals, per_case
from pipelines.config.settings import Settings
from pipelines.experiments.study import TITLES, Trial, Variant, datasets, experiments
from pipelines.io import locate
from pipelines.stages.report import plots, render
from pipelines.store.summaries import Summary

Finished = dict[str, tuple[Variant, dict[str, np.ndarray]]]


def write_report(settings: Settings) -> dict[str, str]:
    """Write the study's HTML page and its CSV file, and return their locations by label."""
    pages: dict[str, list[Summary]] = {}
    every = []
    missing = set()
    for dataset, each in datasets(settings).items():
        for experiment, variants in experiments(settings).items():
            finished: Finished = {}
            for label, variant in variants.items():
                result = Trial(each, variant).result
                if found := result.read_version():
                    finished[label] = variant, dict(np.load(io.BytesIO(found[0])))
                else:
                    missing.add(result)
            if not finished:
                continue
            for name in ["models", "cold"] if experiment == "models" else [experiment]:
                rows = _rows(finished, "cold" if name == "cold" else "test")
                table = {
                    "title": TITLES[name],
                    "rows": rows,
                    "images": rows and _images(name, rows),
                }
                pages.setdefault(dataset, []).append(table)
                every += [{"dataset": dataset, "experiment": name, **row} for row in rows]
    page = locate(settings.store) / "study/report.html"
    table_file = locate(settings.store) / "study/report.csv"
    page.write_bytes(render("study.html", datasets=pages, missing=len(missing)))
    table_file.write_bytes(to_csv(every).encode())
    return {"Report": page.url, "CSV": table_file.url}


def to_csv(rows: list[Summary]) -> str:
    """Format rows as CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""

    def inert(value: object) -> object:
        if isinstance(value, float):
            return round(value, 5)
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    text = io.StringIO()
    csv.writer(text).writerows([*map(list, rows[:1]), *(map(inert, row.values()) for row in rows)])
    return text.getvalue()


def _rows(finished: Finished, part: str) -> list[Summary]:
    rows = []
    reference = None
    for label, (variant, result) in finished.items():
        user = result[f"{part}_user"]
        if not len(user):
            return []
        hits = per_case(result[part])
        figures = {name: by_seed.mean(0) for name, by_seed in hits.items()}
        reference = figures["acc@10"] if reference is None else reference
        figures["difference"] = figures["acc@10"] - reference
        spans = intervals({name: figures[name] for name in ("acc@10", "mrr", "difference")}, user)
        by_seed = hits["acc@10"].mean(1)
        rows.append(
            {
                "variant": label,
                "leaking": variant.model.get("leak", False),
                "cases": len(user),
                **{name: float(values.mean()) for name, values in figures.items()},
                **{f"{name}_low": low for name, (low, _) in spans.items()},
                **{f"{name}_high": high for name, (_, high) in spans.items()},
                "seeds": len(by_seed),
                "acc@10_seed_range": float(np.ptp(by_seed)),
                **{key: result[key].item() for key in ("rate", "epoch", "seconds")},
            }
        )
    return rows


def _images(experiment: str, rows: list[Summary]) -> list[str]:
    if experiment in ("units", "batch"):
        sized = sorted((int(row["variant"].split()[0]), row) for row in rows)
        return [
            plots.lines(
                {"st-clstm": [(n, row[key]) for n, row in sized]}, experiment, label, doubling=True
            )
            for key, label in {"acc@10": "Acc@10", "seconds": "seconds of training"}.items()
        ]
    spans = [[row["acc@10_low"], row["acc@10_high"]] for row in rows]
    return [
        plots.ranges([r["variant"] for r in rows], [r["acc@10"] for r in rows], spans, "Acc@10")
    ]
