"""The stages of a night, one for each task of the DAG. Importing this loads none of them."""

import threading

from pipelines.store.summaries import Summary

# In the order in which they run: each stage's name, and the module with the function of that name.
STAGES = {
    name: f"pipelines.stages.{name}.stage"
    for name in (
        "ingest",
        "prepare",
        "validate",
        "train",
        "promote",
        "recommend",
        "publish",
        "report",
    )
}
# Held while the runner imports the later stages in the background. Two threads that import the
# same large library at once may each be given a module that is only half loaded.
IMPORTING = threading.Lock()


def has_finished(summary: Summary, stage: str) -> bool:
    """Whether a run's `summary.json` records that the stage ended without an error."""
    return stage in summary and "error" not in summary[stage]


def failure(summary: Summary) -> tuple[str, str] | None:
    """The stage at which a run stopped and the cause, or None if all before `report` finished."""
    for stage in STAGES:
        if stage != "report" and not has_finished(summary, stage):
            killed = "It did not finish: it was killed, timed out or could not start. See its log."
            return stage, summary.get(stage, {}).get("error", killed)
    return None


def messages(summary: Summary, kind: str) -> list[str]:
    """The `warnings` or the `alerts` of all stages of a run, in order and each once."""
    stages = (summary[name] for name in STAGES if name in summary)
    return list(dict.fromkeys(text for stage in stages for text in stage.get(kind, [])))
