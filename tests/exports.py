"""One synthetic table of check-ins, and ways to export it. Six users visit eight places."""

import csv
import io
import json
from collections import namedtuple
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pyarrow as pa
import pyarrow.parquet as pq

Visit = namedtuple("Visit", "n user poi utc local lat lon")
NAMES = ["user_id", "poi_id", "timestamp", "latitude", "longitude"]


def _visit(n):
    # The clocks in Chicago go forward on 9 March.
    utc, place = datetime(2025, 3, 1, 1, 5, tzinfo=UTC) + timedelta(minutes=823 * n), n * 3 % 8
    spot = round(41.8 + place * 0.0151, 4), round(-87.7 + place * 0.0102, 4)
    return Visit(
        n, 11 + n % 6, 701 + place, utc, utc.astimezone(ZoneInfo("America/Chicago")), *spot
    )


VISITS = [_visit(n) for n in range(40)]
TRUE_ROWS = sorted(
    (str(v.user), str(v.poi), f"{v.utc:%Y-%m-%d %H:%M:%S}", v.lat, v.lon) for v in VISITS
)


def record(v, without="", **changes):
    """A visit's fields. A change is a function of the visit, or a pattern such as "{v.user}.0"."""
    fields = dict(zip(NAMES, [v.user, v.poi, f"{v.utc:%FT%TZ}", v.lat, v.lon], strict=True))
    fields = {name: value for name, value in fields.items() if name not in without.split()}
    return fields | {k: how(v) if callable(how) else how.format(v=v) for k, how in changes.items()}


def as_csv(without="", visits=VISITS, header=True, separator=",", **changes):
    rows, text = [record(v, without, **changes) for v in visits], io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerows([list(rows[0])] * header + [row.values() for row in rows])
    return text.getvalue()


def as_json(make=record, between="\n", visits=VISITS):
    return between.join(json.dumps(make(v)) for v in visits)


def as_parquet(without="", visits=VISITS, types=None, options=None, **changes):
    table, sink = (
        pa.Table.from_pylist([record(v, without, **changes) for v in visits]),
        io.BytesIO(),
    )
    for name, kind in (types or {}).items():
        table = table.set_column(table.column_names.index(name), name, table[name].cast(kind))
    pq.write_table(table, sink, **(options or {}))
    return sink.getvalue()
