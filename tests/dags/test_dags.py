import json
import os
import re
import subprocess
import sys
import textwrap
from datetime import UTC, datetime

import pytest

from infra.components import answers, free_ports, serving
from pipelines.config.loading import variable_of
from pipelines.errors import UserError
from pipelines.reader import latest
from pipelines.runner import run_stage
from pipelines.store.layout import Run
from pipelines.store.summaries import STAGES
from tests.made import FINISHED_NIGHT, HEADER, QUICK, ROOT, SMALL_CITY, settings_for
from tests.servers import http_server, passed_on

pytestmark = pytest.mark.stack


@pytest.fixture(autouse=True, scope="module")
def airflow_home(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AIRFLOW_HOME", str(tmp_path_factory.mktemp("airflow")))
        yield


def test_every_dag_parses_without_torch_or_spark():
    program = textwrap.dedent("""
        import json, sys
        from airflow.dag_processing.dagbag import DagBag
        bag = DagBag(sys.argv[1])
        print(json.dumps([bag.import_errors, sorted(bag.dags), list(sys.modules)]))
    """)
    printed = subprocess.check_output([sys.executable, "-c", program, ROOT / "dags"], text=True)
    errors, dags, modules = json.loads(printed.splitlines()[-1])
    assert errors == {}
    assert dags == [
        "nextpoi_backtest",
        "nextpoi_consumer",
        "nextpoi_forget",
        "nextpoi_nightly",
        "nextpoi_study",
    ]
    assert not {"torch", "pyspark", "mlflow", "great_expectations"} & set(modules)


def test_the_nightly_dag_is_safe_to_leave_alone():
    from dags.nextpoi_nightly import dag

    assert [task.task_id for task in dag.topological_sort()] == list(STAGES)
    assert (dag.catchup, dag.max_active_runs) == (False, 1)
    assert all(task.retries and task.execution_timeout for task in dag.tasks)
    assert [t.task_id for t in dag.tasks if t.pool == t.queue == "nextpoi_train"] == ["train"]


def test_a_run_takes_its_settings_from_the_form_and_its_time_from_the_schedule():
    from pipelines.tasks.form import DagRun

    night = datetime(2024, 5, 1, 3, tzinfo=UTC)
    conf = {"input": ["landing/a", " "], "k": 5, "pois": None, "settings": ["train.seed=7", ""]}
    manual, scheduled = (
        DagRun("r", conf, kind, night).settings() for kind in ("manual", "scheduled")
    )
    assert (manual.input, manual.recommend.k, manual.train.seed, manual.as_of) == (
        ["landing/a"],
        5,
        7,
        None,
    )
    assert scheduled.as_of == night


@pytest.mark.parametrize(
    "conf", [{"settings": [" spark.options=a=b"]}, {"settings": ["notify.urls=x"]}, {"inptu": "a"}]
)
def test_the_form_cannot_set_what_belongs_to_the_deployment(conf):
    from pipelines.tasks.form import settings_from

    with pytest.raises(UserError, match="form"):
        settings_from(conf)


def make_run(folder, dump, **changes):
    quick = {variable_of(key): str(value) for key, value in (QUICK | changes).items()}
    variables = {**os.environ, **quick, "INPUT": str(dump), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "infra.run_once"]
    return subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)


def test_make_run_fails_on_a_bad_dump_and_says_why(tmp_path):
    (tmp_path / "dump.csv").write_text(HEADER)
    done = make_run(tmp_path, "dump.csv")
    assert done.returncode == 1
    assert "header and no rows" in done.stderr
    assert "Traceback" not in done.stderr
    assert list(tmp_path.glob(".nextpoi/stores/*/runs/*/quality.html"))


@pytest.mark.slow
def test_make_run_prints_no_user_of_a_dump_into_a_log(tmp_path):
    done = make_run(tmp_path, SMALL_CITY.write(tmp_path / "my city.csv"))
    assert done.returncode == 0, done.stderr
    assert "latest.json" in done.stdout and "user-0" not in done.stdout + done.stderr
    assert not re.search("WARN|Warning|log4j|log level", done.stdout + done.stderr)


def run_into_an_outage(folder, dump, **changes):
    """The message that wakes someone, after a run through Airflow that must fail."""
    told = []
    with http_server(lambda request: told.append(request.body()) or (200, {}, b"")) as hook:
        changes["notify.urls"] = hook.replace("http", "json")
        done = make_run(folder, dump, **changes)
    assert (done.returncode, len(told)) == (1, 1), done.stderr
    message = json.loads(told[0])
    assert re.fullmatch(r"nextpoi run manual__\S+ failed", message["title"])
    assert re.search(r"Report: \S*/nextpoi/nextpoi_nightly/\S+/quality.html$", message["message"])
    return message["message"]


def test_s3_failing_amid_the_upload_wakes_someone_and_readers_keep_the_last_night(
    night, tmp_path, bucket, s3_endpoint, monkeypatch
):
    settings = settings_for(tmp_path, {"publish": bucket})
    run_stage("publish", settings, Run.open(settings, night.id))
    before, uploads = latest(bucket), []

    def respond(request):
        body = request.body()
        uploads.extend([request.path] * (request.command == "PUT" and ".parquet" in request.path))
        return (503, {}, b"") if len(uploads) > 2 else passed_on(request, s3_endpoint, body)

    with http_server(respond) as failing, monkeypatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", failing)
        places = {"store": night.store.root.url, "publish": bucket}
        message = run_into_an_outage(tmp_path, "landing", **places, **FINISHED_NIGHT)
    assert message.startswith("publish: ") and bucket in message
    assert latest(bucket).manifest == before.manifest and len(latest(bucket).read("after"))


def test_mlflow_failing_amid_the_training_wakes_someone_and_publishes_nothing(
    tmp_path, monkeypatch
):
    (port,) = free_ports(1)
    url, asked = f"http://127.0.0.1:{port}", []
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")

    def respond(request):
        asked.append(request.path)
        has_begun = any(path.endswith("runs/create") for path in asked[:-1])
        return None if has_begun else passed_on(request, url)

    server = [sys.executable, "-m", "mlflow", "server", f"--port={port}", "--workers=1"]
    with serving(server, tmp_path / "mlflow.log", cwd=tmp_path) as mlflow:
        mlflow.wait_until(lambda: answers(f"{url}/health"))
        with http_server(respond) as failing:
            dump = SMALL_CITY.write(tmp_path / "city.csv")
            message = run_into_an_outage(tmp_path, dump, **{"tracking.uri": failing})
    assert message.startswith(f"train: MLflow at {failing} failed")
    assert any(path.endswith("runs/create") for path in asked)
    assert not list(tmp_path.glob(".nextpoi/stores/*/recommendations/latest.json"))
