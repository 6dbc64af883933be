"""The released code, taken from git's history, and what it writes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.made import ROOT

FORMAT_1 = "2032c265b268faf37aeb849cb2115845b3b82dda"


@pytest.fixture(scope="session")
def released_code(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released-code")
    archive = subprocess.run(["git", "archive", FORMAT_1], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.fail(f"Commit {FORMAT_1} is not in this clone. Run `git fetch --unshallow`.")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    return folder


@pytest.fixture(scope="session")
def released_files(released_code, tmp_path_factory):
    """What `write_format_1.py` wrote. Tests must not change it."""
    folder = tmp_path_factory.mktemp("released-files")
    script = Path(__file__).with_name("write_format_1.py")
    variables = {**os.environ, "PYTHONPATH": str(released_code)}
    subprocess.run([sys.executable, script, folder], cwd=released_code, env=variables, check=True)
    return folder


@pytest.fixture
def released(released_files, tmp_path):
    """A copy of those files for one test. The store has thereby also been moved."""
    shutil.copytree(released_files, tmp_path, dirs_exist_ok=True)
    return tmp_path
