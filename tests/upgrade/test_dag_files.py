"""The DAG files that `nextpoi airflow` of a release has written, with today's package."""

import os
import subprocess
import sys

import pytest

from tests.made import SMALL_CITY
from tests.upgrade.conftest import FORMAT_3, LINEAGE_2

RUN_INGEST = """
from types import SimpleNamespace
from nextpoi_dags import Nextpoi
run = SimpleNamespace(run_id="r", run_type="manual", logical_date=None, conf={})
print("accepted", Nextpoi(task_id="ingest").execute({"dag_run": run})["accepted"])
"""


@pytest.mark.stack
@pytest.mark.parametrize("commit", [FORMAT_3, LINEAGE_2])
def test_a_dag_file_that_a_release_has_written_runs_todays_code(code_of, commit, tmp_path):
    code = code_of(commit)
    places = [f"--input={SMALL_CITY.write(tmp_path / 'city.csv')}", f"--store={tmp_path}/store"]
    write = [sys.executable, "-m", "pipelines.cli", "airflow", f"--dags-folder={tmp_path}", *places]
    subprocess.run(write, cwd=code, env={**os.environ, "PYTHONPATH": str(code)}, check=True)
    variables = {**os.environ, "AIRFLOW_HOME": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", RUN_INGEST], cwd=tmp_path, env=variables, capture_output=True
    )
    assert b"accepted 5000" in done.stdout, done.stderr
    assert b"It is text in utf-8" in done.stdout + done.stderr  # The first did not say so.
