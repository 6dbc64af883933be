"""Tasks that call the same functions as the command line."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from airflow.sdk import BaseOperator, Connection
from airflow.sdk.exceptions import (
    AirflowFailException,
    AirflowNotFoundException,
    AirflowSkipException,
)

from dags.links import (
    BacktestLink,
    MlflowLink,
    QualityLink,
    RecommendationsLink,
    StudyLink,
    page_url,
)
from pipelines.config.loading import load_settings
from pipelines.config.settings import Settings
from pipelines.errors import explain, is_final
from pipelines.store.summaries import Summary
from pipelines.tasks import actions
from pipelines.tasks.connections import connected, connection_names


@contextmanager
def no_retry_of_mistakes() -> Iterator[None]:
    """Fail the task without retries on an error that a retry cannot fix."""
    try:
        yield
    except Exception as error:
        if is_final(error):
            raise AirflowFailException(explain(error)) from None
        raise


@contextmanager
def in_task() -> Iterator[None]:
    """`no_retry_of_mistakes`, with the Airflow Connections that the settings name in use."""
    with no_retry_of_mistakes(), connected(_connections()):
        yield


def _connections() -> dict[str, Any]:
    deployment, found = load_settings().airflow, dict[str, Any]()
    for kind, name in connection_names(deployment).items():
        try:
            found[kind] = Connection.get(name).to_dict()
        except (AirflowNotFoundException, PermissionError):
            found[kind] = {"missing": name}
    return found


def settings_of(dag_run: Any) -> Settings:
    """The settings of a DAG run. A scheduled or backfill run's cutoff is its logical date."""
    return _plain(dag_run, "").settings()


def _plain(dag_run: Any, run_id: str) -> actions.DagRun:
    return actions.DagRun(run_id, dag_run.conf or {}, dag_run.run_type, dag_run.logical_date)


class Stage(BaseOperator):
    """Runs the stage that the task is named after."""

    def execute(self, context: Any) -> Summary:
        with in_task():
            summary = actions.stage(_plain(context["dag_run"], context["run_id"]), self.task_id)
        if "skipped" in summary:
            raise AirflowSkipException(summary["skipped"])
        if self.task_id == "publish":
            event = context["outlet_events"][self.outlets[0]]
            event.extra = {"location": summary["location"], "run_id": context["run_id"]}
        return summary


class Report(BaseOperator):
    """Writes the reports, even after a failure. It then fails too, so the DAG run shows red."""

    operator_extra_links = QualityLink(), RecommendationsLink(), MlflowLink()

    def execute(self, context: Any) -> None:
        link = page_url(self.dag_id, context["run_id"], QualityLink.page, absolute=True)
        with no_retry_of_mistakes():
            dag_run = _plain(context["dag_run"], context["run_id"])
            will_retry = context["ti"].try_number <= context["ti"].max_tries
            actions.report(dag_run, link, _connections(), will_retry)


class Backtest(BaseOperator):
    """Replays past nights, and writes a page that is named after the DAG run."""

    operator_extra_links = (BacktestLink(),)

    def execute(self, context: Any) -> Summary:
        with in_task():
            return actions.backtest(_plain(context["dag_run"], context["run_id"]))


class Forget(BaseOperator):
    """Erases the users that the form names, and returns the receipt."""

    def execute(self, context: Any) -> Summary:
        from pipelines.cli.printing import receipt

        with in_task():
            result = actions.forget(_plain(context["dag_run"], context["dag_run"].run_id))
        self.log.info("%s", receipt(result))
        return result


class StudyReport(BaseOperator):
    """Reports on the trials that finished."""

    operator_extra_links = (StudyLink(),)

    def execute(self, context: Any) -> dict[str, str]:
        from pipelines.experiments.study.report import write_report

        with in_task():
            return write_report(settings_of(context["dag_run"]))
