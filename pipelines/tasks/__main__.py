"""`python -m pipelines.tasks`: how the files of `dags/standalone` call nextpoi.

Each line of standard input is a request in JSON, and gets one line of JSON on standard output. The
log goes to standard error. When standard input closes, this process ends with all that it started.

Teams keep copies of those files through upgrades, so requests and answers may only gain keys.
"""

import json
import logging
import os
import queue
import sys
import threading
import traceback
from contextlib import suppress
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

from pipelines.errors import explain, is_expected, is_final, redact
from pipelines.lifeline import kill_descendants
from pipelines.tasks import actions
from pipelines.tasks.connections import connected

PAGES_NICENESS = 10
FIRST_TO_BE_KILLED = 1000


def answer(request: dict[str, Any]) -> dict[str, Any]:
    """The `result`, or else the `error` and whether it is `final`, so that no retry can help."""
    try:
        return {"result": _perform(request)}
    except Exception as error:
        if not is_expected(error):
            print(redact(traceback.format_exc()), file=sys.stderr)
        return {"error": explain(error), "final": is_final(error)}


def _perform(request: dict[str, Any]) -> Any:
    task, date, connections = request["task"], request.get("logical_date"), request["connections"]
    when = datetime.fromisoformat(date) if date else None
    dag_run = actions.DagRun(request["run_id"], request["conf"], request.get("run_type", ""), when)
    if task == "report":
        return actions.report(
            dag_run, request["link"], connections, request.get("will_retry", False)
        )
    with connected(connections):
        if task == "page":
            from pipelines.tasks.pages import serve

            return serve(dag_run, request["page"], request["query"])
        if task in ("backtest", "forget"):
            return getattr(actions, task)(dag_run)
        return actions.stage(dag_run, task)


@cache
def _give_way() -> None:
    """Pages are made beside the API server, which comes first when cores or memory run short."""
    os.nice(PAGES_NICENESS)
    with suppress(OSError):  # Only Linux has this file.
        Path("/proc/self/oom_score_adj").write_text(str(FIRST_TO_BE_KILLED))


def main() -> None:
    # Libraries and child processes get neither of the two pipes.
    pipe, answers = os.fdopen(os.dup(0), "rb", 0), os.fdopen(os.dup(1), "w")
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
    log.handlers, log.propagate, log.level = [logging.StreamHandler()], False, logging.INFO
    while True:
        request = json.loads(requests.get())
        if request["task"] == "page":
            _give_way()
        print(json.dumps(answer(request), default=str), file=answers, flush=True)
        if request["task"] != "page":  # A task has one request, and then cleans up as usual.
            return


if __name__ == "__main__":
    main()
