"""The one reader: a plain file of any format becomes typed rows, each good or with a reason."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.settings import IngestSettings
from pipelines.stages.ingest.coordinates import is_known, read_location
from pipelines.stages.ingest.delimited import DelimitedTable
from pipelines.stages.ingest.layouts import LOCATION_ROLES, Wanted
from pipelines.stages.ingest.lines import choose_encoding, line_blocks
from pipelines.stages.ingest.places import PlaceList, read_category
from pipelines.stages.ingest.records import JsonLinesTable, ParquetTable
from pipelines.stages.ingest.tables import Block, Table
from pipelines.stages.ingest.times import TimeReader, to_utc
from pipelines.stages.zones import zones_at

UNREADABLE_TIME = "unreadable time"
EARLIEST, LATEST = np.datetime64("1971-01-01"), np.datetime64("2200-01-01")
MOST_ID_BYTES = 1000


@dataclass(frozen=True)
class Rows:
    """A block's rows, good and bad."""

    values: pa.Table  # user_id, poi_id, timestamp, latitude, longitude, category, line
    faults: dict[str, np.ndarray]  # by reason; a row has one at most
    good: np.ndarray
    text: Callable[[np.ndarray], pa.Array]


def open_table(path: Path, settings: IngestSettings, wanted: Wanted) -> Table:
    """The format is told from the content, never from the name."""
    with path.open("rb") as file:
        if file.read(4) == b"PAR1":
            return ParquetTable(path, wanted)
    encoding = choose_encoding(path, settings.encoding)
    start = "".join("".join(next(line_blocks(path, encoding))[:20].to_pylist()).split())
    if start.startswith(('{"', '[{"')):
        return JsonLinesTable(path, encoding, wanted)
    return DelimitedTable(path, encoding, settings.separator, wanted)


class CheckinReader:
    """Iterates over one file's check-ins."""

    def __init__(
        self, path: Path, settings: IngestSettings, places: PlaceList | None = None
    ) -> None:
        self._settings, self._places = settings, places
        self.table = open_table(path, settings, Wanted(settings.columns, "ingest.columns"))
        self._zone = settings.timezone or self.table.layout.timezone
        self._times = TimeReader(settings, lambda: map(self._time_text, self.table.blocks()))
        self._usual_zone, self._has_naive_times, self._has_day_numbers = "UTC", False, False

    @property
    def has_locations(self) -> bool:
        return self._places is not None or bool(LOCATION_ROLES & set(self.table.layout.columns))

    def __iter__(self) -> Iterator[Rows]:
        return (self._rows(block) for block in self.table.blocks() if len(block.lines))

    def detected(self) -> dict[str, Any]:
        """How the rows so far were read, with every guess that was made."""
        layout = self.table.layout
        found = {
            "layout": layout.name,
            **self.table.detected,
            "columns": {role: self.table.names[at] for role, at in layout.columns.items()},
            "times": ", ".join(self._times.spellings),
        }
        if "year last" in self._times.spellings:
            found["day_first"] = self._times.day_first
        if self._has_naive_times:
            found["timezone"] = self._zone or "UTC (assumed; see ingest.timezone)"
        if self._has_day_numbers:
            is_given = "start_date" in self._settings.model_fields_set
            note = "" if is_given else " (assumed; see ingest.start_date)"
            found["start_date"] = f"{self._settings.start_date}{note}"
        return found

    def _rows(self, block: Block) -> Rows:
        fields, count = block.trimmed, len(block.lines)
        user, poi = fields["user_id"], fields["poi_id"]
        latitude, longitude, location_faults = read_location(fields, count)
        category = read_category(fields, count)
        if self._places is not None:
            latitude, longitude, category = self._places.fill(poi, latitude, longitude, category)
        time, naive = self._times.read(self._time_text(block))
        in_range = (time >= EARLIEST) & (time < LATEST)
        self._apply_zone(time, naive & in_range, latitude, longitude)

        user_bytes, poi_bytes = (pc.binary_length(ids).to_numpy() for ids in (user, poi))
        faults, good = {}, np.ones(count, bool)
        for reason, rows in {
            **block.faults,
            "user id is empty": user_bytes == 0,
            "POI id is empty": poi_bytes == 0,
            f"id longer than {MOST_ID_BYTES} bytes": np.maximum(user_bytes, poi_bytes)
            > MOST_ID_BYTES,
            UNREADABLE_TIME: np.isnat(time),
            "time before 1971 or after 2199": ~in_range,
            **location_faults,
        }.items():
            if (rows := rows & good).any():
                faults[reason], good = rows, good & ~rows
        values = pa.table({
            "user_id": user,
            "poi_id": poi,
            "timestamp": pa.array(time, pa.timestamp("us", "UTC")),
            "latitude": pa.array(latitude, mask=np.isnan(latitude)),
            "longitude": pa.array(longitude, mask=np.isnan(longitude)),
            "category": category,
            "line": block.lines,
        })  # fmt: skip
        return Rows(values, faults, good, block.text)

    def _time_text(self, block: Block) -> pa.Array:
        fields = block.trimmed
        if "timestamp" in fields:
            return fields["timestamp"]
        date = fields.get("date", fields.get("day"))
        if "day" in fields:
            is_number = pc.match_substring_regex(date, r"^\d{1,5}$")
            self._has_day_numbers |= bool(pc.any(is_number).as_py())
            days = pc.if_else(is_number, date, "0").cast(pa.int64()).to_numpy()
            counted = pa.array(np.datetime64(self._settings.start_date, "D") + days)
            date = pc.if_else(is_number, counted.cast(pa.string()), date)
        if "clock" not in fields:
            return date
        # A spreadsheet gives a date a midnight; and a `time` column may be the whole time.
        date = pc.replace_substring_regex(date, r"[ T]0?0:00(:00(\.0+)?)?$", "")
        is_whole = pc.match_substring_regex(
            fields["clock"], r"\d[-/]\d+[-/]\d|^\d{9}|[A-Za-z]{3} \d"
        )
        self._has_day_numbers &= not pc.all(is_whole).as_py()
        return pc.if_else(
            is_whole, fields["clock"], pc.binary_join_element_wise(date, fields["clock"], " ")
        )

    def _apply_zone(
        self, time: np.ndarray, naive: np.ndarray, latitude: np.ndarray, longitude: np.ndarray
    ) -> None:
        self._has_naive_times |= bool(naive.any())
        if self._zone in (None, "UTC") or not naive.any():
            return
        zones = pa.repeat(self._zone, len(time))
        if self._zone == "local":
            known = is_known(latitude, longitude)
            zones = pa.array(zones_at(np.where(known, latitude, np.nan), longitude), pa.string())
            if known.any():  # a row with no location takes the zone of most rows around it
                counts = pc.value_counts(zones.drop_null()).to_pylist()
                self._usual_zone = max(counts, key=lambda entry: entry["counts"])["values"]
            zones = zones.fill_null(self._usual_zone)
        for zone in pc.unique(zones).to_pylist():
            rows = naive & pc.equal(zones, zone).to_numpy(zero_copy_only=False)
            time[rows] = to_utc(time[rows], zone)
