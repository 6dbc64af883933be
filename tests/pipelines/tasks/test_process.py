"""`python -m pipelines.tasks`, as the files of `nextpoi airflow` call it."""

import json
import subprocess
import sys

from pipelines.io.locations import locate
from pipelines.store.leases import lease
from tests.servers import http_server


def start(task, store, **more):
    pipe = subprocess.PIPE
    command = [sys.executable, "-m", "pipelines.tasks"]
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=pipe, text=True)
    request = {
        "task": task,
        "run_id": "r",
        "conf": {"store": str(store)},
        "connections": {},
        **more,
    }
    print(json.dumps(request | more), file=process.stdin, flush=True)
    return process


def test_a_task_ends_when_airflow_closes_its_pipe(tmp_path):
    with lease(locate(tmp_path), "ingest"), start("ingest", tmp_path) as process:
        assert process.stderr.readline().startswith("Waiting for")
        assert process.communicate(timeout=60)[0] == ""


def test_a_missing_connection_is_notified(tmp_path, monkeypatch):
    told = []
    with http_server(lambda request: told.append(request.body()) or (200, {}, b"")) as url:
        monkeypatch.setenv("NEXTPOI_NOTIFY__URLS", url.replace("http", "json"))
        with start("report", tmp_path, link="", connections={"s3": {"missing": "lake"}}) as process:
            answer = json.loads(process.stdout.readline())
    assert answer["final"] and "no Connection 'lake'" in answer["error"]
    assert answer["error"] in json.loads(told[0])["message"]
