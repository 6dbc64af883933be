"""Check training on a GPU against the CPU, and time both, on synthetic cities.

It needs no Spark, MLflow or installed nextpoi. It exits with 1 if a check fails. Speed fails none.
"""

import argparse
import copy
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

sys.path.insert(1, str(Path(__file__).parent.parent))

import models  # noqa: F401  (it configures OpenMP before torch is loaded, as in a night)

# isort: split
import numpy as np
import torch
from measuring import best_seconds, show, synthetic_histories
from torch import Tensor, nn

from models import catalog
from models.data.batches import EpochPlan, prefetched
from models.data.histories import DAY, Histories, Part
from models.data.queries import Task
from models.data.shards import Shards
from models.evaluation import Cases, rank, split_cases
from models.features.corpus import Corpus
from models.features.place_statistics import PlaceStatistics
from models.fitting import FINAL_LR_FACTOR, NightlyData, final_start, fit, make_trainer
from models.nn.cells import SpatioTemporalCell
from models.nn.recurrence import gpu_path, unroll
from models.recommenders.network import Network
from models.settings import ModelSettings, TrainingError, TrainSettings
from models.training.devices import pick_device, torch_threads
from models.training.loop import WarmStart

CPU = torch.device("cpu")
CPU_THREADS = 2
STEPS = 32
NIGHTLY = Task.nightly(0)
DEFAULT = ModelSettings()
PAPER = ModelSettings(name="st-clstm")
TEST_DAYS = 14  # The city's last days, which no model learns from.
# The most by which two results may differ, as a share.
CELL_TOLERANCE = 1e-4
MOVED_TOLERANCE = 0.002  # the MRR of one model on two devices
TRAINED_TOLERANCE = 0.03  # two trainings, whose dropout differs between devices


@dataclass(frozen=True)
class Scale:
    """How much work is done. A city is its users, places and check-ins."""

    city: tuple[int, int, int]
    gowalla: tuple[int, int, int]
    epochs: int  # of the paper's model
    cases: int
    rounds: int  # of timing the cell


FULL = Scale((1500, 5000, 200_000), (18_737, 32_510, 1_278_274), epochs=5, cases=10_000, rounds=50)
SMALL = Scale((40, 120, 2500), (40, 120, 2500), epochs=1, cases=100, rounds=1)


def cell_error(device: torch.device) -> float:
    """The largest relative error of any output or gradient, against the reference in float64."""
    errors = []
    for (units, closed), coupled in product([(64, ()), (128, ()), (20, ("T1", "D2"))], (1, 0)):
        cell = SpatioTemporalCell(48, units, bool(coupled), closed)
        for weight in (cell.w_to, cell.w_do):
            nn.init.normal_(weight)
        given = _cell_inputs(37, 48, units)
        direction = torch.randn(2, STEPS, 37, units)
        results = []
        for path, where in ((SpatioTemporalCell.unroll, torch.float64), (unroll, device)):
            moved = copy.deepcopy(cell).to(where)
            x, dt, dd, carry, h, c = (each.to(where, copy=True) for each in given)
            leaves = [each.requires_grad_() for each in (x, h, c, *moved.parameters())]
            out = torch.stack(path(moved, x, dt, dd, carry, (h, c)))
            loss = (out * direction.to(where)).sum()
            results.append([out, *torch.autograd.grad(loss, leaves, materialize_grads=True)])
        for right, found in zip(*results, strict=True):
            errors.append(((found.cpu() - right).norm() / right.norm().clamp(min=1e-9)).item())
    return float(np.max(errors))  # Unlike Python's `max`, it keeps a NaN.


def cell_milliseconds(device: torch.device, lanes: int, rounds: int) -> dict[str, float]:
    """A forward and a backward pass at the paper's size. On a GPU, `nn.LSTM` is cuDNN's."""
    _, units = PAPER.sizes
    cell = SpatioTemporalCell(units, units, coupled=True).to(device)
    lstm = nn.LSTM(units, units).to(device)
    x, dt, dd, carry, h, c = (each.to(device) for each in _cell_inputs(lanes, units, units))
    given = x.requires_grad_(), dt, dd, carry, (h, c)

    def both_ways(forward: Callable[[], tuple[Tensor, Any]]) -> None:
        forward()[0].sum().backward()
        _wait_for(device)

    paths = {
        "cell": partial(unroll, cell, *given),
        "lstm": partial(lstm, x),
        "reference": partial(cell.unroll, *given),
    }
    found = {
        name: 1000 * best_seconds(partial(both_ways, path), rounds=1 + rounds)[0]
        for name, path in paths.items()
    }
    return found | {"cell_over_lstm": found["cell"] / found["lstm"]}


