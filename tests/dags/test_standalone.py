"""The files of `nextpoi airflow`, in an Airflow whose own folders have our packages' names."""

import json
import os
import subprocess
import sys
import sysconfig
import time
from contextlib import ExitStack, contextmanager

import pytest
import requests

from infra.components import answers, free_ports, serving
from pipelines.cli import main
from pipelines.reader import latest
from tests.made import QUICK_FLAGS, ROOT, SMALL_CITY

pytestmark = pytest.mark.stack
THEIR_DAG = """
from airflow.sdk import DAG
from dags.theirs import NAME as a
from models.theirs import NAME as b
from pipelines.theirs import NAME as c
dag = DAG(a + b + c)
"""
# Prints what matters of every DAG in a folder, and runs the first task of the nightly one.
DESCRIBE = """
import json, sys, types
from airflow.dag_processing.dagbag import DagBag
sys.path.append(sys.argv[1])
bag = DagBag(sys.argv[1])
def of_task(task):
    names = "pool queue retries retry_delay execution_timeout priority_weight max_active_tis_per_dag"
    links = [link.name for link in task.operator_extra_links]
    linked = sorted(task.downstream_task_ids), task.trigger_rule, task.outlets, links
    return [*(getattr(task, name) for name in names.split()), *linked]
found = {
    name: [
        {key: param.dump() for key, param in dag.params.items()}, dag.doc_md.strip(), dag.catchup,
        dag.max_active_runs, dag.timetable, [type(each).__name__ for each in dag.tasks],
        {task.task_id: of_task(task) for task in dag.tasks},
    ] if name.startswith("nextpoi") else None
    for name, dag in bag.dags.items()
}
if sys.argv[2:]:
    run = types.SimpleNamespace(run_id="r", run_type="manual", logical_date=None, conf={})
    context = {"dag_run": run, "ti": types.SimpleNamespace(try_number=1, max_tries=2)}
    found["ingested"] = bag.dags["nextpoi_nightly"].get_task("ingest").execute(context)
    run.conf = {"input": ["/nowhere"], "store": sys.argv[2]}
    try:
        bag.dags["nextpoi_nightly"].get_task("ingest").execute(context)
    except Exception as error:
        found["refused"] = f"{type(error).__name__}: {error}"
print(json.dumps([bag.import_errors, found], default=lambda value: getattr(value, "name", None) or str(vars(value) if hasattr(value, "__dict__") else value)))
"""  # noqa: E501


def install(home, *flags):
    for package in ("dags", "models", "pipelines"):
        (home / "dags" / package).mkdir(parents=True)
        (home / "dags" / package / "__init__.py").touch()
        (home / "dags" / package / "theirs.py").write_text(f"NAME = {package[0]!r}")
    (home / "dags/their_dag.py").write_text(THEIR_DAG)
    folders = f"--dags-folder={home}/dags", f"--plugins-folder={home}/plugins"
    assert main(["airflow", *folders, f"--store={home}/store", *flags]) == 0
    own = {"AIRFLOW_HOME": str(home), "AIRFLOW__CORE__LOAD_EXAMPLES": "false"}
    return {**os.environ, **own}


def with_s3(variables, endpoint):
    """Only the Connection knows the server."""
    keys = {"conn_type": "aws", "login": "a-key", "password": "a-connections-secret"}
    return variables | {
        "AWS_ENDPOINT_URL": "http://127.0.0.1:1",
        "AIRFLOW_CONN_LAKE": json.dumps({**keys, "extra": {"endpoint_url": endpoint}}),
    }


def test_the_dag_file_needs_only_airflow_and_equals_the_packaged_dags(
    tmp_path, bucket, s3_endpoint
):
    from pipelines.io import locate

    (locate(bucket) / "city.csv").write_bytes(SMALL_CITY.write(tmp_path / "city.csv").read_bytes())
    variables = install(tmp_path, f"--input={bucket}", "--set=airflow.s3_connection=lake")
    # Without `site`, this Python has the libraries but cannot import nextpoi.
    apart = with_s3(variables, s3_endpoint) | {"PYTHONPATH": sysconfig.get_path("purelib")}
    same = {"NEXTPOI_INPUT": bucket, "NEXTPOI_STORE": f"{tmp_path}/store"}
    same["AIRFLOW_HOME"] = str(tmp_path / "b")
    commands = [
        (["-S", "-c", DESCRIBE, tmp_path / "dags", tmp_path / "other"], tmp_path / "dags", apart),
        (["-c", DESCRIBE, ROOT / "dags"], ROOT, variables | same),
    ]
    running = [
        subprocess.Popen([sys.executable, *arguments], cwd=cwd, env=env, stdout=subprocess.PIPE)
        for arguments, cwd, env in commands
    ]
    (errors, found), (_, packaged) = (
        json.loads(each.communicate()[0].splitlines()[-1]) for each in running
    )
    assert (errors, found.pop("dmp")) == ({}, None)
    assert found.pop("ingested")["accepted"] == 5000
    assert found.pop("refused").startswith("AirflowFailException: ")
    assert (found, len(found)) == (packaged, 5)


