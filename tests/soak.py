"""The parts of the soak test: a proxy that injects faults, and the process that suffers them."""

import gc
import http.client
import os
import signal
import sys
import threading
import time
from collections import Counter
from contextlib import closing
from itertools import count

from sqlalchemy import Engine, event

from pipelines.errors import ServiceError
from pipelines.operations.forget.erase import forget
from pipelines.operations.rollback import rollback
from pipelines.stages.publish import retention
from pipelines.store.layout import Run
from tests.made import promote_and_publish

ON_A_REQUEST = ["answer dropped", "request dropped", "error 503", "outage", "killed"]
ON_A_COMMIT = "killed at a commit of MLflow or the catalog"
FAILED = 3


class Proxy:
    """Passes requests on to S3, except the writes that `plan` names by their number."""

    def __init__(self, port):
        self.port, self.faults, self.lock = port, Counter(), threading.Lock()
        self.begin({})

    def begin(self, plan):
        self.plan, self.writes, self.is_down, self.victim = plan, count(), False, None

    def __call__(self, request):
        body, size = request.body(), request.headers.get("Transfer-Encoding") == "chunked"
        while size:  # Arrow uploads in chunks, which are passed on as they came.
            line = request.rfile.readline()
            size = int(line, 16)
            body += line + request.rfile.read(size + 2)
        with self.lock:
            is_write = request.command in ("PUT", "POST", "DELETE")
            fault = self.plan.get(next(self.writes)) if is_write and not self.is_down else None
            self.faults.update([fault] if fault else [])
        if self.is_down or fault == "error 503":
            return 503, {}, b"<Error><Code>SlowDown</Code></Error>" * (request.command != "HEAD")
        if fault == "request dropped":
            return None
        headers = {k: v for k, v in request.headers.items() if k.lower() != "expect"}
        with closing(http.client.HTTPConnection("127.0.0.1", self.port)) as upstream:
            upstream.request(request.command, request.path, body, headers)
            reply = upstream.getresponse()
            content = reply.read()
        # An outage begins just after a write has taken effect, so not even a resend learns of it.
        self.is_down |= fault == "outage"
        if fault == "killed":
            self.victim.kill()
        passed = ("Content-Length", "Content-Range", "Content-Type", "ETag", "Last-Modified")
        kept = {name: reply.headers[name] for name in passed if name in reply.headers}
        return None if fault else (reply.status, kept, content)


def attempt(settings, variables, fatal_commit, operation, argument):
    """One try of an operation, in a process of its own."""
    gc.disable()  # It would copy every page of the forked process.
    os.environ |= variables
    retention._cutoff = lambda _: time.time() + 2  # The grace period is over at once.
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
