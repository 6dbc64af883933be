"""How long the Recommendations tab and `night.after` take, in a synthetic city of 200,000 users.

It asks the process that Airflow's API server asks, so Airflow's own handling is not counted. A
heuristic makes the lists, which changes nothing about their size.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import nextpoi, show

from pipelines.experiments.synthetic import City
from pipelines.reader import latest

CITY = City(215_000, 33_000, 4_300_000, days=365)
ROUNDS = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", metavar="DIR", help="a folder to leave the store in, and reuse")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        store = Path(options.keep or scratch, "store").absolute()
        if not store.exists():
            dump = CITY.write(store.with_name("city.csv"))
            nextpoi("run", "--input", dump, "--store", store, "--set=model.name=favourites")
        show(_measure(store), options.json)


def _measure(store: Path) -> dict[str, object]:
    night = latest(store / "recommendations")
    choose = random.Random(0).choice
    users, places = (night.read()[name].unique().to_pylist() for name in ("user_id", "poi_id"))
    request: dict[str, object] = {
        "task": "page",
        "page": "lookup.json",
        "run_id": night.manifest["run_id"],
    }
    request |= {"conf": {}, "connections": {}, "sees_people": True}
    command = [sys.executable, "-m", "pipelines.tasks"]
    pipe = subprocess.PIPE
    env = os.environ | {"NEXTPOI_STORE": str(store)}
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=env) as server:

        def seconds(**query: str) -> float:
            assert server.stdin and server.stdout
            started = time.perf_counter()
            print(json.dumps({**request, "query": query}), file=server.stdin, flush=True)
            if error := json.loads(server.stdout.readline()).get("error"):
                sys.exit(error)
            return time.perf_counter() - started

        figures = {"users": len(users), "first request, with the process's start": seconds()}
        times = {
            "search": [seconds(find=choose(users)) for _ in range(ROUNDS)],
            "user": [seconds(user=choose(users)) for _ in range(ROUNDS)],
            "place": [seconds(place=choose(places)) for _ in range(ROUNDS)],
            "backdrop": [seconds(box="-180,-90,180,90") for _ in range(ROUNDS)],
        }

    def after() -> float:
        started = time.perf_counter()
        night.after(choose(users), choose(places), when=night.as_of, where=(40.75, -73.98))
        return time.perf_counter() - started

    figures["night.after, when it reads a file"] = max(after() for _ in range(10 * ROUNDS))
    times["night.after, in ms"] = [1000 * after() for _ in range(ROUNDS)]
    return figures | {k: {"median": np.median(v), "slowest": max(v)} for k, v in times.items()}


if __name__ == "__main__":
    main()
