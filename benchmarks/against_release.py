"""Time and memory beside an earlier release, or beside a tenth of the data.

    nights DUMP TIME   a first night at TIME and the night after it, each with both releases
    nights CITY        the same on a city of `scale.py`, whose last day arrives as a second dump
    recommend CITY     the stage `recommend` on a city of `scale.py`, with both releases
    tenfold            the stage `recommend` on Spark, for a city and for one ten times its size

All make the default tables. Run it in a clone, on an idle machine.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from measuring import ROOT, measured, night, show
from scale import CITIES, Arrival, arrivals_of

from pipelines.config.loading import load_settings
from pipelines.experiments.evaluate import prepare_only
from pipelines.experiments.synthetic import City
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.personal import Scorer
from pipelines.scoring.users import UserBatch
from pipelines.store.layout import Run
from pipelines.store.prepared import Prepared
from pipelines.store.registry import Registry

RELEASED = "ef84f7e354a4c5ce71e94bdda994f510c98baa52"
# The model's weights change nothing of the time, so each release trains on a small city.
SMALL_CITY = City(1500, 50_000, 140_000, days=900)
TENTH = City(20_000, 33_000, 400_000, days=600)
WHOLE = replace(TENTH, users=200_000, checkins=4_000_000)
CHECKED_USERS = 300
_RECOMMEND = """
import json, sys
from pipelines.config.settings import Settings
from pipelines.runner import run_stage
from pipelines.store.layout import Run
settings = Settings(store=sys.argv[1], recommend=json.loads(sys.argv[2]))
run_stage("recommend", settings, Run.open(settings, "large"))
"""


def nights(releases: dict[str, Path], folder: Path, arrivals: list[Arrival]) -> dict[str, Any]:
    """Each release first runs a tiny city, so that neither is timed while it fills its caches."""
    tiny = City(80, 240, 5000, 60).write(folder / "tiny.csv")
    for name, code in releases.items():
        night(code, [tiny], folder / f"tiny-{name}", "--set=train.epochs=1")
    figures = {}
    for label, arrival in zip(("first", "following"), arrivals, strict=True):
        found = {
            name: night(code, arrival.dumps, folder / name, arrival.flag)
            for name, code in releases.items()
        }
        figures[label] = {
            **found,
            "ratio": found["today"]["seconds"] / found["released"]["seconds"],
        }
    return figures


def prepared(city: City, folder: Path) -> Run:
    """A run in which only ingest and prepare have read the city. One that is there is reused."""
    settings = load_settings(overrides={"input": f"{folder}.csv", "store": str(folder)})
    run = Run.open(settings, "large")
    if "prepare" not in run.summary:
        city.write(Path(f"{folder}.csv"))
        prepare_only(settings, run)
    return run


def recommend(code: Path, store: Path, large: Run, **rules: object) -> dict[str, float]:
    """Time the stage on the data of `large`, with a model that this release trains.

    Args:
        rules: Settings of the section `recommend`.
    """
    if not store.exists():
        dump = SMALL_CITY.write(store.with_suffix(".csv"))
        night(code, [dump], store, "--set=train.epochs=1", "--set=promote.rule_tolerance=1")
    summary = json.loads(next((store / "runs").glob("2*/summary.json")).read_text())
    for old in ("recommendations", "runs/large"):
        shutil.rmtree(store / old, ignore_errors=True)
    shutil.copytree(large.prepared.url, store / "runs/large/prepared")
    summary |= {"run_id": "large", "prepare": large.summary["prepare"]}
    (store / "runs/large/summary.json").write_text(json.dumps(summary))
    found = measured(code, "-W", "ignore", "-c", _RECOMMEND, store, json.dumps(rules))
    tables = (store / "runs/large/tables").glob("*/*.parquet")
    return found | {"tables_mb": sum(file.stat().st_size for file in tables) / 1e6}


def share_of_exact_rows(store: Path) -> dict[str, float]:
    """For a sample of users, the share of exact scoring's top-10 rows that retrieval gives too."""
    settings = load_settings(overrides={"store": str(store), "recommend.k": 10})
    run = Run.open(settings, "large")
    registry = Registry(settings, run.store)
    data = Prepared.load(run.prepared)
    champion = registry.champion()
    assert champion
    model = registry.load(champion)
    usual = Catalogue.of(data.histories, settings.recommend)
    exact = replace(usual, rules=settings.recommend.model_copy(update={"exact": True}))
    users = np.linspace(0, len(data.user_ids) - 1, CHECKED_USERS).astype(int)
    found, wanted = (
        Scorer(model, c, data.zones, run.as_of).tables(
            UserBatch(c, data.histories, data.user_ids), users
        )
        for c in (usual, exact)
    )
    shares = {}
    for name in ("next", "discover", "by_time"):
        keys = [
            key for key in ("user_id", "slot_start", "poi_id") if key in found[name].column_names
        ]
        both = found[name].select(keys).join(wanted[name].select(keys), keys, join_type="inner")
        shares[name] = len(both) / len(wanted[name])
    return shares


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("work", choices=["nights", "recommend", "tenfold"])
    parser.add_argument("dump", nargs="?", help="a file, or a synthetic city's name")
    parser.add_argument("time", nargs="?", type=datetime.fromisoformat)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a folder to leave the stores in")
    parser.add_argument("--commit", default=RELEASED, help="the release to compare with")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)).resolve()
        releases = {"today": ROOT, "released": folder / "code"}
        if not releases["released"].exists():
            archive = subprocess.check_output(["git", "archive", options.commit], cwd=ROOT)
            releases["released"].mkdir(parents=True)
            subprocess.run(["tar", "-x", "-C", releases["released"]], input=archive, check=True)
        figures: dict[str, Any]
        if options.work == "nights":
            if options.time:
                dumps = [Path(options.dump).resolve()]
                arrivals = [Arrival(dumps, options.time + timedelta(days=n)) for n in (0, 1)]
            else:
                arrivals = arrivals_of(options.dump, folder)
            figures = nights(releases, folder, arrivals)
        elif options.work == "recommend":
            large = prepared(CITIES[options.dump], folder / options.dump)
            figures = {
                name: recommend(code, folder / f"model-{name}", large)
                for name, code in releases.items()
            }
            figures["ratio"] = {
                key: figures["today"][key] / value for key, value in figures["released"].items()
            }
            figures["share_of_exact_rows"] = share_of_exact_rows(folder / "model-today")
        else:
            store = folder / "model-today"
            figures = {
                name: recommend(ROOT, store, prepared(city, folder / name), on_spark=True)
                for name, city in {"tenth": TENTH, "whole": WHOLE}.items()
            }
            figures["ratio"] = {
                key: figures["whole"][key] / at for key, at in figures["tenth"].items()
            }
    show(figures, options.json)


if __name__ == "__main__":
    main()
