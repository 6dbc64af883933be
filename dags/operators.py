"""The tasks and their buttons. Each hands its DAG run to nextpoi, and returns the answer."""

import json
import os
import subprocess
import threading
from collections.abc import Iterable
from contextlib import suppress
from typing import Any
from urllib.parse import quote, urlsplit

from airflow.configuration import conf
from airflow.sdk import BaseOperator, BaseOperatorLink, Connection, Param
from airflow.sdk.exceptions import (
    AirflowFailException,
    AirflowNotFoundException,
    AirflowSkipException,
)

from dags.deployment import Deployment, current_deployment, is_installed_here

PREFIX = "/nextpoi"
SECONDS_TO_END = 20  # A process gets this long after its pipe is closed, and is then killed.


def page_url(dag_id: str, run_id: str, page: str, absolute: bool = False) -> str:
    """The URL at which the plugin serves a run's page. It names the host only if `absolute`."""
    base = conf.get("api", "base_url", fallback="").rstrip("/")
    root = base if absolute else urlsplit(base).path
    return f"{root}{PREFIX}/{dag_id}/{quote(run_id, safe='{}')}/{page}"


class _PageLink(BaseOperatorLink):
    page = ""

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        return page_url(ti_key.dag_id, ti_key.run_id, self.page)


class QualityLink(_PageLink):
    name = "Data quality"
    page = "quality.html"


class RecommendationsLink(_PageLink):
    name = "Recommendations"
    page = "recommendations.html"


class MlflowLink(_PageLink):
    name = "MLflow run"
    page = "mlflow"


class BacktestLink(_PageLink):
    name = "Backtest report"
    page = "backtest.html"


class StudyLink(_PageLink):
    name = "Study report"
    page = "study.html"


def form_of(deployment: Deployment, dag_id: str) -> dict[str, Param]:
    """The params of a DAG's trigger form."""
    return {name: Param(**field) for name, field in deployment.forms[dag_id].items()}


def connections_of(deployment: Deployment) -> dict[str, dict[str, Any]]:
    """The fields of each Connection that the settings name."""
    found = {}
    for kind, name in deployment.connections.items():
        try:
            found[kind] = Connection.get(name).to_dict()
        except (AirflowNotFoundException, PermissionError):
            found[kind] = {"missing": name}
    return found


class Nextpoi(BaseOperator):
    """Asks nextpoi to do a piece of work: in this process, or in one of its own environment."""

    work = ""  # Its name in `pipelines.tasks.requests`. By default it is the task's id.
    process: "subprocess.Popen[str] | None" = None

    def execute(self, context: Any) -> Any:
        return self.ask(context)

    def ask(self, context: Any, **details: Any) -> Any:
        """Return the result, or raise. A mistake that no retry can mend gets no retry."""
        deployment = current_deployment()
        dag_run = context["dag_run"]
        request = {
            "task": self.work or self.task_id,
            "run_id": dag_run.run_id,
            "run_type": dag_run.run_type,
            "logical_date": dag_run.logical_date and dag_run.logical_date.isoformat(),
            "conf": dag_run.conf or {},
            "connections": connections_of(deployment),
            **details,
        }
        if is_installed_here():
            from pipelines.tasks.requests import answer

            reply: Any = answer(request)  # type: ignore[arg-type]
        else:
            reply = self._ask_a_process(deployment, request)
        if "error" in reply:
            raise (AirflowFailException if reply["final"] else RuntimeError)(reply["error"])
        return reply["result"]

    def on_kill(self) -> None:
        if self.process and self.process.stdin:
            with suppress(BrokenPipeError):
                self.process.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(SECONDS_TO_END)
            self.process.kill()

    def _ask_a_process(self, deployment: Deployment, request: dict[str, Any]) -> Any:
        python = deployment.command[0]
        if not os.path.exists(python):
            raise AirflowFailException(
                f"This worker has no {python}. Install nextpoi there, or run "
                "`nextpoi airflow` again from where it is installed."
            )
        process = deployment.start_process(stderr=subprocess.PIPE)
        self.process = process
        assert process.stdout
        relay = threading.Thread(target=self._log_lines, args=(process.stderr,), daemon=True)
        relay.start()
        try:
            with suppress(BrokenPipeError):
                print(json.dumps(request), file=process.stdin, flush=True)
            line = process.stdout.readline()
            process.wait()
        finally:
            self.on_kill()
            relay.join(SECONDS_TO_END)
        if not line:
            raise RuntimeError(f"nextpoi ended with code {process.returncode}. Its log is above.")
        return json.loads(line)

    def _log_lines(self, lines: Iterable[str]) -> None:
        for line in lines:
            self.log.info("%s", line.rstrip())


class Stage(Nextpoi):
    """Runs the stage that the task is named after."""

    def execute(self, context: Any) -> Any:
        summary = self.ask(context)
        if "skipped" in summary:
            raise AirflowSkipException(summary["skipped"])
        if self.task_id == "publish":
            event = context["outlet_events"][self.outlets[0]]
            event.extra = {"location": summary["location"], "run_id": context["dag_run"].run_id}
        return summary


class Report(Nextpoi):
    """Writes the reports, even after a failure. It then fails too, so the DAG run shows red."""

    work = "report"
    operator_extra_links = QualityLink(), RecommendationsLink(), MlflowLink()

    def execute(self, context: Any) -> None:
        link = page_url(self.dag_id, context["dag_run"].run_id, QualityLink.page, absolute=True)
        will_retry = context["ti"].try_number <= context["ti"].max_tries
        self.ask(context, link=link, will_retry=will_retry)


class Backtest(Nextpoi):
    """Replays past nights, and writes a page that is named after the DAG run."""

    work = "backtest"
    operator_extra_links = (BacktestLink(),)


class Forget(Nextpoi):
    """Erases the users that the form names, and returns the receipt."""

    work = "forget"


class StudyPlan(Nextpoi):
    """Prepares the data sets, and returns the `dataset` and the `variant` of each trial."""

    work = "study_plan"


class StudyTrial(Nextpoi):
    """Trains and scores one variant on one data set."""

    work = "study_trial"

    def __init__(self, dataset: str, variant: str, **options: Any) -> None:
        super().__init__(**options)
        self.dataset = dataset
        self.variant = variant

    def execute(self, context: Any) -> None:
        self.ask(context, dataset=self.dataset, variant=self.variant)


class StudyReport(Nextpoi):
    """Reports on the trials that finished."""

    work = "study_report"
    operator_extra_links = (StudyLink(),)
