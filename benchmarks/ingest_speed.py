"""Ingest of synthetic dumps in two layouts, against a bare pyarrow copy from CSV to Parquet."""

import argparse
import itertools
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from measuring import best_seconds, nextpoi, show
from pyarrow import csv

from pipelines.config.loading import load_settings
from pipelines.experiments.synthetic import City
from pipelines.stages.ingest.stage import ingest
from pipelines.store.layout import Run


def write_snap(rows: int, path: Path) -> Path:
    city = City(50_000, 500_000, rows, days=700).table().sort_by("user_id")
    users, pois = (pc.utf8_slice_codeunits(city[name], -5) for name in ("user_id", "poi_id"))
    times = pc.strftime(city["timestamp"], "%Y-%m-%dT%H:%M:%SZ")
    table = pa.table([users, times, city["latitude"], city["longitude"], pois], list("abcde"))
    csv.write_csv(
        table, path, csv.WriteOptions(include_header=False, delimiter="\t", quoting_style="none")
    )
    return path


def write_csv(rows: int, path: Path) -> Path:
    """A CSV with a header, quoted text, names and categories, in order of time."""
    return City(50_000, 500_000, rows, days=700).write(path)


def bare_copy(dump: Path) -> None:
    is_snap = dump.suffix == ".txt"
    reader = csv.open_csv(
        dump,
        csv.ReadOptions(autogenerate_column_names=is_snap),
        csv.ParseOptions(delimiter="\t" if is_snap else ","),
    )
    with pq.ParquetWriter(dump.with_suffix(".parquet"), reader.schema) as writer:
        for batch in reader:
            writer.write_batch(batch)


def measure(dump: Path, rows: int) -> dict[str, float]:
    stores = (f"{dump}-store-{number}" for number in itertools.count())

    def ours() -> None:
        settings = load_settings(None, {"input": str(dump), "store": next(stores)})
        assert ingest(settings, Run.open(settings)).accepted == rows

    bare, taken = best_seconds(lambda: bare_copy(dump), ours)
    summary = nextpoi("ingest", "--input", dump, "--store", next(stores))
    return {
        "megabytes": dump.stat().st_size / 1e6,
        "bare_seconds": bare,
        "ingest_seconds": taken,
        "ratio": taken / bare,
        "peak_memory_mb": summary["peak_memory_mb"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    figures = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, write in {"snap.txt": write_snap, "header.csv": write_csv}.items():
            with ProcessPoolExecutor(1) as elsewhere:  # which gives its memory back
                dump = elsewhere.submit(write, options.rows, Path(folder, name)).result()
            figures[name] = measure(dump, options.rows)
    show(figures, options.json)


if __name__ == "__main__":
    main()
