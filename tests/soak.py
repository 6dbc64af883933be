"""The parts of the soak test: a proxy that injects faults, and the process that suffers them."""

import gc
import os
import signal
import sys
import threading
from collections import Counter
from contextlib import suppress
from itertools import count

import pytest
from sqlalchemy import Engine, event

from pipelines.errors import ServiceError
from pipelines.operations.forget.erase import forget
from pipelines.operations.rollback import rollback
from pipelines.store import leases
from pipelines.store.layout import Run
from pipelines.store.leases import lease
from tests.made import after_the_grace_period, promote_and_publish
from tests.servers import passed_on

ON_A_REQUEST = ["answer dropped", "request dropped", "error 503", "outage", "killed", "stalled"]
ON_A_COMMIT = "killed at a commit of MLflow or the catalog"
FAILED = 3
QUICK_LEASES = {"REFRESH_SECONDS": 0.1, "TRUSTED_SECONDS": 0.5, "STALE_SECONDS": 1}


class Proxy:
    """Passes requests on to S3, except the writes that `plan` names by their number.

    Attributes:
        unleased: The tables' files that were changed by a process which held no lease.
    """

    def __init__(self, endpoint, store):
        self.endpoint, self.store = endpoint, store
        self.faults, self.unleased, self.lock = Counter(), [], threading.Lock()
        self.begin({})

    def begin(self, plan):
        self.plan, self.writes, self.is_down, self.victim = plan, count(), False, None

    def __call__(self, request):
        body = request.body()
        with self.lock:
            is_write = request.command in ("PUT", "POST", "DELETE")
            fault = self.plan.get(next(self.writes)) if is_write and not self.is_down else None
            self.faults.update([fault] if fault else [])
            # Iceberg's metadata means nothing until the catalog names it.
            if is_write and "/iceberg/" not in request.path and not self.leases():
                self.unleased.append(request.path)
        if self.is_down or fault == "error 503":
            return 503, {}, b"<Error><Code>SlowDown</Code></Error>" * (request.command != "HEAD")
        if fault == "request dropped":
            return None
        reply = passed_on(request, self.endpoint, body)
        # An outage begins just after a write has taken effect, so not even a resend learns of it.
        self.is_down |= fault == "outage"
        if fault == "killed":
            self.victim.kill()
        if fault == "stalled":
            self.stall()
        return reply if fault in (None, "stalled") else None

    def leases(self):
        return (self.store / "leases").files()

    def stall(self):
        """Freeze the process until a `forget` on another machine has taken its lease for stale."""
        with suppress(ProcessLookupError):
            os.kill(self.victim.pid, signal.SIGSTOP)
            with lease(self.store, "forget"):
                pass
            os.kill(self.victim.pid, signal.SIGCONT)


def attempt(settings, variables, fatal_commit, operation, argument):
    """One try of an operation, in a process of its own."""
    gc.disable()  # It would copy every page of the forked process.
    os.environ |= variables
    after_the_grace_period(pytest.MonkeyPatch())
    vars(leases).update(QUICK_LEASES)
    commits = count()

    @event.listens_for(Engine, "commit")
    def die(_):
        if next(commits) == fatal_commit:
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        if operation == "rollback":
            rollback(settings, argument)
        elif operation == "forget":
            forget(settings, [argument])
        else:
            done = promote_and_publish(settings, Run.open(settings, argument))["publish"]
            if any("not removed" in warning for warning in done["warnings"]):
                sys.exit(FAILED)
    except ServiceError as error:
        print(error, file=sys.stderr)
        sys.exit(FAILED)
