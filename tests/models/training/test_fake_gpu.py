"""A night of the default model on `tests/fake_cuda.py`, since CI has no GPU."""

import json
import subprocess
import sys

import pytest
import torch

from pipelines.reader import latest
from tests.fake_cuda import FakeCuda
from tests.made import ROOT, copy_of


def test_the_fake_gpu_keeps_the_rules_of_a_real_one():
    with FakeCuda():
        here = torch.ones(3)
        there = here.to("cuda") * 2
        assert (here.is_cuda, there.is_cuda, there[:2].cpu().numpy().sum()) == (False, True, 4)
        with pytest.raises(RuntimeError, match="same device"):
            here + there
        with pytest.raises(RuntimeError, match="same device"):
            here[there.long()]
        with pytest.raises(TypeError, match="to numpy"):
            there.numpy()


def test_a_night_runs_on_a_gpu_for_which_no_kernel_can_be_built(night, tmp_path, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    run, changes = copy_of(night, "gpu"), json.dumps({"train.learning_rate": 0.0031})
    command = [sys.executable, "-m", "tests.fake_cuda", tmp_path, run.id, changes]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    counts = json.loads(done.stdout)
    trained = run.summary["train"]
    assert trained["device"] == "cuda:0"
    assert min(counts["train"], counts["recommend"]) > 100
    assert done.stderr.count("Triton could not build its kernels") == 1
    assert trained["test"]["mrr"] == pytest.approx(night.summary["train"]["test"]["mrr"], rel=0.1)
    published = latest(run.store.published.url).manifest
    assert (published["run_id"], published["model"]["version"]) == (run.id, trained["version"])