def nights(
    device: torch.device, known: Histories, cases: Cases
) -> tuple[Network, dict[str, float]]:
    """Yesterday's full training of the default model with both its fits, then a warm start."""
    settings = TrainSettings(device=str(device))
    yesterday = int(known.time.max()) - DAY
    holdout = yesterday - settings.holdout_days * DAY

    def data(until: float) -> NightlyData:
        return NightlyData.of(Shards.of(known.select(known.time < until)), NIGHTLY, settings)

    started = time.perf_counter()
    first, curve = data(holdout).train_from_scratch(DEFAULT, settings, with_moves=True)
    full, last = data(yesterday).fine_tune(
        DEFAULT, settings, final_start(first, holdout), lr_factor=FINAL_LR_FACTOR
    )
    trained = time.perf_counter()
    warm, _ = data(np.inf).fine_tune(DEFAULT, settings, WarmStart(full, yesterday))
    return warm, {
        "full_seconds": trained - started,
        "warm_seconds": time.perf_counter() - trained,
        "full_epochs": len(curve),
        "full_update_seconds": sum(epoch.seconds for epoch in curve + last),
        "held_out_loss": min(epoch.validation_loss or np.inf for epoch in curve),
        "full_mrr": _mrr(full, cases),
        "warm_mrr": _mrr(warm, cases),
    }


def checkins_per_second(device: torch.device, model: ModelSettings, rows: Histories) -> float:
    """Of the quicker of two epochs' updates, with the building of their examples."""
    task = NIGHTLY if model is DEFAULT else Task()
    trainer = make_trainer(model, TrainSettings(device=str(device)), rows, task)
    return len(rows) / best_seconds(lambda: float(trainer.update()), rounds=2)[0]


