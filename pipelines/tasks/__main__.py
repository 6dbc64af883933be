"""`python -m pipelines.tasks`: how an Airflow that lacks nextpoi calls it.

Each line of standard input is a request in JSON, and gets one line of JSON on standard output. The
log goes to standard error. When standard input closes, this process ends with all that it started.
"""

import json
import logging
import os
import queue
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

from pipelines.processes import kill_descendants
from pipelines.tasks.requests import answer

PAGES_NICENESS = 10
FIRST_TO_BE_KILLED = 1000


@cache
def _give_way() -> None:
    """Pages are made beside the API server, which comes first when cores or memory run short."""
    os.nice(PAGES_NICENESS)
    with suppress(OSError):  # Only Linux has this file.
        Path("/proc/self/oom_score_adj").write_text(str(FIRST_TO_BE_KILLED))


def main() -> None:
    # Libraries and child processes get neither of the two pipes.
    pipe = os.fdopen(os.dup(0), "rb", 0)
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    requests = queue.SimpleQueue[bytes]()

    def listen() -> None:
        for line in pipe:
            requests.put(line)
        kill_descendants(os.getpid())
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    log = logging.getLogger("pipelines")
    log.handlers = [logging.StreamHandler()]
    log.propagate = False
    log.level = logging.INFO
    while True:
        request = json.loads(requests.get())
        if request["task"] == "page":
            _give_way()
        print(json.dumps(answer(request), default=str), file=answers, flush=True)
        if request["task"] != "page":  # A task has one request, and then cleans up as usual.
            return


if __name__ == "__main__":
    main()
