"""Tasks that call the same functions as the command line."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from airflow.sdk import BaseOperator
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

from dags.form import settings_from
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
from pipelines.errors import UserError, explain, is_final
from pipelines.notification import notify
from pipelines.runner import conclude, run_stage
from pipelines.store.layout import Run, safe_run_id
from pipelines.store.summaries import Summary


@contextmanager
def no_retry_of_mistakes() -> Iterator[None]:
    """Fail the task without retries on an error that a retry cannot fix."""
    try:
        yield
    except Exception as error:
        if is_final(error):
            raise AirflowFailException(explain(error)) from None
        raise


def settings_of(dag_run: Any) -> Settings:
    """The settings of a DAG run. A scheduled or backfill run's cutoff is its logical date."""
    settings = settings_from(dag_run.conf or {})
    if dag_run.run_type in ("scheduled", "backfill"):
        return settings.model_copy(update={"as_of": dag_run.logical_date})
    return settings


class Stage(BaseOperator):
    """Runs the stage that the task is named after."""

    def execute(self, context: Any) -> Summary:
        with no_retry_of_mistakes():
            settings = settings_of(context["dag_run"])
            summary = run_stage(self.task_id, settings, Run.open(settings, context["run_id"]))
        if self.task_id == "publish":
            if not summary["published"]:
                raise AirflowSkipException(summary["warnings"][0])
            event = context["outlet_events"][self.outlets[0]]
            event.extra = {"location": summary["location"], "run_id": context["run_id"]}
        # The rest is in summary.json.
        return {key: value for key, value in summary.items() if not isinstance(value, dict | list)}


class Report(BaseOperator):
    """Writes the reports, even after a failure. It then fails too, so the DAG run shows red."""

    operator_extra_links = QualityLink(), RecommendationsLink(), MlflowLink()

    def execute(self, context: Any) -> None:
        run_id = context["run_id"]
        link = page_url(self.dag_id, run_id, QualityLink.page, absolute=True)
        try:
            cause = conclude(settings_of(context["dag_run"]), run_id, link=link)
        except UserError as error:
            cause = explain(error)
            notify(load_settings(), run_id, cause, None)
        if cause:
            raise AirflowFailException(cause)


class Backtest(BaseOperator):
    """Replays past nights, and writes a page that is named after the DAG run."""

    operator_extra_links = (BacktestLink(),)

    def execute(self, context: Any) -> Summary:
        from pipelines.experiments.backtest.replay import backtest

        with no_retry_of_mistakes():
            result = backtest(settings_of(context["dag_run"]), safe_run_id(context["run_id"]))
        return {"tables": result["tables"], "report": result["report"]}


class Forget(BaseOperator):
    """Erases the users that the form names, and returns the receipt."""

    def execute(self, context: Any) -> Summary:
        from pipelines.cli.printing import receipt
        from pipelines.operations.forget.erase import forget

        values = dict(context["dag_run"].conf or {})
        users, file, dry_run = (values.pop(name, None) for name in ("users", "file", "dry_run"))
        with no_retry_of_mistakes():
            result = forget(settings_from(values), users or [], file, bool(dry_run))
        self.log.info("%s", receipt(result))
        return result


class StudyReport(BaseOperator):
    """Reports on the trials that finished."""

    operator_extra_links = (StudyLink(),)

    def execute(self, context: Any) -> dict[str, str]:
        from pipelines.experiments.study.report import write_report

        with no_retry_of_mistakes():
            return write_report(settings_of(context["dag_run"]))
