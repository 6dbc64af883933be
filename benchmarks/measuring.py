"""What the benchmarks share: synthetic histories, a stopwatch, and the way they print."""

import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from models.data.histories import Histories, Places, intervals
from pipelines.cli.printing import columns
from pipelines.config.loading import flatten
from pipelines.experiments.synthetic import CENTRE, City


def synthetic_histories(users: int, pois: int, checkins: int) -> Histories:
    """Histories of a synthetic city. Every place is in vocabulary and has at least one visit."""
    rows = City(users, pois, checkins - pois, days=365).table().to_pandas()
    place, visited = rows["poi_id"].factorize()
    random = np.random.default_rng(0)
    spots = random.normal(CENTRE, 0.1, (pois, 2))
    spots[place] = rows[["latitude", "longitude"]]
    category = np.full(pois, None, object)
    category[: len(visited)] = rows["category"].groupby(place).first()
    places = Places(
        np.arange(pois).astype(str).astype(object),
        spots[:, 0],
        spots[:, 1],
        category,
        np.ones(pois, bool),
    )

    user, time = (
        rows["user_id"].factorize()[0],
        rows["timestamp"].to_numpy("M8[s]").astype(np.int64),
    )
    user, place = np.append(user, random.integers(users, size=pois)), np.append(place, range(pois))
    time = np.append(time, random.choice(time, pois))
    order = np.lexsort((time, user))
    user, place, time = np.unique(user[order], return_inverse=True)[1], place[order], time[order]
    gaps, zeros = (
        intervals(places, user, place, time, np.arange(checkins)),
        np.zeros(checkins, np.int32),
    )
    return Histories(places, user, place, time, zeros, *gaps, zeros, zeros == 0)


def best_seconds(*works: Callable[[], Any], rounds: int = 3) -> list[float]:
    """The fastest time of each function. They take turns, so background load hits all alike."""
    best = [np.inf] * len(works)
    for _ in range(rounds):
        for at, work in enumerate(works):
            started = time.perf_counter()
            work()
            best[at] = min(best[at], time.perf_counter() - started)
    return best


def nextpoi(*arguments: object) -> dict[str, Any]:
    """Run a `nextpoi` command in a new process, and return its parsed `--json` output."""
    command = [sys.executable, "-m", "pipelines.cli", *map(str, arguments), "--json"]
    return json.loads(subprocess.check_output(command))


def show(figures: dict[str, Any], as_json: bool) -> None:
    print(json.dumps(figures, indent=2) if as_json else columns(list(flatten(figures))))
