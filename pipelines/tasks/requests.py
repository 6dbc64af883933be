"""The requests that the DAGs and the pages send to nextpoi, and its answers. Both are plain JSON.

Teams keep the files of `nextpoi airflow` through upgrades, so both may only gain keys.
"""

import sys
import traceback
from datetime import datetime
from typing import Any, NotRequired, TypedDict

from pipelines.errors import explain, is_expected, is_final, redact
from pipelines.tasks import actions
from pipelines.tasks.connections import Connection, connected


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
    dag_run = actions.DagRun(
        run_id=request["run_id"],
        conf=request["conf"],
        run_type=request.get("run_type", ""),
        logical_date=datetime.fromisoformat(date) if date else None,
        state=request.get("state"),
    )
    if request["task"] == "report":
        will_retry = request.get("will_retry", False)
        return actions.report(dag_run, request["link"], request["connections"], will_retry)
    with connected(request["connections"]):
        match request["task"]:
            case "page":
                from pipelines.tasks.pages import serve

                dag_id = request.get("dag_id")
                sees_people = request.get("sees_people", False)
                return serve(dag_run, dag_id, request["page"], request["query"], sees_people)
            case "backtest":
                return actions.backtest(dag_run)
            case "forget":
                return actions.forget(dag_run)
            case "study_plan":
                return actions.study_plan(dag_run)
            case "study_trial":
                return actions.study_trial(dag_run, request["dataset"], request["variant"])
            case "study_report":
                return actions.study_report(dag_run)
            case "count_users":
                return actions.count_users(request["locations"])
            case stage:
                return actions.stage(dag_run, stage)
