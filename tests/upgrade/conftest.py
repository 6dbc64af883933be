"""The released code, taken from git's history, and what it writes.

Both take minutes to make and never change, so they are kept in pytest's cache folder.
`pytest --cache-clear` has them made anew, as they are in every fresh clone.
"""

import hashlib
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from filelock import FileLock

from tests.made import ROOT

FORMAT_1 = "2032c265b268faf37aeb849cb2115845b3b82dda"
FORMAT_3 = "068d4b2debb4e5e2ab07121a4b6533c7f97d2c1e"
LINEAGE_2 = "ef84f7e354a4c5ce71e94bdda994f510c98baa52"


def made_once(config, name, make):
    """A folder in the cache, which `make` has filled for these libraries and these scripts."""
    inputs = [ROOT / "requirements.txt", *sorted(Path(__file__).parent.glob("write_*.py"))]
    stamp = hashlib.sha256(b"".join([bytes(ROOT), *map(Path.read_bytes, inputs)])).hexdigest()
    folder = config.cache.mkdir("released") / name
    done = folder.with_suffix(".done")
    with FileLock(folder.with_suffix(".lock")):
        if not done.exists() or done.read_text() != stamp:
            done.unlink(missing_ok=True)
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            make(folder)
            done.write_text(stamp)
    return folder


@pytest.fixture(scope="session")
def code_of(pytestconfig):
    """Gives the folder with a commit's files."""

    def unpack(commit, folder):
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.fail(f"Commit {commit} is not in this clone. Run `git fetch --unshallow`.")
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)

    return lambda commit: made_once(pytestconfig, commit, partial(unpack, commit))


def run_with(code, script, folder):
    variables = {**os.environ, "PYTHONPATH": str(code)}
    command = [sys.executable, Path(__file__).with_name(script), folder]
    subprocess.run(command, cwd=code, env=variables, check=True)


@pytest.fixture(scope="session")
def released_files(code_of, pytestconfig):
    """What `write_format_1.py` wrote. Tests must not change it."""
    write = partial(run_with, code_of(FORMAT_1), "write_format_1.py")
    return made_once(pytestconfig, "format-1", write)


@pytest.fixture
def released(released_files, tmp_path):
    """A copy of those files for one test. The store has thereby also been moved."""
    shutil.copytree(released_files, tmp_path, dirs_exist_ok=True)
    return tmp_path


@pytest.fixture(scope="session", params=[FORMAT_3, LINEAGE_2], ids=lambda commit: commit[:7])
def release(request):
    return request.param


@pytest.fixture(scope="session")
def format_3_files(release, code_of, pytestconfig):
    """The folder that `write_format_3.py` wrote into under that release, and a backup of it."""

    def write(root):
        (root / "written").mkdir()
        run_with(code_of(release), "write_format_3.py", root / "written")
        shutil.copytree(root / "written", root / "backup")

    root = made_once(pytestconfig, f"store-{release}", write)
    return root / "written", root / "backup"


@pytest.fixture
def format_3(format_3_files, tmp_path):
    """A copy of those files, and the folder of their published tables and their catalog.

    That folder is restored in place, since a catalog holds absolute paths.
    """
    folder, backup = format_3_files
    shutil.copytree(backup, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("public"))
    shutil.rmtree(folder / "public")
    return tmp_path, shutil.copytree(backup / "public", folder / "public")
