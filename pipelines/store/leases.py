"""Taking turns on a store, in a folder or on S3.

A holder writes a file into `leases/`, keeps it fresh, and only then looks for the files of others.
So of two that conflict, at least one sees the other. The file of a process that has died stops
counting: at once on the same machine, and elsewhere after `STALE_SECONDS`.
"""

import logging
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from pipelines.errors import ServiceError, UserError
from pipelines.io.base import Location
from pipelines.store.digests import digest

log = logging.getLogger(__name__)
REFRESH_SECONDS, STALE_SECONDS = 15, 120
# Each kind of lease, with the kinds that it waits for. `champion` moves the alias or the tables.
WAITS_FOR = {
    "stage": {"forget"},
    "ingest": {"ingest", "forget"},
    "champion": {"champion", "forget"},
    "forget": {"forget"},
}


@contextmanager
def lease(store: Location, kind: str) -> Iterator[None]:
    """Wait for a turn, and hold it for the block. `forget` then waits for all others to end."""
    folder, name = store / "leases", f"{kind}-{_machine()}-{os.getpid()}-{uuid.uuid4().hex}"
    own, done = folder / name, threading.Event()

    def refresh() -> None:
        while not done.wait(REFRESH_SECONDS):
            with suppress(OSError, ServiceError, UserError):
                own.write_bytes(b"")

    refresher = threading.Thread(target=refresh, daemon=True)
    try:
        while True:
            own.write_bytes(b"")
            if not _others(folder, name) & WAITS_FOR[kind]:
                break
            own.delete()
            _pause(f"another {' or '.join(sorted(WAITS_FOR[kind]))} on this store", name)
        refresher.start()
        while kind == "forget" and _others(folder, name):
            _pause("a running stage", name)
        yield
    finally:
        done.set()
        if refresher.is_alive():
            refresher.join()
        _told.discard(name)
        with suppress(OSError, ServiceError, UserError):  # It will go stale.
            own.delete()


_told: set[str] = set()


def _pause(awaited: str, name: str) -> None:
    if name not in _told:
        log.info("Waiting for %s to end.", awaited)
        _told.add(name)
    time.sleep(random.uniform(0.1, 1))


def _others(folder: Location, name: str) -> set[str]:
    """The kinds of the other live leases. The files of dead ones are removed."""
    entries, kinds = [entry for entry in folder.files() if entry.path.count("-") == 3], set()
    # The storage's own clock, which may differ from this machine's.
    now = max((entry.modified for entry in entries), default=0)
    for entry in entries:
        kind, machine, process, _ = entry.path.split("-")
        is_dead = machine == _machine() and not _is_running(int(process))
        if is_dead or now - entry.modified > STALE_SECONDS:
            (folder / entry.path).delete()
        elif entry.path != name:
            kinds.add(kind)
    return kinds


def _is_running(process: int) -> bool:
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(process).status() != psutil.STATUS_ZOMBIE
    return False


def _machine() -> str:
    """Stands for the processes that share this one's process ids. Containers may share a name."""
    namespace = 0
    with suppress(OSError):
        namespace = os.stat("/proc/self/ns/pid").st_ino
    return digest(socket.gethostname(), namespace)
