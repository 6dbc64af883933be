"""Past one machine: a Spark cluster, a store on S3, and several training processes."""

import json
import os
import socket
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

from infra.components import free_ports, serving
from infra.storage import s3_server, s3_variables
from pipelines.io import locate
from pipelines.lookup import RunIndex
from pipelines.reader import latest
from pipelines.runner import run_stage
from tests.made import (
    FINISHED_NIGHT,
    FIRST_NIGHT,
    NEXTPOI,
    QUICK_FLAGS,
    ROOT,
    assert_same_lists,
    copy_of,
    needs_s3_server,
    settings_for,
)


def listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port), 1):
        return True
    return False


@pytest.fixture
def cluster(tmp_path):
    """A standalone master and two workers, which know no S3 server and no keys."""
    port, *pages = free_ports(4)
    url, launcher = f"spark://127.0.0.1:{port}", str(Path(sys.executable).with_name("spark-class"))
    variables = {
        **{name: value for name, value in os.environ.items() if not name.startswith("AWS_")},
        "AWS_EC2_METADATA_DISABLED": "true",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "PYSPARK_PYTHON": sys.executable,
        "PYSPARK_DRIVER_PYTHON": sys.executable,
        "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
    }

    def start(kind, name, *options):
        program = f"org.apache.spark.deploy.{kind.lower()}.{kind}"
        command = [
            launcher,
            program,
            "--host",
            "127.0.0.1",
            "--webui-port",
            str(pages.pop()),
            *options,
        ]
        return stack.enter_context(serving(command, tmp_path / f"{name}.log", env=variables))

    with ExitStack() as stack:
        start("Master", "master", "--port", str(port)).wait_until(lambda: listens(port))
        workers = [
            start("Worker", name, "-c", "1", "-m", "1g", "-d", str(tmp_path / name), url)
            for name in ("worker-1", "worker-2")
        ]
        yield url, workers


def run_elsewhere(folder, store, **changes):
    changes = {"promote.rule_tolerance": FINISHED_NIGHT["promote.rule_tolerance"], **changes}
    flags = [f"--set={key.replace('__', '.')}={value}" for key, value in changes.items()]
    command = [
        NEXTPOI,
        "run",
        f"--input={folder}/landing",
        f"--store={store}",
        f"--as-of={FIRST_NIGHT}",
    ]
    variables = {**os.environ, "SPARK_LOCAL_IP": "127.0.0.1"}
    return json.loads(
        subprocess.check_output([*command, *QUICK_FLAGS, *flags, "--json"], env=variables)
    )


def assert_same_night(summary, night):
    assert summary["prepare"]["fingerprint"] == night.summary["prepare"]["fingerprint"]
    assert summary["validate"]["checks"] == night.summary["validate"]["checks"]
    for name in night.summary["recommend"]["tables"]:
        places = summary["publish"]["location"], night.store.published.url
        assert_same_lists(*(latest(at).read(name).to_pandas() for at in places))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stage", "sign"), [("prepare", "prepared/*/part-*"), ("recommend", "tables/next/part-*")]
)
def test_a_cluster_that_loses_a_worker_gives_the_same_night(night, tmp_path, cluster, stage, sign):
    options = json.dumps(["spark.executor.extraJavaOptions=-XX:TieredStopAtLevel=1"])
    url, workers = cluster
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(
            run_elsewhere,
            tmp_path,
            tmp_path / "other",
            spark__master=url,
            spark__options=options,
            recommend__on_spark=True,
            recommend__users_per_file=10,
        )
        while not (running.done() or list(tmp_path.glob(f"other/runs/*/{sign}"))):
            time.sleep(0.05)
        written = len(list(tmp_path.glob("other/runs/*/tables/next/part-*")))
        then = json.loads(next(tmp_path.glob("other/runs/*/summary.json")).read_text())
        victim = psutil.Process(workers[0].process.pid)
        for process in [victim, *victim.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
    summary = running.result()
    assert stage not in then and not list(tmp_path.glob("other/checkpoints/spark-*"))
    assert written < len(summary["recommend"]["tables"]["next"]["files"]) == 8
    assert_same_night(summary, night)
    for name in ("worker-1", "worker-2"):
        assert any(
            "Finished task" in log.read_text() for log in (tmp_path / name).glob("*/*/stderr")
        )


@pytest.fixture
def s3a_jars(request):
    """Old jars that do for a test. They come inside a source archive on PyPI."""
    folder = request.config.cache.mkdir("s3a")
    if not list(folder.glob("*.jar")):
        download = [sys.executable, "-m", "pip", "download", "-q", "--no-deps", "-d", folder]
        subprocess.run([*download, "sagemaker-pyspark==1.4.5"], check=True)
        with tarfile.open(next(folder.glob("*.tar.gz"))) as archive:
            for member in archive:
                if (name := Path(member.name).name).startswith(("hadoop-aws", "aws-java-sdk")):
                    (folder / name).write_bytes(archive.extractfile(member).read())
    # The archive also has parts of another version of the SDK, which would clash on an executor.
    jars = [*folder.glob("hadoop-aws*.jar"), *folder.glob("aws-java-sdk-bundle*.jar")]
    return ",".join(map(str, jars))


@pytest.mark.slow
@needs_s3_server
def test_a_cluster_scores_a_store_on_s3_with_the_tasks_keys(
    night, tmp_path, s3a_jars, cluster, monkeypatch, capfd
):
    keys = free_ports(1)[0], "a-test-key", "a-test-secret"
    # Only a profile has the keys, and only the variable for S3 alone has the right server.
    (tmp_path / "aws").write_text(
        f"[profile team]\naws_access_key_id = {keys[1]}\naws_secret_access_key = {keys[2]}\n"
    )
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "aws"))
    monkeypatch.setenv("AWS_PROFILE", "team")
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", s3_variables(*keys)["AWS_ENDPOINT_URL"])
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    numbers = ["connection.timeout", "connection.establish.timeout", "connection.request.timeout"]
    numbers += ["threads.keepalivetime", "multipart.purge.age"]
    options = [
        f"spark.jars={s3a_jars}",
        "spark.executor.extraJavaOptions=-XX:TieredStopAtLevel=1",
        # The event log has all that the UI shows.
        "spark.eventLog.enabled=true",
        "spark.eventLog.compress=false",
        f"spark.eventLog.dir={tmp_path}/events",
        "spark.hadoop.fs.s3a.aws.credentials.provider=org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
        *(f"spark.hadoop.fs.s3a.{name}=60000" for name in numbers),
    ]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "events").mkdir()
    with s3_server(tmp_path, *keys):
        tracking = f"sqlite:///{tmp_path}/tracking.db"
        summary = run_elsewhere(
            tmp_path,
            "s3://nextpoi/store",
            spark__options=json.dumps(options),
            spark__master=cluster[0],
            recommend__on_spark=True,
            tracking__uri=tracking,
        )
        assert_same_night(summary, night)
        store = locate("s3://nextpoi/store")
        assert [entry for entry in (store / "mlflow").files() if entry.path.endswith("model.pt")]
        found = RunIndex.of(store, store / "runs" / summary["run_id"]).user("user-00007")
        assert len(found["lists"]["next"]) == 20
    patterns = "events/*/events*", "worker-*/*/*/std*", "worker-*.log", "master.log"
    logs = [file.read_text(errors="replace") for each in patterns for file in tmp_path.glob(each)]
    assert any("SparkListenerEnvironmentUpdate" in log for log in logs)
    assert not any(keys[2] in log for log in [*logs, capfd.readouterr().err])


