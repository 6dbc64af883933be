"""The requests that the DAGs and the pages send to nextpoi, and its answers. Both are plain JSON.

Teams keep the files of `nextpoi airflow` through upgrades, so both may only gain keys.
"""

import logging
import sys
import traceback
from collections.abc import Mapping
from dataclasses import asdict
from datetime import datetime
from typing import Any, NotRequired, TypedDict

from pipelines.config.loading import load_settings
from pipelines.errors import ServiceError, UserError, explain, is_expected, is_final, redact
from pipelines.notification import notify
from pipelines.operations.forget import Receipt, is_in_vain, receipt_text
from pipelines.reader import latest
from pipelines.runner import conclude, run_stage
from pipelines.store.formats import FORMAT
from pipelines.store.layout import Run, receipt_location, safe_run_id
from pipelines.store.summaries import Summary
from pipelines.tasks.connections import Connection, connected
from pipelines.tasks.form import DagRun, check_within

log = logging.getLogger(__name__)


def stage(dag_run: DagRun, name: str) -> Summary:
    """Run a stage, and return its single values. The rest is in `summary.json`."""
    settings = dag_run.settings()
    summary = run_stage(name, settings, Run.open(settings, dag_run.run_id))
    single = {key: value for key, value in summary.items() if not isinstance(value, dict | list)}
    is_late = name == "publish" and not summary["published"]
    return single | ({"skipped": summary["warnings"][0]} if is_late else {})


def report(
    dag_run: DagRun, link: str, connections: Mapping[str, Connection], will_retry: bool = False
) -> None:
    """Write the reports. If the run has failed, notify with `link` and raise a UserError.

    It opens the connections itself, since one that cannot be used must be notified too.

    Args:
        will_retry: Whether Airflow tries this task again if it fails. A connection that was not
            found may be there by then, so nobody is woken yet.
    """
    try:
        with connected(connections):
            cause = conclude(dag_run.settings(), dag_run.run_id, link=link)
    except (UserError, ServiceError) as error:
        if will_retry and not is_final(error):
            raise
        cause = explain(error)
        notify(load_settings(), dag_run.run_id, cause, None)
    if cause:
        raise UserError(cause)


def backtest(dag_run: DagRun) -> Summary:
    """Replay past nights, and write a page that is named after the DAG run."""
    from pipelines.experiments.backtest import backtest as replay

    result = replay(dag_run.settings(), safe_run_id(dag_run.run_id))
    return {"tables": asdict(result)["tables"], "report": result.report}


def forget(dag_run: DagRun) -> Receipt:
    """Erase the users that the form names, keep the receipt for the run's tabs, and return it.

    Raises:
        UserError: Also if nobody was found, so that the run shows red.
    """
    from pipelines.operations.forget.erase import forget as erase

    settings = dag_run.without_request().settings()
    file = dag_run.conf.get("file")
    check_within(
        settings, "the file of users", filter(None, [file]), [settings.store, *settings.input]
    )
    users = dag_run.conf.get("users") or []
    receipt = erase(settings, users, file, bool(dag_run.conf.get("dry_run")))
    receipt_location(settings, dag_run.run_id).write_json({"format": FORMAT, **receipt})
    log.info("%s", receipt_text(receipt))
    if is_in_vain(receipt):
        raise UserError(receipt["warnings"][0])
    return receipt


def study_plan(dag_run: DagRun) -> list[dict[str, str]]:
    """Prepare the study's data sets, and list its trials."""
    from pipelines.experiments.study import plan

    return [{"dataset": name, "variant": variant} for name, variant in plan(dag_run.settings())]


def study_trial(dag_run: DagRun, dataset: str, variant: str) -> None:
    """Run one of those trials."""
    from pipelines.experiments.study import run_trial

    run_trial(dag_run.settings(), dataset, variant)


def study_report(dag_run: DagRun) -> dict[str, str]:
    """Write the study's page and its CSV file, and return their locations."""
    from pipelines.experiments.study_report import write_report

    return write_report(dag_run.settings())


def count_users(locations: list[str]) -> dict[str, int]:
    """The users in `next` at each place that has it published. This is the example consumer."""
    nights = {location: latest(location) for location in locations}
    return {
        location: len(night.read("next")["user_id"].unique())
        for location, night in nights.items()
        if "next" in night.manifest["tables"]
    }


class Request(TypedDict):
    """What is asked for, and of which DAG run. `conf` holds the values of its form."""

    task: str  # a stage's name, or one of those in `_perform`
    run_id: str
    conf: dict[str, Any]
    connections: dict[str, Connection]
    run_type: NotRequired[str]
    logical_date: NotRequired[str | None]
    # The others each belong to one task.
    link: NotRequired[str]
    will_retry: NotRequired[bool]
    page: NotRequired[str]
    state: NotRequired[str]
    dag_id: NotRequired[str]
    sees_people: NotRequired[bool]
    query: NotRequired[dict[str, str]]
    dataset: NotRequired[str]
    variant: NotRequired[str]
    locations: NotRequired[list[str]]


class Answer(TypedDict, total=False):
    """The `result`, or else the `error` and whether it is `final`, so that no retry can help."""

    result: Any
    error: str
    final: bool


def answer(request: Request) -> Answer:
    """Do the work. The traceback of an unexpected error goes to the log."""
    try:
        return {"result": _perform(request)}
    except Exception as error:
        if not is_expected(error):
            print(redact(traceback.format_exc()), file=sys.stderr)
        return {"error": explain(error), "final": is_final(error)}


def _perform(request: Request) -> Any:
    date = request.get("logical_date")
    dag_run = DagRun(
        run_id=request["run_id"],
        conf=request["conf"],
        run_type=request.get("run_type", ""),
        logical_date=datetime.fromisoformat(date) if date else None,
        state=request.get("state"),
    )
    if request["task"] == "report":
        will_retry = request.get("will_retry", False)
        return report(dag_run, request["link"], request["connections"], will_retry)
    with connected(request["connections"]):
        match request["task"]:
            case "page":
                from pipelines.tasks.pages import serve

                dag_id = request.get("dag_id")
                sees_people = request.get("sees_people", False)
                return serve(dag_run, dag_id, request["page"], request["query"], sees_people)
            case "backtest":
                return backtest(dag_run)
            case "forget":
                return forget(dag_run)
            case "study_plan":
                return study_plan(dag_run)
            case "study_trial":
                return study_trial(dag_run, request["dataset"], request["variant"])
            case "study_report":
                return study_report(dag_run)
            case "count_users":
                return count_users(request["locations"])
            case name:
                return stage(dag_run, name)
