"""Erasing users from `raw/`: accepted and rejected rows, and the records of the dumps."""

from collections import Counter
from functools import partial

import numpy as np
import pyarrow as pa

from pipelines.io.base import Location
from pipelines.store.erasures import Erasures
from pipelines.store.layout import Store
from pipelines.store.rewriting import drop_rows


def erase_raw(store: Store, erasures: Erasures, dry_run: bool) -> tuple[Counter[str], set[str]]:
    """Return the counts of what was removed, and the ids of the users who had check-ins."""
    removed, found, raw = Counter({"raw rows": 0, "rejected rows": 0}), set(), store.root / "raw"

    def is_theirs(rows: pa.Table) -> np.ndarray:
        mask = erasures.among(rows["user_id"])
        found.update(rows["user_id"].filter(mask).unique().to_pylist())
        return mask

    def names_them(rows: pa.Table) -> np.ndarray:
        """A row also goes if the name of its file is theirs, as in `user_id=7/part.csv`."""
        files = [
            name for name in rows["file"].unique().to_pylist() if erasures.redact(name) != name
        ]
        lines = zip(rows["text"].to_pylist(), rows["file"].to_pylist(), strict=True)
        return np.array(
            [file in files or erasures.in_line(text or "") for text, file in lines], bool
        )

    # The records come last, since they tell a second try which files' names to change.
    for entry in sorted(raw.files(), key=lambda entry: entry.path.endswith(".json")):
        file = raw / entry.path
        if entry.path.endswith(".draft") and not dry_run:
            file.delete()
        elif entry.path.endswith(".json") and not dry_run:
            redact_file(file, erasures)
        elif entry.path.endswith(".parquet") and entry.path.startswith("rejected/"):
            removed["rejected rows"] += drop_rows(file, ["text", "file"], names_them, dry_run)
        elif entry.path.endswith(".parquet"):
            name = ((store.dumps / file.name.replace(".parquet", ".json")).read_json() or {}).get(
                "file"
            )
            renamed = (
                partial(_renamed, erasures.redact(name)) if erasures.redact(name) != name else None
            )
            removed["raw rows"] += drop_rows(file, ["user_id"], is_theirs, dry_run, renamed)
    return removed, found


def redact_file(file: Location, erasures: Erasures) -> bool:
    """Redact a JSON file, if it is there. Return whether it changed."""
    content = file.read_json()
    if (redacted := erasures.redact(content)) != content:
        file.write_json(redacted)
    return redacted != content


def _renamed(name: str, rows: pa.Table) -> pa.Table:
    return rows.set_column(rows.column_names.index("file"), "file", pa.repeat(name, len(rows)))
