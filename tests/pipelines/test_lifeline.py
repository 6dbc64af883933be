"""Workers in sessions of their own, as torchrun starts them, end with the task."""

import os
import signal
import subprocess
import sys

import pytest

WORKER = """
import os, time
from pipelines.processes import end_with_parent
end_with_parent()
print(os.getpid(), flush=True)
time.sleep(600)
"""
LAUNCHER = f"""
import subprocess, sys
subprocess.run([sys.executable, "-c", {WORKER!r}], start_new_session=True)
"""
TASK = f"""
import signal, sys
from pipelines.processes import run_tied
signal.signal(signal.SIGALRM, lambda *_: sys.exit("timed out"))
run_tied([sys.executable, "-c", {LAUNCHER!r}])
"""


@pytest.mark.parametrize("ending", [signal.SIGALRM, signal.SIGKILL], ids=["timeout", "killed"])
def test_a_worker_does_not_outlive_its_task(ending):
    with subprocess.Popen([sys.executable, "-c", TASK], stdout=subprocess.PIPE) as task:
        assert int(task.stdout.readline()) != task.pid
        os.kill(task.pid, ending)
        assert task.communicate(timeout=60)[0] == b""  # The worker's end of the pipe has closed.
