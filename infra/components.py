"""Each server's command line. `make up` and the compose file both start them from here.

`python -m infra.components NAME` becomes that server, listening on all of a container's interfaces.
"""

import os
import sys
from pathlib import Path

from infra.environment import airflow, migrate_airflow
from pipelines.config.loading import load_settings
from pipelines.config.settings import Settings


def command(name: str, settings: Settings, host: str, folder: Path) -> list[str]:
    """The command line of the server `name`, which listens on `host` and writes to `folder`.

    Database URLs hold passwords, so they are passed in variables and not as arguments.
    """
    ports = settings.services
    worker = [airflow(), "celery", "worker", "--queues"]
    return {
        "mlflow": [
            sys.executable,
            "-m",
            "mlflow",
            "server",
            f"--host={host}",
            "--workers=1",
            f"--port={ports.mlflow_port}",
            f"--artifacts-destination={folder / 'mlflow-artifacts'}",
        ],
        "api-server": [airflow(), "api-server", f"--host={host}", f"--port={ports.airflow_port}"],
        "dag-processor": [airflow(), "dag-processor"],
        "scheduler": [airflow(), "scheduler", "--skip-serve-logs"],
        "worker": [*worker, "default"],
        "gpu-worker": [*worker, settings.airflow.train_queue, "--concurrency=1"],
    }[name]


def main(name: str) -> None:
    settings = load_settings()
    if name == "migrate":
        migrate_airflow(settings, Path("/dev/stderr"))
    else:
        line = command(name, settings, "0.0.0.0", Path.cwd())
        os.execv(line[0], line)


if __name__ == "__main__":
    main(sys.argv[1])
