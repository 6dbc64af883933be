"""Replay past nights with `nextpoi backtest`: the published tables beside their baselines.

With `--warm DAYS`, each night is replayed again in a store whose champion is that many days old,
and goes on from it. `--set` is passed on to every run.
"""

import argparse
import tempfile

from measuring import nextpoi, show


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dump")
    parser.add_argument("nights", nargs="+", help="such as 2012-11-20T08:00Z")
    parser.add_argument("--warm", type=float, metavar="DAYS")
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--keep", metavar="DIR", help="a folder to leave the stores in")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    plans: dict[str, list[str]] = {"full": []} | (
        {"warm": [f"backtest.warm_days={options.warm}"]} if options.warm else {}
    )
    figures = {}
    seconds = {}
    with tempfile.TemporaryDirectory() as scratch:
        for name, changes in plans.items():
            settings = [*options.set, *changes, f"backtest.folder={options.keep or scratch}"]
            flags = ["--input", options.dump, "--nights", *options.nights]
            result = nextpoi("backtest", *flags, *(f"--set={each}" for each in settings))
            seconds[name] = sum(night["train_seconds"] for night in result["nights"])
            for table, row in result["tables"].items():
                figures[f"{table}.{name}"] = {
                    "cases": row["cases"],
                    row["metric"]: row["model"],
                    "over_counting": row["ratio"],
                    "margin": row["margin"],
                }
    show({**figures, "train_seconds": seconds}, options.json)


if __name__ == "__main__":
    main()
