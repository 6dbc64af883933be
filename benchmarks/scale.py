"""Each stage's time and memory in a first and a warm night on a large synthetic city.

The memory is the peak of any one process. `--set` is passed on to the runs.
"""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from measuring import ROOT, night, show

from pipelines.experiments.synthetic import UTC_OFFSET_HOURS, City

CITIES = {
    # Few places and busy users, as with shared bicycles.
    "stations": City(6400, 120, 1_340_000, days=365),
    "town": City(20_000, 200_000, 1_300_000),
    # The paper's Gowalla after the filter, its Brightkite before it, and ten times each.
    "gowalla": City(21_300, 51_000, 1_400_000, days=600),
    "brightkite": City(51_000, 1_800_000, 4_700_000, days=900),
    "tenfold": City(190_000, 33_000, 13_000_000, days=600),
    "skewed": City(510_000, 18_000_000, 47_000_000, days=900),
}
HEAVY_SHARE = 0.05  # of the rows of `skewed`, that one user has, and that one place has
PLACE_COLUMNS = ["poi_id", "latitude", "longitude", "category", "name"]
ROWS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Arrival:
    """The dumps that have arrived by a night."""

    dumps: list[Path]
    as_of: datetime

    @property
    def flag(self) -> str:
        return f"--as-of={self.as_of.isoformat()}"


def arrivals_of(name: str, folder: Path) -> list[Arrival]:
    """A city's last two nights. Its last day is a dump of its own. Dumps that exist are reused."""
    end = datetime.combine(CITIES[name].end, time(), UTC) - timedelta(hours=UTC_OFFSET_HOURS)
    first = end - timedelta(days=1)
    earlier = folder / f"{name}.csv"
    last_day = folder / f"{name}-last-day.csv"
    if not last_day.exists():
        with ProcessPoolExecutor(1) as elsewhere:  # which gives its memory back
            elsewhere.submit(_write, name, first, earlier, last_day).result()
    return [Arrival([earlier], first), Arrival([earlier, last_day], end)]


def _write(name: str, cutoff: datetime, earlier: Path, later: Path) -> None:
    rows = CITIES[name].table()
    random = np.random.default_rng(0)
    count = pc.sum(pc.less(rows["timestamp"], cutoff)).as_py()
    heavy = rows.slice(0, 1).to_pylist()[0]
    earlier.parent.mkdir(parents=True, exist_ok=True)
    for path, part in {earlier: rows[:count], later: rows[count:]}.items():
        with pyarrow.csv.CSVWriter(path, rows.schema) as writer:
            for batch in part.to_batches(ROWS_AT_ONCE):
                writer.write(_skewed(batch, heavy, random) if name == "skewed" else batch)


def _skewed(rows: pa.RecordBatch, heavy: dict, random: np.random.Generator) -> pa.RecordBatch:
    """Give some of the rows the user of the row `heavy`, and others its place."""
    columns = dict(zip(rows.column_names, rows.columns, strict=True))
    for names in (["user_id"], PLACE_COLUMNS):
        is_heavy = random.random(len(rows)) < HEAVY_SHARE
        columns |= {name: pc.if_else(is_heavy, heavy[name], columns[name]) for name in names}
    return pa.record_batch(columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", choices=CITIES)
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a folder to leave the store in")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    flags = [f"--set={each}" for each in options.set]
    with tempfile.TemporaryDirectory() as scratch:
        folder = (options.keep or Path(scratch)).resolve()
        first, following = (
            night(ROOT, arrival.dumps, folder / "store", arrival.flag, *flags)
            for arrival in arrivals_of(options.size, folder)
        )
    show({"first": first, "following": following}, options.json)


if __name__ == "__main__":
    main()
