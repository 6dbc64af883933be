"""Where nextpoi is installed, and what the DAGs need to know of its settings."""

import os
import subprocess
from typing import Any, NamedTuple

# `nextpoi airflow` fills in the fields of `Deployment`.
WRITTEN: dict[str, Any] = {}


class Deployment(NamedTuple):
    """The settings `airflow.*`, and the way to nextpoi's environment.

    Attributes:
        command: Starts a process that answers the requests of `pipelines.tasks.requests`.
        variables: What that process gets beside Airflow's own.
        connections: The ids of the Connections `s3` and `mlflow`, for those that are set.
        forms: By the DAG's id and the field's name, the arguments of Airflow's `Param`.
    """

    command: list[str]
    variables: dict[str, str]
    connections: dict[str, str]
    schedule: str
    train_pool: str
    train_queue: str
    train_hours: float
    task_hours: float
    forms: dict[str, dict[str, dict[str, Any]]]

    def start_process(self, **options: Any) -> "subprocess.Popen[str]":
        """Requests go through a pipe, as they may hold secrets. Closing it ends the process."""
        # Airflow's own search path would let its packages and DAGs shadow nextpoi's.
        inherited = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("PYTHON", "AIRFLOW_"))
        }
        return subprocess.Popen(
            self.command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=inherited | self.variables,
            text=True,
            errors="replace",
            **options,
        )


def is_installed_here() -> bool:
    """Whether nextpoi is in Airflow's own environment, and not in one apart."""
    return not WRITTEN


def current_deployment() -> Deployment:
    """What `nextpoi airflow` has written, or else what the settings say now."""
    if not is_installed_here():
        return Deployment(**WRITTEN)
    from pipelines.tasks.setup import installed_deployment

    return Deployment(**installed_deployment())