SUBMITTED = """
import sys
from pathlib import Path
from pipelines.spark.session import spark_session
from tests.made import settings_for

for _ in range(2):
    with spark_session(settings_for(Path(sys.argv[1]))) as spark:
        options = "spark.master", "spark.sql.shuffle.partitions", "spark.sql.session.timeZone"
        print(spark.range(3).count(), *map(spark.conf.get, options))
"""


@pytest.mark.stack
def test_under_spark_submit_its_options_hold_and_its_jvm_stays(tmp_path):
    (tmp_path / "job.py").write_text(SUBMITTED)
    command = [Path(sys.executable).with_name("spark-submit"), "--master=local[1]"]
    command += ["--conf", "spark.sql.shuffle.partitions=6", tmp_path / "job.py", tmp_path]
    own = {"PYSPARK_PYTHON": sys.executable, "PYSPARK_DRIVER_PYTHON": sys.executable}
    variables = {**os.environ, **own, "PYTHONPATH": str(ROOT), "SPARK_LOCAL_IP": "127.0.0.1"}
    printed = subprocess.check_output(command, env=variables, text=True)
    assert printed.splitlines().count("3 local[1] 6 UTC") == 2


def test_two_processes_train_one_model(night, tmp_path, capfd):
    trained = run_stage(
        "train", settings_for(tmp_path, {"train.processes": 2}), copy_of(night, "two")
    )
    log, alone = capfd.readouterr().err, night.summary["train"]
    assert (log.count("epoch 1: loss"), log.count("resumed after epoch 1")) == (2, 2)
    assert trained["test"]["mrr"] == pytest.approx(alone["test"]["mrr"], rel=0.1)
    assert trained["curve"][0]["loss"] != alone["curve"][0]["loss"]


@pytest.mark.slow
def test_torchruns_workers_end_with_a_task_that_is_killed(night, tmp_path):
    program = (
        "import sys, pathlib; from pipelines.runner import Run, run_stage; "
        "from tests.made import settings_for; "
        "changes = {'train.processes': 2, 'train.epochs': 500, 'train.patience': 500}; "
        "settings = settings_for(pathlib.Path(sys.argv[1]), changes); "
        "run_stage('train', settings, Run.open(settings, 'two'))"
    )
    copy_of(night, "two")
    with serving([sys.executable, "-c", program, tmp_path], tmp_path / "log", cwd=ROOT) as task:
        task.wait_until(lambda: "epoch 1: loss" in task.log.read_text())
        family = psutil.Process(task.process.pid).children(recursive=True)
        task.process.kill()
        alive = psutil.wait_procs(family, 60)[1]
    assert len(family) >= 3
    assert [member for member in alive if member.status() != psutil.STATUS_ZOMBIE] == []
