"""The recurrent ST-CLSTM's training rate against a textbook loop, and its cell against an LSTM."""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from measuring import best_seconds, show, synthetic_histories
from torch import nn

from models.data.histories import Histories
from models.data.queries import Task
from models.fitting import make_trainer
from models.nn import fused
from models.nn.cells import SpatioTemporalCell
from models.settings import ModelSettings, TrainSettings

LANES = 64
STEPS = 32
CHECKINS = 130_000
TEXTBOOK_BATCHES = 6
RECURRENT = ModelSettings(name="st-clstm")
SETTINGS = TrainSettings(batch=LANES, window=STEPS, device="cpu")
SIZE, UNITS = RECURRENT.sizes


def textbook(histories: Histories) -> Callable[[], None]:
    """The reference cell step by step under autograd, the full softmax and dense Adam."""
    pois = len(histories.places)
    random = np.random.default_rng(0)
    embedding = nn.Embedding(pois, SIZE)
    cell = SpatioTemporalCell(SIZE, UNITS, coupled=True)
    output = nn.Linear(UNITS, pois)
    optimizer = torch.optim.Adam(nn.ModuleList([embedding, cell, output]).parameters())
    place = torch.as_tensor(histories.place)
    dt, dd = (torch.as_tensor(gap).log1p() for gap in (histories.gap_hours, histories.distance_km))

    def batches() -> None:
        for _ in range(TEXTBOOK_BATCHES):
            rows = random.integers(len(place) - STEPS, size=LANES) + np.arange(STEPS)[:, None]
            state = (torch.zeros(LANES, UNITS), torch.zeros(LANES, UNITS))
            hs = []
            for step in zip(embedding(place[rows]), dt[rows], dd[rows], strict=True):
                state = cell(*step, state)
                hs.append(state[0])
            loss = nn.functional.cross_entropy(output(torch.cat(hs)), place[rows + 1].flatten())
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            cell.project()

    return batches


def cell_over_lstm(lanes: int) -> dict[str, float]:
    """Time for a forward and a backward pass, with inputs as wide as the state."""
    cell = SpatioTemporalCell(UNITS, UNITS, coupled=True)
    lstm = nn.LSTM(UNITS, UNITS)
    x = torch.randn(STEPS, lanes, UNITS, requires_grad=True)
    blank = torch.zeros(lanes, UNITS)
    given = (
        x,
        torch.rand(STEPS, lanes),
        torch.rand(STEPS, lanes),
        torch.ones(STEPS, lanes),
        (blank, blank),
    )
    standard, tuned, reference = best_seconds(
        lambda: lstm(x)[0].sum().backward(),
        lambda: fused.unroll(cell, *given)[0].sum().backward(),
        lambda: cell.unroll(*given)[0].sum().backward(),
        rounds=25,
    )
    return {"tuned": tuned / standard, "reference": reference / standard}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    square = torch.randn(1024, 1024)
    peak = 2 * 1024**3 / best_seconds(partial(torch.mm, square, square), rounds=20)[0]
    # Three products (forward, and two backward) of two operations, for each weight used by a step.
    operations = 6 * UNITS * (7 * SIZE + 3 * UNITS + 2 * STEPS + RECURRENT.negatives)
    figures: dict[str, object] = {"threads": torch.get_num_threads(), "peak_gflops": peak / 1e9}
    for name, pois in {"5k_pois": 5_000, "32k_pois": 32_000}.items():
        histories = synthetic_histories(1500, pois, CHECKINS)
        ours, slow = best_seconds(
            make_trainer(RECURRENT, SETTINGS, histories, Task()).update, textbook(histories)
        )
        rate = CHECKINS / ours
        slow_rate = TEXTBOOK_BATCHES * LANES * STEPS / slow
        ranker = make_trainer(
            ModelSettings(), TrainSettings(device="cpu"), histories, Task.nightly(0)
        )
        figures |= {
            f"speedup_{name}": rate / slow_rate,
            f"checkins_per_second_{name}": {
                "textbook": slow_rate,
                "st-clstm": rate,
                "default": CHECKINS / best_seconds(ranker.update, rounds=2)[0],
            },
            f"share_of_peak_{name}": rate * operations / peak,
        }
    figures |= {f"cell_over_lstm_batch_{lanes}": cell_over_lstm(lanes) for lanes in (64, 10)}
    show(figures, options.json)


if __name__ == "__main__":
    main()
