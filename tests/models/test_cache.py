"""Compiled kernels go to the user's cache folder, and never into the package."""

import os
import re
import subprocess
import sys

import pytest

from tests.made import ROOT

pytestmark = pytest.mark.lengthy


@pytest.mark.parametrize("is_writable", [True, False])
def test_kernels_compile_with_and_without_a_cache_folder(tmp_path, is_writable):
    if not is_writable:
        (tmp_path / "nextpoi").write_text("a file, where the folder should be")
    variables = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    code = "import numba; from models.features.revisit import squared_km as f; "
    code += "print(f.stats.cache_path)"
    variables["XDG_CACHE_HOME"] = str(tmp_path)
    folder = subprocess.check_output(
        [sys.executable, "-c", code], env=variables, cwd=ROOT, text=True
    )
    assert folder.startswith(str(tmp_path)) == is_writable
    assert not folder.startswith(str(ROOT))


KERNEL = """
import sys
import numpy as np
from models.kernels import kernel

@kernel()
def half(value):
    return value / 2

half(np.dtype(sys.argv[1]).type(1))
print(half(np.dtype(sys.argv[1]).type(3)), sum(half.stats.cache_hits.values()))
"""
CELL = """
import hashlib
import torch
from models.nn import fused
from models.nn.cells import SpatioTemporalCell

torch.manual_seed(0)
cell, state = SpatioTemporalCell(24, 128, True), torch.zeros(2, 16, 128)
h, _ = fused.unroll(cell, torch.randn(9, 16, 24), *torch.rand(2, 9, 16), torch.ones(9, 16), state)
h.square().sum().backward()
values = torch.cat([h.detach().flatten(), *(each.grad.flatten() for each in cell.parameters())])
print(hashlib.sha256(values.numpy()).hexdigest())
"""


def output_of(program, folder, *arguments):
    """What a program prints, with its kernels cached in this folder."""
    file = folder / "program.py"
    if not file.exists():
        file.write_text(program)
    variables = {**os.environ, "NUMBA_CACHE_DIR": str(folder), "PYTHONPATH": str(ROOT)}
    return subprocess.check_output([sys.executable, file, *arguments], env=variables, text=True)


def test_a_kernel_whose_file_another_process_has_taken_is_compiled_again(tmp_path):
    assert output_of(KERNEL, tmp_path, "int64") == output_of(KERNEL, tmp_path, "float64")
    # This is what two processes leave that have both found the first number free.
    first, second = sorted(tmp_path.rglob("*.nbc"))
    first.write_bytes(second.read_bytes())
    answers = [output_of(KERNEL, tmp_path, "int64").split() for _ in range(2)]
    assert answers == [["1.5", "0"], ["1.5", "1"]]


@pytest.mark.stack
def test_a_fresh_kernel_and_its_cached_copy_give_the_same_bits(tmp_path):
    fresh = output_of(CELL, tmp_path)
    assert list(tmp_path.rglob("*.nbc"))
    assert output_of(CELL, tmp_path) == fresh


def test_no_kernel_is_cached_in_another_way_or_reorders_its_sums():
    for file in [*ROOT.glob("models/**/*.py"), *ROOT.glob("pipelines/**/*.py")]:
        found = re.search("cache=True|fastmath=True|reassoc", file.read_text())
        assert not found or file.name == "kernels.py", file
