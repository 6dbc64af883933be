"""Taking turns on a store, in a folder or on S3.

A holder writes a file into `leases/`, keeps it fresh, and only then looks for the files of others.
So of two that conflict, at least one sees the other. The file of a process that has died stops
counting: at once on the same machine, and elsewhere after `STALE_SECONDS`.

A holder that has only stalled looks dead too. So before each change it makes sure of its lease, and
stops if it cannot.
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
from dataclasses import dataclass

import psutil

from pipelines.errors import LeaseLost, ServiceError, UserError
from pipelines.io.locations import Location, guarding
from pipelines.store.formats import digest

log = logging.getLogger(__name__)
REFRESH_SECONDS = 15
STALE_SECONDS = 120
# A holder trusts a refresh for this long. The rest is the time that a change has to arrive.
TRUSTED_SECONDS = 45
# Each kind of lease, with the kinds that it waits for. `champion` moves the alias or the tables.
WAITS_FOR = {
    "stage": {"forget"},
    "ingest": {"ingest", "forget"},
    "champion": {"champion", "forget"},
    "forget": {"forget"},
}


@contextmanager
def lease(store: Location, kind: str) -> Iterator[None]:
    """Wait for a turn, and hold it for the block. `forget` then waits for all others to end.

    Raises:
        LeaseLost: From any change in the block, once another process may have taken the turn.
    """
    own = _Lease(store / "leases", kind)
    try:
        own.take()
        with guarding(own.confirm):
            yield
    finally:
        own.release()


class _Lease:
    def __init__(self, folder: Location, kind: str) -> None:
        self._folder = folder
        self._kind = kind
        self._file = folder / f"{kind}-{_machine()}-{os.getpid()}-{uuid.uuid4().hex}"
        self._refreshed = _Moment.now()  # when the last refresh that succeeded was sent
        self._is_held = False
        self._is_lost = False
        self._has_said_it_waits = False
        self._released = threading.Event()

    def take(self) -> None:
        awaited = WAITS_FOR[self._kind]
        while True:
            self._refreshed = _Moment.now()
            self._file.write_bytes(b"")
            if not _others(self._folder, self._file.name) & awaited:
                break
            self._file.delete()
            self._pause(f"another {' or '.join(sorted(awaited))} on this store")
        threading.Thread(target=self._keep_fresh, daemon=True).start()
        while self._kind == "forget" and _others(self._folder, self._file.name):
            self._pause("a running stage")
        self._is_held = True

    def confirm(self) -> None:
        """Return only if nobody can have taken this turn, or can take it in the next minute."""
        while not self._is_lost and self._refreshed.seconds_ago > TRUSTED_SECONDS:
            self._refresh()
        if self._is_lost:
            raise LeaseLost(
                f"This process lost its lease in {self._folder}, since it or the storage stalled. "
                "It has stopped, as another may be at work there. Run again."
            )

    def release(self) -> None:
        self._released.set()
        with suppress(OSError, ServiceError, UserError):  # It will go stale.
            self._file.delete()

    def _keep_fresh(self) -> None:
        while not self._released.wait(REFRESH_SECONDS) and not self._is_lost:
            with suppress(OSError, ServiceError, UserError):  # `confirm` sees how old it gets.
                self._refresh()

    def _refresh(self) -> None:
        sent = _Moment.now()
        is_there = self._file.touch()
        was_in_doubt = self._refreshed.seconds_ago > TRUSTED_SECONDS
        if not is_there or (was_in_doubt and self._may_be_taken()):
            self._is_lost = True
        else:
            self._refreshed = sent

    def _may_be_taken(self) -> bool:
        """Whoever has judged this lease stale still has a file, or has removed this one."""
        others = _others(self._folder, self._file.name)
        # A `forget` that is still waiting for the others has no quarrel with them.
        rivals = (
            set(WAITS_FOR) if self._kind == "forget" and self._is_held else WAITS_FOR[self._kind]
        )
        return bool(others & rivals) or self._file.stat() is None

    def _pause(self, awaited: str) -> None:
        if not self._has_said_it_waits:
            log.info("Waiting for %s to end.", awaited)
            self._has_said_it_waits = True
        time.sleep(random.uniform(0.1, 1))


@dataclass(frozen=True)
class _Moment:
    """A time on two clocks. One can be set back, and the other stops while a machine sleeps."""

    wall: float
    steady: float

    @staticmethod
    def now() -> "_Moment":
        return _Moment(time.time(), time.monotonic())

    @property
    def seconds_ago(self) -> float:
        return max(time.time() - self.wall, time.monotonic() - self.steady)


def _others(folder: Location, name: str) -> set[str]:
    """The kinds of the other live leases. The files of dead ones are removed."""
    entries = [entry for entry in folder.files() if entry.path.count("-") == 3]
    kinds = set()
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
