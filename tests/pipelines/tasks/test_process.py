"""`python -m pipelines.tasks`, as the files of `nextpoi airflow` call it."""

import json
import os
import subprocess
import sys

import pytest

from pipelines.io import locate
from pipelines.store.leases import lease
from tests.servers import http_server

pytestmark = pytest.mark.lengthy


def start(task, store, **more):
    pipe = subprocess.PIPE
    command = [sys.executable, "-m", "pipelines.tasks"]
    variables = os.environ | {"NEXTPOI_STORE": str(store)}
    process = subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=pipe, text=True, env=variables
    )
    request = {
        "task": task,
        "run_id": "r",
        "conf": {},
        "connections": {},
        **more,
    }
    print(json.dumps(request | more), file=process.stdin, flush=True)
    return process


def test_a_task_ends_when_airflow_closes_its_pipe(tmp_path):
    with lease(locate(tmp_path), "ingest"), start("ingest", tmp_path) as process:
        assert process.stderr.readline().startswith("Waiting for")
        assert process.communicate(timeout=60)[0] == ""


@pytest.mark.parametrize(
    ("task", "more", "is_last"),
    [("ingest", {}, False), ("report", {"will_retry": True}, False), ("report", {}, True)],
)
def test_a_missing_connection_is_retried_and_then_notified(
    tmp_path, monkeypatch, task, more, is_last
):
    told, connections = [], {"s3": {"missing": "lake"}}
    with http_server(lambda request: told.append(request.body()) or (200, {}, b"")) as url:
        monkeypatch.setenv("NEXTPOI_NOTIFY__URLS", url.replace("http", "json"))
        with start(task, tmp_path, link="", connections=connections, **more) as process:
            answer = json.loads(process.stdout.readline())
    assert answer["final"] == is_last and "no Connection 'lake'" in answer["error"]
    messages = [json.loads(each)["message"] for each in told]
    assert [answer["error"] in message for message in messages] == ([True] if is_last else [])
