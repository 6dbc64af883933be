"""The servers as processes: each one's command line, and starting, awaiting and stopping it.

`python -m infra.components NAME` becomes that server, listening on all of a container's interfaces.
"""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import requests

from infra.environment import LOOPBACK, airflow, migrate_airflow
from pipelines.config.loading import load_settings, variable_of
from pipelines.config.settings import Settings
from pipelines.errors import ServiceError, UserError

START_SECONDS = 240
STOP_SECONDS = 10


@dataclass(frozen=True)
class Server:
    """A running server process and its log file."""

    process: subprocess.Popen[bytes]
    log: Path

    def check(self) -> None:
        """Raise a ServiceError if the process has ended."""
        if self.process.poll() is not None:
            raise ServiceError(f"{self.log.stem} has stopped. Its log is {self.log}.")

    def wait_until(self, is_ready: Callable[[], Any]) -> None:
        """Poll `is_ready`. Raise a ServiceError if the server ends or `START_SECONDS` pass."""
        deadline = time.monotonic() + START_SECONDS
        while not is_ready():
            self.check()
            if time.monotonic() > deadline:
                raise ServiceError(f"{self.log.stem} did not come up. Its log is {self.log}.")
            time.sleep(0.5)


@contextmanager
def serving(command: Sequence[str], log: Path, **options: Any) -> Iterator[Server]:
    """Run a server for the duration of the block. `options` are passed to `Popen`.

    The server has its own session, so Ctrl-C does not reach it and servers are stopped in order.
    """
    with log.open("ab") as file:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            start_new_session=True,
            **options,
        )
    try:
        yield Server(process, log)
    finally:
        stop(process)


def stop(process: subprocess.Popen[bytes], seconds: float = STOP_SECONDS) -> None:
    """Ask the process to end, then kill whatever is left of it and of its descendants."""
    family: list[psutil.Process] = []
    with suppress(psutil.Error):
        family = psutil.Process(process.pid).children(recursive=True)
    if seconds:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(seconds)
    process.kill()
    for member in family:
        with suppress(psutil.Error):
            member.kill()
    process.wait()


def answers(url: str) -> bool:
    """Whether an HTTP server answers at `url` with a status below 500."""
    with requests.Session() as session, suppress(requests.RequestException):
        session.trust_env = False  # no proxy
        return session.get(url, timeout=5).status_code < 500
    return False


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def check_port(port: int, setting: str) -> None:
    """Raise a UserError that names the setting's variable if the loopback port is taken."""
    try:
        socket.create_server((LOOPBACK, port)).close()
    except OSError:
        variable = variable_of(setting)
        raise UserError(f"Port {port} is taken. Stop what uses it, or set {variable}.") from None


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
