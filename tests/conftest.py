import gc
import os
import shutil
import tempfile
import uuid
from pathlib import Path

import pytest
from filelock import FileLock

import pipelines  # noqa: F401  (turns telemetry off)
from tests.made import SMALL_CITY, settings_for

# Before any S3 client exists, so that none looks for a cloud's credentials or region.
for name in [name for name in os.environ if name.startswith(("AWS_", "NEXTPOI_", "AIRFLOW_"))]:
    del os.environ[name]
os.environ |= {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": "testing-key",
    "AWS_SECRET_ACCESS_KEY": "testing-secret",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_ENDPOINT_URL": "http://127.0.0.1:1",
    "AWS_MAX_ATTEMPTS": "1",
    "OMP_NUM_THREADS": "1",
}
if not shutil.which("nvidia-smi"):
    os.environ["TRITON_INTERPRET"] = "1"  # The GPU's kernels then run on the CPU, with NumPy.


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The libraries' millions of objects never become garbage, so they are not looked through."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(50_000)
        gc.enable()


def pytest_make_parametrize_id(val, argname):
    """Packed bytes hold the time, and every worker must give a test the same name."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"spark", "finished_store"} & set(getattr(item, "fixturenames", ())):
            item.add_marker("stack")
    # The short files come last, so that the workers end together.
    long_files = {item.path for item in items if item.get_closest_marker("stack")}
    items.sort(key=lambda item: item.path not in long_files)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    """One JVM for all tests of a worker."""
    from pipelines.spark.session import spark_session

    with spark_session(settings_for(tmp_path_factory.mktemp("spark"))) as session:
        yield session


@pytest.fixture(scope="session")
def s3_endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def bucket(s3_endpoint, monkeypatch):
    import boto3

    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_endpoint)
    name = f"test-{uuid.uuid4().hex[:8]}"
    boto3.Session().client("s3").create_bucket(Bucket=name)
    return f"s3://{name}"


@pytest.fixture
def postgresql():
    """The address of an empty database, written as users write it: without a driver."""
    from infra.components import free_ports
    from infra.storage import postgres_server

    # Not pytest's own folder: PostgreSQL's user could not enter that.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (port,) = free_ports(1)
        folder.chmod(0o755)
        with postgres_server(folder, port, "a-password"):
            yield f"postgresql://nextpoi:a-password@127.0.0.1:{port}/mlflow"


@pytest.fixture(scope="session")
def finished_store(spark, tmp_path_factory, worker_id):
    """A folder with the small city, and a store after one whole night. Tests must not change it.

    The first worker that needs it makes it for all.
    """
    from pipelines.runner import run_all
    from tests.made import FINISHED_NIGHT

    own = tmp_path_factory.getbasetemp()
    shared = own if worker_id == "master" else own.parent
    folder = shared / "finished"
    run_id = shared / "finished.run-id"
    with FileLock(shared / "finished.lock"):
        if not run_id.exists():
            SMALL_CITY.write(folder / "landing/city.csv")
            run_id.write_text(run_all(settings_for(folder, FINISHED_NIGHT)).id)
    return folder, run_id.read_text()


@pytest.fixture
def night(finished_store, tmp_path):
    """The run of that night, in a copy of the store under `tmp_path`."""
    from pipelines.store.layout import Run

    folder, run_id = finished_store
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    return Run.open(settings_for(tmp_path), run_id)


@pytest.fixture(autouse=True)
def undrawn_plots(request, monkeypatch):
    """Drawing a night's plots takes seconds. They are only laid out, unless a test asks.

    Those of the finished night, and of any other fixture that several tests share, are drawn.
    """
    marked = request.node.get_closest_marker
    if marked("stack") and not marked("draws"):
        monkeypatch.setattr("pipelines.stages.report.plots._uri", lambda _: "data:,")
