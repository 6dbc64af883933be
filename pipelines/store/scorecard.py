"""The scorecard: one small Parquet table of every night's figures, which retention leaves alone."""

import io
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import datetime

import pyarrow as pa
import pyarrow.parquet as pq

from pipelines.errors import ServiceError, UserError
from pipelines.io.locations import copy_to_arrow
from pipelines.store.comparison import Comparison
from pipelines.store.layout import Store
from pipelines.store.manifests import MOST_TRIES

FORMAT = 1
SCHEMA = pa.schema(
    [
        ("as_of", pa.timestamp("us", "UTC")),
        ("run_id", pa.string()),
        ("kind", pa.string()),  # `gate`, `published` or `arms`
        ("table", pa.string()),  # for `arms`, what is counted
        ("segment", pa.string()),  # `all`, `new`, `light` or `heavy`
        ("metric", pa.string()),
        ("days_observed", pa.float64()),
        ("cases", pa.int64()),
        *((name, pa.float64()) for name in ("model", "baseline", "ratio", "margin")),
        *((name, pa.float64()) for name in ("coverage", "concentration")),
        ("version", pa.string()),  # of the model, or `rule`
        ("served_by", pa.string()),  # `model` or `baseline`, for a published night
        # For `discover`: over popularity that falls with distance.
        *((name, pa.float64()) for name in ("nearby_ratio", "nearby_margin")),
        ("control_share", pa.float64()),  # for `arms`
    ],
    {"nextpoi.format": str(FORMAT)},
)


@dataclass(frozen=True, kw_only=True)
class Row(Comparison):
    """One row, with the columns of `SCHEMA`. Those that an earlier release lacked are None."""

    as_of: datetime
    run_id: str
    kind: str
    table: str
    segment: str = "all"
    metric: str = ""
    days_observed: float = 0
    coverage: float | None = None
    concentration: float | None = None
    version: str | None = None
    served_by: str | None = None
    nearby_ratio: float | None = None
    nearby_margin: float | None = None
    control_share: float | None = None


def read_scorecard(store: Store) -> list[Row]:
    """Every row, oldest night first.

    Raises:
        UserError: If the file is damaged, or a later release wrote it.
    """
    return _read(store)[0]


def update_scorecard(store: Store, rows: list[Row]) -> None:
    """Add rows, replacing those of the same night, kind, table and segment.

    Raises:
        ServiceError: If other runs keep changing the file.
    """
    for _ in range(MOST_TRIES):
        stored, version = _read(store)
        content = io.BytesIO()
        pq.write_table(pa.Table.from_pylist([*map(asdict, merged(stored, rows))], SCHEMA), content)
        if store.scorecard.replace(content.getvalue(), version):
            return
    raise ServiceError(f"{store.scorecard} changed {MOST_TRIES} times under this run. Run again.")


def merged(stored: list[Row], rows: list[Row]) -> list[Row]:
    """The scorecard as it is after `update_scorecard`."""
    by_key = {(row.as_of, row.kind, row.table, row.segment): row for row in [*stored, *rows]}
    return [by_key[key] for key in sorted(by_key)]


def series(rows: Sequence[Row], kind: str, table: str) -> list[Row]:
    """One table's rows of one kind for all users, without the nights that have no ratio."""
    wanted = kind, table, "all"
    rows = [row for row in rows if (row.kind, row.table, row.segment) == wanted]
    return [row for row in rows if row.ratio is not None]


def _read(store: Store) -> tuple[list[Row], str | None]:
    if (found := store.scorecard.read_version()) is None:
        return [], None
    try:
        table = pq.read_table(copy_to_arrow(found[0]))
    except (pa.ArrowException, OSError):
        raise UserError(f"{store.scorecard} is damaged. Restore it or delete it.") from None
    if (table.schema.metadata or {}).get(b"nextpoi.format") != str(FORMAT).encode():
        raise UserError(f"{store.scorecard} is not of format {FORMAT}. Upgrade nextpoi.")
    return [Row(**row) for row in table.to_pylist()], found[1]
