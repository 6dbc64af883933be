"""A GPU that is not there. Tensors say that they are on CUDA, and keep its rules, on the CPU.

PyTorch's own fake tensors hold no values, so no night can run on them. Here a mark on a tensor's
storage stands for the device. As on a real GPU, mixing devices raises, as does `numpy()`, and
autocast computes in bfloat16. Triton finds no driver, so the cell takes the path of a failed build.

Run as a module, it takes a store's run through train, promote, recommend and publish.
"""

import json
import sys
import threading
from collections import Counter
from pathlib import Path

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

GPU = torch.device("cuda", 0)
ANSWERS = {"device": GPU, "is_cuda": True, "is_cpu": False}
INDEXING = ("__getitem__", "__setitem__")
calls = Counter()


def is_on_gpu(tensor):
    return getattr(tensor.untyped_storage(), "is_on_gpu", False)


def marked(result):
    for tensor in tensors_in(result):
        tensor.untyped_storage().is_on_gpu = True
    return result


def tensors_in(values):
    return [each for each in tree_leaves(values) if isinstance(each, Tensor) and not each.is_sparse]


def device_in(values):
    """The type of the device that is among some arguments, if one is."""
    for each in values:
        if isinstance(each, torch.device):
            return each.type
        if isinstance(each, str) and each.partition(":")[0] in ("cpu", "cuda"):
            return each.partition(":")[0]
    return None


class FakeCuda(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, function.__name__
        given = tensors_in(args[0] if name == "__deepcopy__" else (args, kwargs))
        on_gpu = [each for each in given if is_on_gpu(each)]
        if name == "__get__" and on_gpu and function.__self__.__name__ in ANSWERS:
            return ANSWERS[function.__self__.__name__]
        if name in ("device", "_parse_to", "_has_compatible_shallow_copy_type", "__set__"):
            return function(*args, **kwargs)
        if name in ("numpy", "__array__") and on_gpu:
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name == "pin_memory":
            assert not on_gpu, "only CPU tensors can be pinned"
            return args[0].clone()
        target = "cpu" if name == "cpu" else device_in([*args, *kwargs.values()])
        if name == "to" and len(given) == 2:
            target = "cuda" if is_on_gpu(given[1]) else "cpu"
        if target:
            return self.moved(function, args, kwargs, target, given)
        if name == "copy_" or (name == "__setitem__" and not tensors_in(args[1])):
            return function(*args, **kwargs)
        # A tensor on the GPU may be indexed from the CPU, and a single number goes anywhere.
        checked = (
            tensors_in([args[0], *args[2:]]) if name in INDEXING and is_on_gpu(args[0]) else given
        )
        if on_gpu and any(each.dim() and not is_on_gpu(each) for each in checked):
            raise RuntimeError(f"{name}: Expected all tensors to be on the same device")
        result = function(*args, **kwargs)
        calls["gpu" if on_gpu else "cpu"] += 1
        return marked(result) if on_gpu else result

    @staticmethod
    def moved(function, args, kwargs, target, given):
        args, kwargs = tree_map(lambda each: "cpu" if device_in([each]) else each, (args, kwargs))
        result = function(*args, **kwargs)
        if not isinstance(result, Tensor) or is_on_gpu(result) == (target == "cuda"):
            return result
        result = result.clone() if given or function is torch.as_tensor else result
        return marked(result) if target == "cuda" else result


def install():
    """Put this process on the fake GPU for good."""
    from models.training import devices

    def run_on_gpu(thread, run=threading.Thread.run):
        with FakeCuda():
            run(thread)

    real_autocast = torch.autocast
    devices.pick_device = lambda name, processes=1: torch.device("cpu") if name == "cpu" else GPU
    torch.cuda.is_bf16_supported = lambda **_: True
    torch.autocast = lambda _, *args, **kwargs: real_autocast("cpu", *args, **kwargs)
    threading.Thread.run = run_on_gpu  # A mode holds only in the thread that has entered it.
    FakeCuda().__enter__()


if __name__ == "__main__":
    install()

    from pipelines.runner import run_stage
    from pipelines.store.layout import Run
    from tests.made import settings_for

    settings = settings_for(Path(sys.argv[1]), json.loads(sys.argv[3]))
    for stage in ("train", "promote", "recommend", "publish"):
        before = calls["gpu"]
        run_stage(stage, settings, Run.open(settings, sys.argv[2]))
        calls[stage] = calls["gpu"] - before
    print(json.dumps(calls))
