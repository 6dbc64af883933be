"""`make up`: Airflow, MLflow and S3, wired together on loopback, until Ctrl-C."""

import json
import os
import shlex
import signal
import sys
import time
from contextlib import ExitStack, suppress
from datetime import date
from pathlib import Path

from filelock import FileLock, Timeout

from infra import components
from infra.components import Server, answers, check_port, free_ports, serving
from infra.environment import (
    LOOPBACK,
    MLFLOW_USER,
    credentials,
    migrate_airflow,
    mlflow_variables,
    private_folder,
    state_folder,
    use_local_airflow,
    write_private,
)
from infra.storage import BUCKET, postgres_server, s3_server, s3_variables
from pipelines.cli import guarded
from pipelines.config.loading import load_settings
from pipelines.config.settings import Settings
from pipelines.errors import UserError, redact
from pipelines.terminal import columns

ENDINGS = signal.SIGTERM, signal.SIGHUP, signal.SIGINT


def main() -> None:
    for each in ENDINGS:
        signal.signal(each, _stop_once)
    ports = load_settings().services
    folder = private_folder(state_folder() / f"services-{ports.database}")
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder / "lock", timeout=0))
        except Timeout:
            raise UserError("`make up` is running here already. Stop it with Ctrl-C.") from None
        for name in ("airflow_port", "mlflow_port", "s3_port"):
            check_port(getattr(ports, name), f"services.{name}")
        print(f"Starting. The servers' logs are in {folder}", file=sys.stderr)
        publish = {"publish": f"s3://{BUCKET}/{{input}}"}
        settings = use_local_airflow(folder / "airflow", date.today(), publish)
        os.environ.setdefault(
            "NEXTPOI_AIRFLOW__FORM_FOLDERS", "*"
        )  # Its one user owns the machine.
        if not settings.iceberg.uri:
            os.environ["NEXTPOI_ICEBERG__URI"] = f"sqlite:///{folder}/catalogs/{{input}}.db"
            settings = load_settings()
        servers = _start(settings, folder, stack)
        print(_addresses(settings, folder), flush=True)
        while True:
            time.sleep(1)
            for server in servers:
                server.check()
    print("Stopped.", file=sys.stderr)


def _start(settings: Settings, folder: Path, stack: ExitStack) -> list[Server]:
    ports = settings.services
    secret = credentials()
    servers = []
    airflow = f"http://{LOOPBACK}:{ports.airflow_port}"
    mlflow = f"http://{LOOPBACK}:{ports.mlflow_port}"
    logins = write_private(folder / "logins.json", json.dumps({"admin": secret["login"]}))
    # The user's own cloud profile must not be mixed with the local server's keys.
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    for_readers = {
        **s3_variables(ports.s3_port, secret["s3_key"], secret["s3_secret"]),
        "NEXTPOI_TRACKING__URI": mlflow,
        "MLFLOW_TRACKING_USERNAME": MLFLOW_USER,
        "MLFLOW_TRACKING_PASSWORD": secret["login"],
    }
    os.environ |= {
        **for_readers,
        **mlflow_variables(folder, secret["login"]),
        "AIRFLOW__API__BASE_URL": airflow,
        "AIRFLOW__CORE__EXECUTION_API_SERVER_URL": f"{airflow}/execution/",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_USERS": "admin:admin",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(logins),
        "AIRFLOW__CORE__PARALLELISM": "2",
        "AIRFLOW__DAG_PROCESSOR__MIN_FILE_PROCESS_INTERVAL": "300",
        "MLFLOW_BACKEND_STORE_URI": f"sqlite:///{folder}/mlflow.db",
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    for_readers |= {"NEXTPOI_STORE": settings.store, "NEXTPOI_PUBLISH": settings.publish or ""}
    # nextpoi's own variable, and those from which pyiceberg builds the catalog `nextpoi`.
    catalog = "PYICEBERG_CATALOG__NEXTPOI__"
    for_readers |= dict.fromkeys(["NEXTPOI_ICEBERG__URI", f"{catalog}URI"], _catalog(settings))
    for_readers |= {
        f"{catalog}S3__ENDPOINT": for_readers["AWS_ENDPOINT_URL"],
        f"{catalog}S3__REGION": for_readers["AWS_DEFAULT_REGION"],
    }
    write_private(
        folder / "env", "".join(f"export {k}={shlex.quote(v)}\n" for k, v in for_readers.items())
    )
    if ports.database == "postgres":
        (port,) = free_ports(1)
        servers.append(stack.enter_context(postgres_server(folder, port, secret["postgres"])))
        database = f"postgresql+psycopg2://nextpoi:{secret['postgres']}@{LOOPBACK}:{port}"
        os.environ["AIRFLOW__DATABASE__SQL_ALCHEMY_CONN"] = f"{database}/airflow"
        os.environ["MLFLOW_BACKEND_STORE_URI"] = f"{database}/mlflow"

    def start(name: str) -> Server:
        line = components.command(name, settings, LOOPBACK, folder)
        line += ["--app-name=basic-auth"] if name == "mlflow" else []
        servers.append(stack.enter_context(serving(line, folder / f"{name}.log")))
        return servers[-1]

    tracking = start("mlflow")
    s3 = s3_server(folder, ports.s3_port, secret["s3_key"], secret["s3_secret"])
    servers.append(stack.enter_context(s3))
    migrate_airflow(settings, folder / "migrate.log")
    api = start("api-server")
    start("dag-processor")
    api.wait_until(lambda: answers(f"{airflow}/api/v2/monitor/health"))
    tracking.wait_until(lambda: answers(f"{mlflow}/health"))
    start("scheduler")  # last, since it may have a run to start at once
    return servers


def _addresses(settings: Settings, folder: Path) -> str:
    ports = settings.services
    return columns(
        [
            ["Airflow", f"http://{LOOPBACK}:{ports.airflow_port}/dags/nextpoi_nightly"],
            ["Login", f"admin / {credentials()['login']}"],
            ["MLflow", f"http://{LOOPBACK}:{ports.mlflow_port}  (the same login)"],
            ["S3", f"http://{LOOPBACK}:{ports.s3_port}"],
            ["Input", ", ".join(settings.input)],
            ["Tables", settings.publish],
            ["Iceberg", redact(_catalog(settings))],
            ["Variables", f". {folder / 'env'}  (for `nextpoi show`, rollback, S3 and Iceberg)"],
            ["Ready", "Ctrl-C stops everything."],
        ]
    )


def _catalog(settings: Settings) -> str:
    return settings.iceberg.uri.get_secret_value() if settings.iceberg.uri else ""


def _stop_once(*_: object) -> None:
    """A second signal must not cut the stopping short."""
    for each in ENDINGS:
        signal.signal(each, signal.SIG_IGN)
    raise KeyboardInterrupt


if __name__ == "__main__":
    sys.exit(guarded(main))