@pytest.mark.parametrize(
    ("flag", "words"),
    [("--pois=places.csv", "absolute path"), ("--set=notify.urls=json://u:p@host", "secret")],
)
def test_what_cannot_go_into_a_dag_file_is_refused(tmp_path, capsys, flag, words):
    places = f"--dags-folder={tmp_path}", f"--input={tmp_path}", f"--store={tmp_path}"
    assert main(["airflow", *places, flag]) == 1
    assert (words in capsys.readouterr().err, list(tmp_path.iterdir())) == (True, [])


@contextmanager
def bare_airflow(home, variables):
    """A running Airflow in an environment of its own. Yields its address and a logged-in user."""
    subprocess.run([sys.executable, "-m", "venv", home / "venv"], check=True)
    (pinned,) = (
        line for line in (ROOT / "requirements.txt").read_text().split() if "airflow==" in line
    )
    subprocess.run([home / "venv/bin/pip", "install", "-q", pinned], check=True)
    (home / "logins.json").write_text('{"admin": "a-login"}')
    airflow, (port,) = home / "venv/bin/airflow", free_ports(1)
    url = f"http://127.0.0.1:{port}"
    own = {
        "PATH": f"{home}/venv/bin:{os.environ['PATH']}",
        "AIRFLOW__API__BASE_URL": url,
        "AIRFLOW__CORE__EXECUTION_API_SERVER_URL": f"{url}/execution/",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(home / "logins.json"),
        "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "false",
        "AIRFLOW__CORE__PARALLELISM": "3",
    }
    options = {"cwd": home / "dags", "env": variables | own}
    for command in (["db", "migrate"], ["pools", "set", "nextpoi_train", "1", "Training"]):
        subprocess.run([airflow, *command], check=True, **options)
    with ExitStack() as stack:

        def start(name, *flags):
            line = [airflow, name, *flags]
            return stack.enter_context(serving(line, home / f"{name}.log", **options))

        api, _ = start("api-server", "--host=127.0.0.1", f"--port={port}"), start("dag-processor")
        api.wait_until(lambda: answers(f"{url}/api/v2/monitor/health"))
        start("scheduler", "--skip-serve-logs")
        login = {"username": "admin", "password": "a-login"}
        token = requests.post(f"{url}/auth/token", json=login).json()["access_token"]
        user = requests.Session()
        user.headers["Authorization"] = f"Bearer {token}"
        api.wait_until(lambda: user.get(f"{url}/api/v2/dags/nextpoi_nightly").ok)
        yield url, user


def ended_runs(user, url, count):
    """The runs at `url`, once there are at least `count` and all have ended."""
    for _ in range(400):
        runs = user.get(url).json()["dag_runs"]
        if len(runs) >= count and all(run["state"] in ("success", "failed") for run in runs):
            return runs
        time.sleep(3)
    pytest.fail("The runs did not end.")


@pytest.mark.slow
def test_a_backfill_and_its_pages_in_an_airflow_that_has_nothing_of_ours(
    tmp_path, bucket, s3_endpoint
):
    (port,) = free_ports(1)
    flags = [f"--input={SMALL_CITY.write(tmp_path / 'city.csv')}", f"--publish={bucket}"]
    flags += ["--set=airflow.s3_connection=lake", "--set=airflow.mlflow_connection=models"]
    flags += ["--set=airflow.schedule=0 18 27,28 5 *", *QUICK_FLAGS]
    mlflow = f"http://127.0.0.1:{port}"
    variables = with_s3(install(tmp_path, *flags), s3_endpoint) | {
        "AIRFLOW_CONN_MODELS": mlflow,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    server = [sys.executable, "-m", "mlflow", "server", f"--port={port}", "--workers=1"]
    with (
        serving(server, tmp_path / "mlflow.log", cwd=tmp_path, env=variables) as models,
        bare_airflow(tmp_path, variables) as (url, user),
    ):
        models.wait_until(lambda: answers(f"{mlflow}/health"))
        all_runs = f"{url}/api/v2/dags/nextpoi_nightly/dagRuns"
        user.post(all_runs, json={"logical_date": None}).raise_for_status()
        (first,), night = ended_runs(user, all_runs, 1), latest(bucket)
        nights = {"from_date": "2024-05-01T00:00Z", "to_date": "2024-06-01T00:00Z"}
        backfill = {"dag_id": "nextpoi_nightly", **nights}
        user.post(f"{url}/api/v2/backfills", json=backfill).raise_for_status()
        # After a backfill, Airflow may also start the schedule's latest night.
        assert {run["state"] for run in ended_runs(user, all_runs, 3)} == {"success"}
        assert not latest(bucket).manifest["run_id"].startswith("backfill")

        run = f"{all_runs}/{first['dag_run_id']}"
        links = user.get(f"{run}/taskInstances/report/links").json()["extra_links"]
        assert "Look up" in user.get(url + links["Recommendations"]).text
        assert user.get(url + links["MLflow run"], allow_redirects=False).next.url.startswith(
            mlflow
        )
        lookup = url + links["Data quality"].replace("quality.html", "lookup.json?user=user-00007")
        assert requests.get(lookup).status_code == 401
        listed = user.get(lookup).json()["lists"]["next"]
    assert listed == night.read("next", "user-00007").to_pylist()
    logs = "".join(log.read_text() for log in tmp_path.glob("logs/dag_id=*/**/*.log"))
    assert "publish: done" in logs and "a-connections-secret" not in logs
    assert "already holds the later night" in logs
    assert not list(tmp_path.glob("logs/**/attempt=2.log"))
