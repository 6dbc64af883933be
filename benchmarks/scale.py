"""Each stage's time and peak memory on a large synthetic city. `--set` is passed on to the run."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from measuring import nextpoi, show

from pipelines.experiments.synthetic import City
from pipelines.stages import STAGES

# The first and last have their size after the filter, and the second before it.
CITIES = {
    "gowalla": City(21_300, 51_000, 1_400_000, days=600),
    "brightkite": City(51_000, 1_800_000, 4_700_000, days=900),
    "tenfold": City(190_000, 33_000, 13_000_000, days=600),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", choices=CITIES)
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--keep", metavar="DIR", help="an empty folder to leave the store in")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or scratch
        with ProcessPoolExecutor(1) as elsewhere:  # which gives its memory back
            dump = elsewhere.submit(CITIES[options.size].write, Path(folder, "city.csv")).result()
        flags = [f"--set={each}" for each in options.set]
        summary = nextpoi("run", "--input", dump, "--store", f"{folder}/store", *flags)
    counts = "distinct_checkins", "all_users", "all_pois", "checkins", "users", "pois"
    figures = {
        "data": {key: summary["prepare"][key] for key in counts},
        "epochs": len(summary["train"]["curve"]),
        "seconds_per_pass": summary["train"]["curve"][-1]["seconds"],
        "served": summary["promote"]["serving"]["name"],
        **{
            key: {name: summary[name][key] for name in STAGES}
            for key in ("seconds", "peak_memory_mb")
        },
    }
    show(figures, options.json)


if __name__ == "__main__":
    main()
