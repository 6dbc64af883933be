"""The scorecard: one small Parquet table of every night's figures, which retention leaves alone."""

import io
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.errors import ServiceError, UserError
from pipelines.io.buffers import copy_to_arrow
from pipelines.store.figures.comparison import Comparison
from pipelines.store.layout import Store
from pipelines.store.manifests import MOST_TRIES
from pipelines.store.summaries import Summary

FORMAT = 1
SCHEMA = pa.schema(
    [
        ("as_of", pa.timestamp("us", "UTC")),
        ("run_id", pa.string()),
        ("kind", pa.string()),  # `gate` or `published`
        ("table", pa.string()),
        ("segment", pa.string()),  # `all`, `new`, `light` or `heavy`
        ("metric", pa.string()),
        ("days_observed", pa.float64()),
        ("cases", pa.int64()),
        *((name, pa.float64()) for name in ("model", "baseline", "ratio", "margin")),
        *((name, pa.float64()) for name in ("coverage", "concentration")),
        # Rows of earlier releases lack these two.
        ("version", pa.string()),  # of the model, or `rule`
        ("served_by", pa.string()),  # `model` or `baseline`, for a published night
    ],
    {"nextpoi.format": str(FORMAT)},
)
_KEY = ("as_of", "kind", "table", "segment")


def read_scorecard(store: Store) -> list[Summary]:
    """Every row, oldest night first.

    Raises:
        UserError: If the file is damaged, or a later release wrote it.
    """
    return _read(store)[0]


def update_scorecard(store: Store, rows: list[Summary]) -> None:
    """Add rows, replacing those of the same night, kind, table and segment.

    Raises:
        ServiceError: If other runs keep changing the file.
    """
    for _ in range(MOST_TRIES):
        stored, version = _read(store)
        content = io.BytesIO()
        pq.write_table(pa.Table.from_pylist(merged(stored, rows), SCHEMA), content)
        if store.scorecard.replace(content.getvalue(), version):
            return
    raise ServiceError(f"{store.scorecard} changed {MOST_TRIES} times under this run. Run again.")


def merged(stored: list[Summary], rows: list[Summary]) -> list[Summary]:
    """The scorecard as it is after `update_scorecard`."""
    by_key = {tuple(row[name] for name in _KEY): row for row in [*stored, *rows]}
    return [by_key[key] for key in sorted(by_key)]


def series(rows: Sequence[Summary], kind: str, table: str) -> list[Summary]:
    """One table's rows of one kind for all users, without the nights that have no ratio."""
    wanted = kind, table, "all"
    rows = [row for row in rows if (row["kind"], row["table"], row["segment"]) == wanted]
    return [row for row in rows if row["ratio"] is not None]


def can_judge(table: Summary) -> bool:
    """Whether a table's figures rest on enough cases to decide anything."""
    return Comparison(cases=table["cases"], ratio=table["ratio"]).can_judge


def _read(store: Store) -> tuple[list[Summary], str | None]:
    if (found := store.scorecard.read_version()) is None:
        return [], None
    try:
        table = pq.read_table(copy_to_arrow(found[0]))
    except (pa.ArrowException, OSError):
        raise UserError(f"{store.scorecard} is damaged. Restore it or delete it.") from None
    if (table.schema.metadata or {}).get(b"nextpoi.format") != str(FORMAT).encode():
        raise UserError(f"{store.scorecard} is not of format {FORMAT}. Upgrade nextpoi.")
    return table.to_pylist(), found[1]
