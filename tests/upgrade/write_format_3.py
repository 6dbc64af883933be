"""Write a synthetic store with a release of model format 3. `test_format_3.py` reads it.

It runs against the code of those releases, so its imports must keep their names.

The store has an Iceberg catalog, and this story:

1. A first night trains version 1.
2. `user-00003` is forgotten.
3. A full night trains version 2.
4. A warm night trains version 3.

The dump has a place with several categories, and two rows that are rejected.
"""

import contextlib
import json
import sys
from pathlib import Path

from pipelines.cli import main
from pipelines.spark.class_archive import ClassArchive
from pipelines.spark.session import kept_open
from tests.made import QUICK_FLAGS, SMALL_CITY

FOLDER = Path(sys.argv[1])
FLAGS = [
    f"--store={FOLDER}/store",
    f"--set=publish={FOLDER}/public/tables",
    f"--set=iceberg.uri=sqlite:///{FOLDER}/public/catalog.db",
    "--set=retention.forget_wait_seconds=0",
    *QUICK_FLAGS,
]


def nextpoi(*arguments, save_as="output"):
    with (FOLDER / f"{save_as}.json").open("w") as file, contextlib.redirect_stdout(file):
        assert main([*arguments, *FLAGS]) == 0


def night(name, as_of):
    nextpoi("run", f"--input={FOLDER}/landing", f"--as-of={as_of}", "--json", save_as=name)
    nextpoi("show", "user-00007", "--json", save_as=f"{name}-list")


def write_dump():
    rows = SMALL_CITY.table().to_pandas()
    clinic = rows.query("category == 'Shop'")["poi_id"].mode()[0]
    rows.loc[rows["poi_id"] == clinic, "category"] = "{Hospital,Emergency Room,}"
    for user in ("user-00007", "user-00008"):
        rows.loc[rows.index[rows["user_id"] == user][0], "latitude"] = 999
    (FOLDER / "landing").mkdir()
    rows.to_csv(FOLDER / "landing/city.csv", index=False)
    (FOLDER / "clinic.json").write_text(json.dumps(clinic))


if __name__ == "__main__":
    ClassArchive.java_options = lambda _: ""  # Writing the archive would take 20 seconds.
    write_dump()
    with kept_open():
        night("first", "2024-05-20T18:00:00Z")
        nextpoi("forget", "user-00003")
        night("full", "2024-05-25T18:00:00Z")
        night("warm", "2024-05-27T18:00:00Z")
