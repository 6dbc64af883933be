"""Choosing a device, with PyTorch's view of the GPUs made up. No GPU is needed or used."""

import pytest
import torch

from models.settings import TrainingError
from models.training.devices import pick_device, unusable_gpu

TOO_OLD = "The NVIDIA driver on your system is too old (found version 11040). Please update it."


@pytest.fixture
def gpus(monkeypatch):
    def have(count, error=None):
        def init():
            raise RuntimeError(error)

        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
        monkeypatch.setattr(torch.version, "cuda", "13.0")
        monkeypatch.setattr(torch.cuda, "is_available", lambda: error is None)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
        monkeypatch.setattr(torch.cuda, "init", init)

    return have


def test_each_process_gets_a_gpu_of_its_own(gpus, monkeypatch):
    gpus(4)
    with pytest.raises(TrainingError, match=r"needs 5 CUDA devices here.*Lower train\.processes"):
        pick_device("cuda:2", processes=3)
    monkeypatch.setenv("LOCAL_RANK", "1")
    assert [pick_device(name).index for name in ("auto", "cuda", "cuda:2")] == [1, 1, 3]


def test_an_old_driver_is_named_and_a_machine_without_a_gpu_is_not(gpus):
    gpus(1, TOO_OLD)
    assert pick_device("auto").type == "cpu"
    assert "too old (found version 11040). Install an NVIDIA driver for CUDA 13.0" in unusable_gpu()
    with pytest.raises(TrainingError, match="too old"):
        pick_device("cuda")
    gpus(0, "Found no NVIDIA driver on your system.")
    assert unusable_gpu() is None
