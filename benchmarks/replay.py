"""Replay past nights: the published tables against what people did next, beside a heuristic.

Each night is run in an empty store. With `--warm DAYS` it is run again in a store whose champion
is that many days old, and goes on from it. `--set` is passed on to every run.
"""

import argparse
import tempfile
from collections import defaultdict
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import nextpoi, show

from models.recommenders.heuristics import DECAY
from pipelines.reader import latest

K, WAIT_DAYS = 10, {"next": 7, "discover": 30}
PAIR = ["user_id", "poi_id"]


def outcomes(past: pd.DataFrame, future: pd.DataFrame, night: datetime, table: str) -> pd.DataFrame:
    """Each known user's first check-in after the night; for `discover`, at a new place."""
    rows = future[future["timestamp"] < night + timedelta(days=WAIT_DAYS[table])]
    if table == "discover":
        rows = rows.merge(past[PAIR].drop_duplicates(), "left", indicator=True).query(
            "_merge != 'both'"
        )
    return rows[rows["user_id"].isin(past["user_id"])].drop_duplicates("user_id")[PAIR]


def counted(past: pd.DataFrame, table: str) -> pd.DataFrame:
    """The heuristic's lists: recent favourites, then unvisited places by number of visitors.

    For `discover`, only the unvisited places are listed.
    """
    worth = DECAY ** past.groupby("user_id").cumcount(ascending=False)
    visited = past.assign(worth=worth).groupby(PAIR)["worth"].sum().reset_index()
    most_visited = (
        visited["poi_id"].value_counts().head(K + visited["user_id"].value_counts().max()).index
    )
    others = (
        visited[["user_id"]]
        .drop_duplicates()
        .merge(
            pd.DataFrame({"poi_id": most_visited, "worth": -1.0 - np.arange(len(most_visited))}),
            "cross",
        )
    )
    rows = pd.concat([visited, others]).drop_duplicates(PAIR).sort_values("worth", ascending=False)
    rows = rows[rows["worth"] < 0] if table == "discover" else rows
    return rows.assign(rank=rows.groupby("user_id").cumcount() + 1)


def over_counting(ours: np.ndarray, heuristic: np.ndarray) -> dict[str, float]:
    """The ratio of two MRRs on the same cases, and its 95% margin by the delta method."""
    ratio = ours.mean() / heuristic.mean()
    margin = 1.96 * np.std(ours - ratio * heuristic) / np.sqrt(len(heuristic)) / heuristic.mean()
    return {"over_counting": ratio, "margin": margin}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dump")
    parser.add_argument(
        "nights", nargs="+", type=datetime.fromisoformat, help="such as 2012-11-20T08:00Z"
    )
    parser.add_argument("--warm", type=float, metavar="DAYS")
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--keep", metavar="DIR", help="an empty folder to leave the stores in")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    reciprocal, seconds = (
        defaultdict[tuple[str, str], list[float]](list),
        defaultdict[str, float](float),
    )
    settings = [f"--set={each}" for each in ("train.full_every_days=365", *options.set)]
    for night in options.nights:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(options.keep or scratch, f"{night:%Y-%m-%d}")
            plans = {"full": [night]}
            if options.warm:
                plans["warm"] = [night - timedelta(days=options.warm), night]
            for name, cutoffs in plans.items():
                for cutoff in cutoffs:
                    flags = "--store", Path(folder, name), "--as-of", cutoff.isoformat()
                    summary = nextpoi("run", "--input", options.dump, *flags, *settings)
                seconds[name] += summary["train"]["seconds"]
            rows = pd.read_parquet(f"{folder}/full/raw/checkins", columns=[*PAIR, "timestamp"])
            rows = rows.drop_duplicates().sort_values("timestamp", kind="stable")
            past, future = rows[rows["timestamp"] < night], rows[rows["timestamp"] >= night]
            for table in WAIT_DAYS:
                lists = {
                    name: latest(f"{folder}/{name}/recommendations").read(table).to_pandas()
                    for name in plans
                }
                for name, listed in {**lists, "counting": counted(past, table)}.items():
                    rank = outcomes(past, future, night, table).merge(listed, "left", PAIR)["rank"]
                    reciprocal[table, name] += (1 / rank).where(rank <= K, 0).tolist()
    figures = {
        f"{table}.{name}": {
            "cases": len(ranks),
            "mrr@10": np.mean(ranks),
            **over_counting(np.array(ranks), np.array(reciprocal[table, "counting"])),
        }
        for (table, name), ranks in reciprocal.items()
    }
    show({**figures, "train_seconds": dict(seconds)}, options.json)


if __name__ == "__main__":
    main()
