"""The data-quality report: its facts, and its page."""

import re
from collections import Counter, defaultdict
from typing import Any

from models.settings import FAMILIES
from pipelines.stages.report import plots, render
from pipelines.store.formats import FORMAT
from pipelines.store.layout import Run
from pipelines.store.ledger import list_dumps
from pipelines.store.summaries import Summary, TrainSummary

EXAMPLES = 3
_PERSONAL = {"examples", "bursting", "too_fast", "scattered", "map", "dumps", "passed_over"}
# What `repr` has quoted. It takes double quotes only for a text with a single one.
_QUOTED = re.compile(r"""(?<!\w)("[^"]*'[^"]*"|'(?:[^'\\]|\\.)*')(?!\w)""")
_PREPARED_STEPS = {
    "rows_before_as_of": "Before the as-of time, without opted-out users and listed bots",
    "distinct_checkins": "Without repeats",
}


def facts(run: Run) -> Summary:
    """The content of `quality.json`, which is all that the quality page shows.

    The run may have failed at any stage, and `ingest` and `prepare` then leave partial summaries.
    """
    progress = run.progress
    ingested, prepared = (run.summary.get(stage, {}) for stage in ("ingest", "prepare"))
    met = {dump["id"] for dump in ingested.get("dumps", [])}
    dumps = [d for d in list_dumps(run.store) if d.status == "accepted" or d.id in met]
    reasons = Counter[str]()
    examples = defaultdict[str, list[Summary]](list)
    for dump in reversed(dumps):
        reasons.update(dump.reasons)
        for reason, rows in dump.examples.items():
            examples[reason] += [{**row, "file": dump.file} for row in rows]
    stopped = progress.failure
    funnel = [("Read", sum(d.read for d in dumps)), ("Accepted", sum(d.accepted for d in dumps))]
    funnel += [(label, prepared[key]) for key, label in _PREPARED_STEPS.items() if key in prepared]
    if "checkins" in prepared:
        funnel.append(_last_step(prepared["checkins"], progress.result(TrainSummary)))
    return {
        "format": FORMAT,
        "run_id": run.id,
        "as_of": prepared.get("as_of"),
        "verdict": "failed" if stopped else "warnings" if progress.warnings else "passed",
        "failure": stopped and {"stage": stopped[0], "cause": stopped[1]},
        "warnings": progress.warnings,
        "funnel": [{"step": step, "rows": rows} for step, rows in funnel],
        "k_core_checkins": prepared.get("checkins"),
        "dumps": [dump.model_dump(exclude={"examples"}) for dump in dumps if dump.id in met],
        "passed_over": ingested.get("passed_over", {}),
        "places": ingested.get("places"),
        "rejected": [
            {"reason": reason, "rows": rows, "examples": examples[reason][:EXAMPLES]}
            for reason, rows in reasons.most_common()
        ],
        "checks": [check for stage in progress.stages.values() for check in stage.checks],
        "profile": (run.folder / "profile.json").read_json()
        if "validate" in progress.stages
        else None,
        "stages": {
            name: {"seconds": stage.seconds, "peak_memory_mb": stage.peak_memory_mb}
            for name, stage in progress.stages.items()
            if name != "report"
        },
    }


def without_people(found: Any) -> Any:
    """The result of `facts` without rows, ids, the map, or the values that its messages quote."""
    if isinstance(found, dict):
        return {k: type(v)() if k in _PERSONAL else without_people(v) for k, v in found.items()}
    if isinstance(found, list):
        return [without_people(each) for each in found]
    return _QUOTED.sub("…", found) if isinstance(found, str) else found


def _last_step(in_k_core: int, trained: TrainSummary | None) -> tuple[str, int]:
    """What was trained on. For a run that did not get that far, what the filter has left."""
    if trained is None or (rows := trained.trained_checkins) is None:
        return "After the k-core filter", in_k_core
    if not trained.trained:
        what = "nothing, since a model for the same check-ins exists"
    elif trained.continued_from:
        what = f"those new to version {trained.continued_from}, in a warm start"
    else:
        what = FAMILIES[trained.model].learns_from
    return f"Trained on: {what}", rows


def page(found: Summary, links: dict[str, str]) -> bytes:
    """Render `quality.html` from the result of `facts`. `links` maps labels to URLs."""
    images = {}
    if profile := found["profile"]:
        counts = profile["histograms"]
        images = {
            "volume": plots.volume(counts["day"]),
            "gap": plots.histogram(counts["gap"], "Δt in hours"),
            "distance": plots.histogram(counts["distance"], "Δd in km"),
            "hour": plots.histogram(counts["hour"], "local hour of the day", logarithmic=False),
            "map": profile["map"] and plots.density_map(profile["map"]),
        }
    # A failed check gets a card of its own, and so is left out of the other messages.
    bad = [check for check in found["checks"] if check["status"] in ("failed", "crashed")]
    headings = tuple(f'The check "{check["name"]}"' for check in bad)
    cause = (found["failure"] or {}).get("cause", "")
    return render(
        "quality.html",
        **found,
        bad_checks=sorted(bad, key=lambda c: (c["status"], c["severity"])),
        other_warnings=[text for text in found["warnings"] if not text.startswith(headings)],
        other_cause=None if cause.startswith(headings) else cause,
        images=images,
        links=links,
    )
