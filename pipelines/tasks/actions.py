"""The work of each task of the DAGs, whichever environment Airflow itself runs in."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from typing import Any

from pipelines.config.loading import load_settings
from pipelines.config.settings import Settings
from pipelines.errors import ServiceError, UserError, explain, is_final
from pipelines.notification import notify
from pipelines.operations.forget.receipt import Receipt, is_in_vain, receipt_text
from pipelines.reader import latest
from pipelines.runner import conclude, run_stage
from pipelines.store.formats import FORMAT
from pipelines.store.layout import Run, receipt_location, safe_run_id
from pipelines.store.summaries import Summary
from pipelines.tasks.connections import Connection, connected
from pipelines.tasks.form import settings_from
from pipelines.tasks.form_limits import check_within

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DagRun:
    """What a task needs to know of its DAG run. `conf` holds the values of the form."""

    run_id: str
    conf: Mapping[str, Any]
    run_type: str = "manual"
    logical_date: datetime | None = None
    state: str | None = None  # Airflow's, which only a request for a page has

    def without_request(self) -> "DagRun":
        """A run of the DAG that erases, with only those values of its form that are settings."""
        conf = {k: v for k, v in self.conf.items() if k not in ("users", "file", "dry_run")}
        return replace(self, conf=conf)

    def settings(self) -> Settings:
        """A scheduled or backfill run's cutoff is its logical date."""
        settings = settings_from(self.conf)
        if self.run_type in ("scheduled", "backfill"):
            return settings.model_copy(update={"as_of": self.logical_date})
        return settings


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
    from pipelines.experiments.backtest.replay import backtest as replay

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
    from pipelines.experiments.study.trials import plan

    return [{"dataset": name, "variant": variant} for name, variant in plan(dag_run.settings())]


def study_trial(dag_run: DagRun, dataset: str, variant: str) -> None:
    """Run one of those trials."""
    from pipelines.experiments.study.trials import run_trial

    run_trial(dag_run.settings(), dataset, variant)


def study_report(dag_run: DagRun) -> dict[str, str]:
    """Write the study's page and its CSV file, and return their locations."""
    from pipelines.experiments.study.report import write_report

    return write_report(dag_run.settings())


def count_users(locations: list[str]) -> dict[str, int]:
    """The users in `next` at each place that has it published. This is the example consumer."""
    nights = {location: latest(location) for location in locations}
    return {
        location: len(night.read("next")["user_id"].unique())
        for location, night in nights.items()
        if "next" in night.manifest["tables"]
    }
