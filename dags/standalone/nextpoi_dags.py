"""nextpoi's DAGs. They need only Airflow: each task runs in nextpoi's own Python environment.

`nextpoi airflow` writes this file. To change a setting in it, run that command again.
"""

import json
import os
import subprocess
import threading
from contextlib import suppress
from datetime import timedelta
from typing import Any
from urllib.parse import quote, urlsplit

from airflow.configuration import conf
from airflow.sdk import (
    DAG,
    Asset,
    BaseOperator,
    BaseOperatorLink,
    Connection,
    CronTriggerTimetable,
    Param,
    chain,
)
from airflow.sdk.exceptions import (
    AirflowFailException,
    AirflowNotFoundException,
    AirflowSkipException,
)

SETUP: dict[str, Any] = {}


def page_url(dag_id: str, run_id: str, page: str) -> str:
    base = conf.get("api", "base_url", fallback="").rstrip("/")
    return f"{base}/nextpoi/{dag_id}/{quote(run_id, safe='')}/{page}"


class PageLink(BaseOperatorLink):
    """A button on a task's page, which opens a page of nextpoi's plugin."""

    page = ""

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        return urlsplit(page_url(ti_key.dag_id, ti_key.run_id, self.page)).path


def link(name: str, page: str) -> PageLink:
    """Airflow stores a link under the name of its class, so each needs a class of its own."""
    kind = f"{page.partition('.')[0].title()}Link"
    return type(kind, (PageLink,), {"name": name, "page": page})()


class Nextpoi(BaseOperator):
    """Runs the work that the task is named after, in a process of nextpoi's environment."""

    process: "subprocess.Popen[str] | None" = None

    def execute(self, context: Any) -> Any:
        dag_run = context["dag_run"]
        answer = self.ask({
            "task": self.task_id,
            "run_id": dag_run.run_id,
            "run_type": dag_run.run_type,
            "logical_date": dag_run.logical_date and dag_run.logical_date.isoformat(),
            "conf": dag_run.conf or {},
            "link": page_url(self.dag_id, dag_run.run_id, "quality.html"),
            "will_retry": context["ti"].try_number <= context["ti"].max_tries,
            "connections": {kind: connection(name) for kind, name in SETUP["connections"].items()},
        })  # fmt: skip
        if "error" in answer:
            raise (AirflowFailException if answer["final"] else RuntimeError)(answer["error"])
        result = answer["result"]
        if "skipped" in (result or {}):
            raise AirflowSkipException(result["skipped"])
        for asset in self.outlets:
            extra = {"location": result["location"], "run_id": dag_run.run_id}
            context["outlet_events"][asset].extra = extra
        return result

    def ask(self, request: dict[str, Any]) -> dict[str, Any]:
        """The request goes through a pipe, as it may hold secrets. Closing that ends the work."""
        if not os.path.exists(SETUP["command"][0]):
            raise AirflowFailException(
                f"This worker has no {SETUP['command'][0]}. Install nextpoi there, or run "
                "`nextpoi airflow` again from where it is installed."
            )
        # Airflow's own search path would let its packages and DAGs shadow nextpoi's.
        own = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "AIRFLOW_"))}
        pipe = subprocess.PIPE
        self.process = process = subprocess.Popen(
            SETUP["command"], stdin=pipe, stdout=pipe, stderr=pipe, env=own | SETUP["variables"],
            text=True, errors="replace",
        )  # fmt: skip
        assert process.stdin and process.stdout
        relay = threading.Thread(target=self.relay, args=(process.stderr,), daemon=True)
        relay.start()
        try:
            with suppress(BrokenPipeError):
                print(json.dumps(request), file=process.stdin, flush=True)
            line = process.stdout.readline()
            process.wait()
        finally:
            self.on_kill()
            relay.join(10)
        if not line:
            raise RuntimeError(f"nextpoi ended with code {process.returncode}. Its log is above.")
        return json.loads(line)

    def relay(self, lines: Any) -> None:
        for line in lines:
            self.log.info("%s", line.rstrip())

    def on_kill(self) -> None:
        if self.process and self.process.stdin:
            with suppress(BrokenPipeError):
                self.process.stdin.close()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(20)
            self.process.kill()


class Report(Nextpoi):
    operator_extra_links = (
        link("Data quality", "quality.html"),
        link("Recommendations", "recommendations.html"),
        link("MLflow run", "mlflow"),
    )


class Backtest(Nextpoi):
    operator_extra_links = (link("Backtest report", "backtest.html"),)


def connection(name: str) -> dict[str, Any]:
    try:
        return Connection.get(name).to_dict()
    except (AirflowNotFoundException, PermissionError):
        return {"missing": name}


def new_dag(dag_id: str, **options: Any) -> DAG:
    about = SETUP["dags"][dag_id]
    params = {name: Param(**field) for name, field in about["form"].items()}
    return DAG(
        dag_id, params=params, doc_md=about["doc"], max_active_runs=1, tags=["nextpoi"], **options
    )


training = {
    "pool": SETUP["train_pool"],
    "queue": SETUP["train_queue"],
    "execution_timeout": timedelta(hours=SETUP["train_hours"]),
}

with new_dag(
    "nextpoi_nightly",
    schedule=CronTriggerTimetable(SETUP["schedule"], timezone="UTC"),
    catchup=False,
    default_args={
        "retries": 2,
        "max_active_tis_per_dag": 1,  # A backfill ignores `max_active_runs`.
        "retry_delay": timedelta(minutes=2),
        "execution_timeout": timedelta(hours=SETUP["task_hours"]),
    },
):
    chain(
        *(Nextpoi(task_id=name) for name in ("ingest", "prepare", "validate")),
        Nextpoi(task_id="train", **training),
        *(Nextpoi(task_id=name) for name in ("promote", "recommend")),
        Nextpoi(task_id="publish", outlets=[Asset("nextpoi_recommendations")]),
        Report(task_id="report", trigger_rule="all_done"),
    )

with new_dag("nextpoi_backtest", schedule=None):
    # A low priority lets the nightly training have the pool first.
    Backtest(task_id="backtest", priority_weight=-100, retries=2, **training)

with new_dag("nextpoi_forget", schedule=None):
    # It may have to wait for a training to end.
    hours = SETUP["train_hours"] + SETUP["task_hours"]
    Nextpoi(task_id="forget", retries=2, execution_timeout=timedelta(hours=hours))
