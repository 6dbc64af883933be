"""What the benchmarks share: synthetic histories, a stopwatch, and the way they print."""

import json
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from models.data.histories import Histories, Places, intervals
from models.data.lookups import Ids
from pipelines.config.loading import flatten
from pipelines.experiments.synthetic import CENTRE, City
from pipelines.store.summaries import STAGES
from pipelines.terminal import columns

ROOT = Path(__file__).parent.parent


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
        Ids(map(str, range(pois))),
        spots[:, 0],
        spots[:, 1],
        category,
        np.ones(pois, bool),
    )

    user = rows["user_id"].factorize()[0]
    time = rows["timestamp"].to_numpy("M8[s]").astype(np.int64)
    user = np.append(user, random.integers(users, size=pois))
    place = np.append(place, range(pois))
    time = np.append(time, random.choice(time, pois))
    order = np.lexsort((time, user))
    user = np.unique(user[order], return_inverse=True)[1]
    place = place[order]
    time = time[order]
    gaps = intervals(places, user, place, time, np.arange(checkins))
    zeros = np.zeros(checkins, np.int32)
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


def measured(code: Path, *arguments: object) -> dict[str, float]:
    """Run Python in a release's folder. Return its time, and the peak memory of any one process."""
    seconds, peaks = _watched(code, arguments, lambda: "")
    return {"seconds": seconds, "peak_mb": max(peaks.values())}


def night(code: Path, dumps: list[Path], store: Path, *flags: str) -> dict[str, Any]:
    """`nextpoi run` of a release: its time, and each stage's with the peak of any one process."""

    def summary() -> dict[str, Any]:
        newest = max(set(store.glob("runs/*/summary.json")) - earlier, default=None)
        return json.loads(newest.read_text()) if newest else {}

    def running_stage() -> str:
        finished = summary()
        return next((name for name in STAGES if name not in finished), "report")

    earlier = set(store.glob("runs/*/summary.json"))
    arguments = ["-m", "pipelines.cli", "run", "--input", *dumps, "--store", store, *flags]
    seconds, peaks = _watched(code, arguments, running_stage)
    found = summary()
    stages = {name: f"{found[name]['seconds']:.0f} s, {peaks[name]} MB" for name in STAGES}
    is_warm = bool(found["train"]["continued_from"])
    return {"seconds": seconds, "peak_mb": max(peaks.values()), "warm": is_warm, **stages}


def _watched(
    code: Path, arguments: Sequence[object], phase: Callable[[], str]
) -> tuple[float, dict[str, int]]:
    """The seconds that Python takes, and in each phase the most MB that any one process has."""
    started = time.perf_counter()
    peaks = defaultdict[str, int](int)
    with psutil.Popen([sys.executable, *map(str, arguments)], cwd=code, stdout=sys.stderr) as child:
        while child.poll() is None:
            with suppress(psutil.Error):
                family = [child, *child.children(recursive=True)]
                now = phase()
                largest = max(each.memory_info().rss for each in family)
                peaks[now] = max(peaks[now], largest >> 20)
            time.sleep(0.25)
    if child.returncode:
        sys.exit("A run failed.")
    return time.perf_counter() - started, peaks


def show(figures: dict[str, Any], as_json: bool) -> None:
    print(json.dumps(figures, indent=2) if as_json else columns(list(flatten(figures))))
