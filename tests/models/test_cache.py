"""Compiled kernels go to the user's cache folder, and never into the package."""

import os
import subprocess
import sys

import pytest

from tests.made import ROOT


@pytest.mark.parametrize("is_writable", [True, False])
def test_kernels_compile_with_and_without_a_cache_folder(tmp_path, is_writable):
    if not is_writable:
        (tmp_path / "nextpoi").write_text("a file, where the folder should be")
    variables = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    code = (
        "import numba; from models.features.revisit import _largest as f; print(f.stats.cache_path)"
    )
    variables["XDG_CACHE_HOME"] = str(tmp_path)
    folder = subprocess.check_output(
        [sys.executable, "-c", code], env=variables, cwd=ROOT, text=True
    )
    assert folder.startswith(str(tmp_path)) == is_writable
    assert not folder.startswith(str(ROOT))
