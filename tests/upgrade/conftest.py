"""The released code, taken from git's history, and what it writes."""

import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

from tests.made import ROOT

FORMAT_1 = "2032c265b268faf37aeb849cb2115845b3b82dda"
FORMAT_3 = "068d4b2debb4e5e2ab07121a4b6533c7f97d2c1e"


@pytest.fixture(scope="session")
def code_of(tmp_path_factory):
    """Gives the folder with a commit's files."""

    @cache
    def unpack(commit):
        folder = tmp_path_factory.mktemp("released-code")
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.fail(f"Commit {commit} is not in this clone. Run `git fetch --unshallow`.")
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        return folder

    return unpack


@pytest.fixture(params=[FORMAT_1, FORMAT_3], ids=["format 1", "format 3"])
def released_code(code_of, request):
    return code_of(request.param)


def run_with(code, script, folder):
    variables = {**os.environ, "PYTHONPATH": str(code)}
    command = [sys.executable, Path(__file__).with_name(script), folder]
    subprocess.run(command, cwd=code, env=variables, check=True)


@pytest.fixture(scope="session")
def released_files(code_of, tmp_path_factory):
    """What `write_format_1.py` wrote. Tests must not change it."""
    folder = tmp_path_factory.mktemp("released-files")
    run_with(code_of(FORMAT_1), "write_format_1.py", folder)
    return folder


@pytest.fixture
def released(released_files, tmp_path):
    """A copy of those files for one test. The store has thereby also been moved."""
    shutil.copytree(released_files, tmp_path, dirs_exist_ok=True)
    return tmp_path


@pytest.fixture(scope="session")
def format_3_files(code_of, tmp_path_factory):
    """The folder that `write_format_3.py` wrote into, and a backup of it."""
    folder = tmp_path_factory.mktemp("format-3")
    run_with(code_of(FORMAT_3), "write_format_3.py", folder)
    return folder, shutil.copytree(folder, folder.with_name(f"{folder.name}-backup"))


@pytest.fixture
def format_3(format_3_files, tmp_path):
    """A copy of those files, and the folder of their published tables and their catalog.

    That folder is restored in place, since a catalog holds absolute paths.
    """
    folder, backup = format_3_files
    shutil.copytree(backup, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("public"))
    shutil.rmtree(folder / "public")
    return tmp_path, shutil.copytree(backup / "public", folder / "public")
