"""Released functions that the DAGs no longer call. They need nextpoi in Airflow's environment.

`models/released_names.toml` leads their released paths here.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

from airflow.sdk import Param
from airflow.sdk.exceptions import AirflowFailException

from dags.deployment import current_deployment
from dags.operators import connections_of
from pipelines.config.settings import Settings
from pipelines.errors import explain, is_final
from pipelines.tasks.actions import DagRun
from pipelines.tasks.connections import Connection, connected
from pipelines.tasks.form import form_fields


def form(*names: str) -> dict[str, Param]:
    return {name: Param(**field) for name, field in form_fields(*names).items()}


@contextmanager
def no_retry_of_mistakes() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if is_final(error):
            raise AirflowFailException(explain(error)) from None
        raise


@contextmanager
def in_task() -> Iterator[None]:
    with no_retry_of_mistakes():
        connections = cast(dict[str, Connection], connections_of(current_deployment()))
        with connected(connections):
            yield


def settings_of(dag_run: Any) -> Settings:
    return DagRun("", dag_run.conf or {}, dag_run.run_type, dag_run.logical_date).settings()