def building_rates(network: Network, rows: Histories) -> dict[str, float]:
    """Check-ins a second for which the default model's examples are built, with no training."""
    corpus = Corpus(rows, PlaceStatistics.of(rows), network.vocabulary)
    random = np.random.default_rng(0)
    plan = EpochPlan.draw(rows, NIGHTLY, TrainSettings(), random)

    def build(threads: int) -> None:
        batches = zip(map(plan.batch, plan.begins), random.spawn(len(plan.begins)), strict=True)
        for _ in prefetched((partial(network.examples, corpus, *b) for b in batches), threads):
            pass

    counts = sorted({torch.get_num_threads(), max(1, torch.get_num_threads() // 4), 1})
    return {
        f"threads_{count}": len(rows) / best_seconds(partial(build, count), rounds=1)[0]
        for count in counts
    }


def mrr_after_moving(network: Network, device: torch.device, cases: Cases) -> float:
    """That of a model which was saved to a file, and loaded onto this device."""
    with tempfile.TemporaryDirectory() as folder:
        catalog.save(network, Path(folder, "model.pt"))
        loaded = catalog.load(Path(folder, "model.pt"))
    assert isinstance(loaded, Network)
    return _mrr(loaded.to(device), cases)


def resumed_losses(first: torch.device, second: torch.device, rows: Histories) -> list[float]:
    """The second epoch's loss on the first device, and on the other from the first's checkpoint."""
    unbroken, resumed = (
        make_trainer(DEFAULT, TrainSettings(device=str(device)), rows, NIGHTLY)
        for device in (first, second)
    )
    unbroken.epoch()
    resumed.restore(unbroken.state())
    return [float(trainer.update()) for trainer in (unbroken, resumed)]


def measure(device: torch.device, scale: Scale) -> tuple[dict[str, Any], list[str]]:
    """The figures, and the checks that have failed. `device` is under test, beside `two_cores`."""
    torch.manual_seed(0)
    city = synthetic_histories(*scale.city)
    is_test = city.time > city.time.max() - TEST_DAYS * DAY
    city = replace(city, part=np.where(is_test, Part.TEST, Part.TRAIN))
    known = city.select(~is_test)
    few = known.select(known.user <= scale.city[0] // 8)
    cases = split_cases(city, Part.TEST, Task(), scale.cases)
    error = cell_error(device)
    nights(device, few, cases)  # Every kernel is compiled before anything is timed.

    def run_on(where: torch.device) -> tuple[Network, dict[str, Any]]:
        network, night = nights(where, known, cases)
        settings = TrainSettings(device=str(where), epochs=scale.epochs)
        return network, {
            **night,
            "paper_mrr": _mrr(fit(PAPER, settings, known, Task())[0], cases),
            "default_per_second": checkins_per_second(where, DEFAULT, known),
            "paper_per_second": checkins_per_second(where, PAPER, known),
            "milliseconds": {
                f"batch_{lanes}": cell_milliseconds(where, lanes, scale.rounds)
                for lanes in (10, 64)
            },
        }

    network, ours = run_on(device)
    with torch_threads(CPU_THREADS):
        cpu_network, cpu = run_on(CPU)
        moved = {
            "model_to_cpu": [ours["warm_mrr"], mrr_after_moving(network, CPU, cases)],
            "model_from_cpu": [cpu["warm_mrr"], mrr_after_moving(cpu_network, device, cases)],
        }
        resumed = {
            "checkpoint_to_cpu": resumed_losses(device, CPU, few),
            "checkpoint_from_cpu": resumed_losses(CPU, device, few),
        }
    gowalla = synthetic_histories(*scale.gowalla)
    epoch_seconds = len(gowalla) / checkins_per_second(device, PAPER, gowalla)

    trained = {
        name: [cpu[name], ours[name]]
        for name in ("held_out_loss", "full_mrr", "warm_mrr", "paper_mrr")
    }
    # A GPU's dense Adam moves rare places' vectors further than the CPU's sparse one, so after few
    # epochs the paper's model is about 5% ahead there. Only lagging behind is a fault.
    trained["paper_mrr"][1] = np.minimum(ours["paper_mrr"], cpu["paper_mrr"])
    failed = differing(moved, MOVED_TOLERANCE) + differing(trained | resumed, TRAINED_TOLERANCE)
    if not error <= CELL_TOLERANCE:
        failed.append("cell_error")
    if device != CPU and gpu_path(DEFAULT.sizes[1], True, device) is SpatioTemporalCell.unroll:
        failed.append("kernels_built")
    return {
        "machine": {
            "device": "cpu" if device == CPU else torch.cuda.get_device_name(device),
            "threads": torch.get_num_threads(),
            "torch": torch.__version__,
        },
        "cell_error": f"{error:.1e}",
        "device": ours,
        "two_cores": cpu,
        "default_speedup": ours["default_per_second"] / cpu["default_per_second"],
        "examples_built_per_second": building_rates(network, known),
        "gowalla_100_epochs_minutes": 100 * epoch_seconds / 60,
        **{
            name: dict(zip(("stayed", "moved"), pair, strict=True))
            for name, pair in (moved | resumed).items()
        },
    }, failed


def differing(pairs: dict[str, list[float]], tolerance: float) -> list[str]:
    """The names of the pairs that differ by more than a share of the first, or are not finite."""
    return [name for name, (a, b) in pairs.items() if not abs(b / a - 1) <= tolerance]


def _cell_inputs(lanes: int, inputs: int, units: int) -> list[Tensor]:
    """Random x, Δt, Δd, carry, h and c."""
    carry = (torch.rand(STEPS, lanes) > 0.05).float()
    gaps = 3 * torch.rand(2, STEPS, lanes)
    return [torch.randn(STEPS, lanes, inputs), *gaps, carry, *torch.randn(2, lanes, units)]


def _mrr(model: catalog.Model, cases: Cases) -> float:
    return float(np.mean(1 / rank(model, cases)[0]))


def _wait_for(device: torch.device) -> None:
    if device != CPU:
        torch.cuda.synchronize(device)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="`cuda:N`, or `cpu` to try the script")
    parser.add_argument("--small", action="store_true", help="too little data for any figure")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    try:
        device = pick_device(options.device)
    except TrainingError as error:
        sys.exit(f"{error} To try this script without a GPU, give --device cpu --small.")
    figures, failed = measure(device, SMALL if options.small else FULL)
    show(figures, options.json)
    if failed:
        sys.exit(f"These checks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
