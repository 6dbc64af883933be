"""Triton's compiler refuses some code that its interpreter runs. It needs no GPU to say so."""

import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]  # `tests.made` imports what a bare GPU machine lacks.

COMPILE = """
import triton
from triton.backends.compiler import GPUTarget
from models.nn.fused_gpu import _backward, _forward

types = {"steps": "i32", "lanes": "i32", "is_open": "*u1"}
for kernel in (_forward, _backward):
    for gates in (3, 4):
        sizes = {"UNITS": 20, "GATES": gates, "WIDTH": 32, "ROWS": 32}
        signature = {name: types.get(name, "*fp32") for name in kernel.arg_names}
        signature |= dict.fromkeys(sizes, "constexpr")
        source = triton.compiler.ASTSource(kernel, signature, sizes)
        print(len(triton.compile(source, GPUTarget("cuda", 80, 32)).asm["cubin"]))
"""


@pytest.mark.lengthy
def test_the_kernels_compile_to_machine_code(tmp_path, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    sizes = subprocess.check_output([sys.executable, "-c", COMPILE], cwd=ROOT).split()
    assert [int(size) > 1000 for size in sizes] == [True] * 4
