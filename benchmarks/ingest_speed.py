"""Ingest of a synthetic SNAP dump, against a bare pyarrow copy from CSV to Parquet."""

import argparse
import itertools
import tempfile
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


def bare_copy(dump: Path) -> None:
    options = csv.ReadOptions(autogenerate_column_names=True), csv.ParseOptions(delimiter="\t")
    reader = csv.open_csv(dump, *options)
    with pq.ParquetWriter(dump.with_suffix(".parquet"), reader.schema) as writer:
        for batch in reader:
            writer.write_batch(batch)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        sizes = options.rows // 5, options.rows
        dumps = {rows: write_snap(rows, Path(folder, f"{rows}.txt")) for rows in sizes}
        stores = (f"{folder}/store-{n}" for n in itertools.count())

        def ours() -> None:
            settings = load_settings(
                None, {"input": str(dumps[options.rows]), "store": next(stores)}
            )
            assert ingest(settings, Run.open(settings)).accepted == options.rows

        bare, taken = best_seconds(lambda: bare_copy(dumps[options.rows]), ours)
        memory = {
            f"{rows}_rows": nextpoi("ingest", "--input", dump, "--store", next(stores))[
                "peak_memory_mb"
            ]
            for rows, dump in dumps.items()
        }
    figures = {"bare_seconds": bare, "ingest_seconds": taken, "ratio": taken / bare}
    show({**figures, "peak_memory_mb": memory}, options.json)


if __name__ == "__main__":
    main()
