"""The one reader of check-ins: a file of any format becomes typed rows, good or with a reason."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.settings import IngestSettings
from pipelines.reading.blocks import Block
from pipelines.reading.columns.layouts import LOCATION_ROLES, Wanted
from pipelines.reading.columns.trips import choose_ends
from pipelines.reading.description import Detected
from pipelines.reading.events import EventFilter
from pipelines.reading.formats import open_table
from pipelines.reading.instants import InstantReader
from pipelines.reading.places import PlaceFile
from pipelines.reading.values.coordinates import is_known, read_location, scale_of
from pipelines.reading.values.id_cleaning import ROUNDED_ID, IdCleaner, without_placeholders
from pipelines.reading.values.place_facts import read_text
from pipelines.reading.values.time_zones import QuietNight

MOST_ID_BYTES = 1000
LEAST_LISTED_SHARE = 0.9  # of the check-ins, below which the file of places gets a warning
NO_STATION = "this end of the trip is at no place"


@dataclass(frozen=True)
class Rows:
    """A block's rows, good and bad."""

    # user_id (null if it cannot be read), poi_id, timestamp, latitude, longitude, the texts, line
    values: pa.Table
    faults: dict[str, np.ndarray]  # masks by reason; a row has one at most
    good: np.ndarray  # the mask of the rows with no fault
    text: Callable[[np.ndarray], pa.Array]  # gives the rows of a mask, as they were written
    is_located: np.ndarray  # by the row itself, or by the file of places

    def where(self, stays: np.ndarray) -> "Rows":
        """The rows of a mask."""

        def text(wanted: np.ndarray) -> pa.Array:
            of_all = np.zeros(len(stays), bool)
            of_all[stays] = wanted
            return self.text(of_all)

        faults = {reason: mask[stays] for reason, mask in self.faults.items()}
        return Rows(
            self.values.filter(stays), faults, self.good[stays], text, self.is_located[stays]
        )


class CheckinReader:
    """Iterates over one file's check-ins, a block at a time. Of trips, the starts come first.

    Args:
        path: An unpacked file.
        settings: How to read it.
        places: Where the places are, which gives local times their zones.
        partitions: The `key=value` folders above the file.

    Raises:
        UserError: If the file cannot be read, or can be read in more than one way.
    """

    def __init__(
        self,
        path: Path,
        settings: IngestSettings,
        places: PlaceFile | None = None,
        partitions: dict[str, str] | None = None,
    ) -> None:
        self.table = open_table(path, settings, Wanted(settings.columns, "ingest.columns"))
        share_known = places.share_known if places else None
        self.ends = choose_ends(self.table, settings, partitions, share_known)
        chosen = self.ends[0]
        self.chosen = chosen
        self.night = QuietNight()
        self._instants = [InstantReader(end, settings, self.night) for end in self.ends]
        self._scale = scale_of(chosen.names, settings.coordinate_scale)
        self.cleaners = {
            role: IdCleaner(settings.ids_as_written, chosen.sample, chosen.layout.columns[role])
            for role in ("user_id", "poi_id")
        }
        first_ids = (chosen.sample.columns[end.layout.columns["poi_id"]] for end in self.ends)
        self.first_poi_ids = set().union(*first_ids) - {""}
        self.places = places.joined_to(self.first_poi_ids) if places else None
        self.events = EventFilter(settings.only, self.ends)
        self._ids_as_written = settings.ids_as_written
        self._good_rows = 0
        self._listed_rows = 0

    @property
    def has_locations(self) -> bool:
        """Whether the file has coordinates, or a file of places supplies them."""
        has_own = any(LOCATION_ROLES & set(end.layout.columns) for end in self.ends)
        return has_own or bool(self.places and self.places.has_locations)

    @property
    def assumed_zone(self) -> str | None:
        """The zone of the times for which neither the file nor a setting gives one."""
        return self._instants[0].assumed_zone

    @assumed_zone.setter
    def assumed_zone(self, zone: str | None) -> None:
        for instants in self._instants:
            instants.assumed_zone = zone

    @property
    def listed_share(self) -> float:
        """The share of the good check-ins so far that found their place in the file of places."""
        return self._listed_rows / max(self._good_rows, 1)

    @property
    def names(self) -> dict[str, str]:
        """The name of each role's column. The roles of a trip's end begin with `end_`."""
        names = dict(self.chosen.names)
        for end in self.ends[1:]:
            own = {role: name for role, name in end.names.items() if name not in names.values()}
            names |= {f"end_{role}": name for role, name in own.items()}
        return names

    def __iter__(self) -> Iterator[Rows]:
        starts = deque[np.ndarray]()  # the times of each block, if the rows are trips
        for end, instants in zip(self.ends, self._instants, strict=True):
            for block in end.blocks(self.events.columns):
                keeps = self.events.keeps(block)
                rows = self._rows(block, instants, keeps)
                if end is not self.chosen:
                    rows = _after(starts.popleft(), rows)
                elif len(self.ends) > 1:
                    starts.append(rows.values["timestamp"].to_numpy())
                yield rows if keeps.all() else rows.where(keeps)

    def detected(self) -> Detected:
        """How the rows so far were read, with every guess that was made."""
        found: Detected = {
            "layout": self.chosen.layout.name,
            **self.table.detected,
            "columns": self.names,
            **self._instants[0].detected(),
        }
        unused = set.intersection(*(set(end.unused) for end in self.ends)) - self.events.named
        if unused:
            found["unused_columns"] = list(map(self.chosen.sample.label, sorted(unused)))
        if self.events.named:
            found["left_out"] = self.events.left_out
        if self.places:
            found["places"] = {**self.places.summary, "found_share": round(self.listed_share, 4)}
        return found

    def warnings(self) -> list[str]:
        """What the user should know about the rows so far."""
        of_times = [warning for instants in self._instants for warning in instants.warnings()]
        warnings = self.chosen.warnings + list(dict.fromkeys(of_times))
        if self.places and self._good_rows and self.listed_share < LEAST_LISTED_SHARE:
            warnings.append(
                f"only {self.listed_share:.0%} of its check-ins found their place in the file of "
                f"places, whose column {self.places.columns.names['poi_id']} was taken for the id. "
                "Check that file, and ingest.poi_columns.poi_id."
            )
        return warnings

    def _rows(self, block: Block, instants: InstantReader, keeps: np.ndarray) -> Rows:
        fields = block.trimmed
        count = len(block.lines)
        user, rounded_user = self.cleaners["user_id"].clean(fields["user_id"])
        poi, rounded_poi = self.cleaners["poi_id"].clean(fields["poi_id"])
        if not self._ids_as_written:
            user, poi = map(without_placeholders, (user, poi))
        latitude, longitude, location_faults = read_location(fields, count, self._scale)
        text = read_text(fields, count)
        place = self.places.rows_of(poi) if self.places else np.full(count, -1)
        where = latitude, longitude
        if self.places:
            where = self.places.locate(place, *where)
        time, time_faults = instants.read(block, *where)

        user_bytes, poi_bytes = (pc.binary_length(ids).to_numpy() for ids in (user, poi))
        longest = np.maximum(user_bytes, poi_bytes)
        faults = {}
        good = np.ones(count, bool)
        for reason, rows in {
            **block.faults,
            ROUNDED_ID: rounded_user | rounded_poi,
            "user id is empty": user_bytes == 0,
            NO_STATION if len(self.ends) > 1 else "POI id is empty": poi_bytes == 0,
            f"id longer than {MOST_ID_BYTES} bytes": longest > MOST_ID_BYTES,
            **time_faults,
            **location_faults,
        }.items():
            if (rows := rows & good).any():
                faults[reason] = rows
                good = good & ~rows
        self._good_rows += int((good & keeps).sum())
        self._listed_rows += int((good & keeps & (place >= 0)).sum())
        if not good.all():
            user = self._users_as_read(block, pc.if_else(rounded_user, "", user), good)
        values = pa.table(
            {
                "user_id": user,
                "poi_id": poi,
                "timestamp": pa.array(time, pa.timestamp("us", "UTC")),
                "latitude": pa.array(latitude, mask=np.isnan(latitude)),
                "longitude": pa.array(longitude, mask=np.isnan(longitude)),
                **text,
                "line": block.lines,
            }
        )
        return Rows(values, faults, good, block.text, is_known(*where))

    def _users_as_read(self, block: Block, user: pa.Array, good: np.ndarray) -> pa.Array:
        """The users, with null where a bad row's cannot be read.

        A line with too few or too many fields still begins with its user, if that column is the
        first. Such a value counts if it is the user of a good row, and the line is not two in one.
        """
        user = pc.if_else(pc.equal(user, ""), None, user)
        separator = self.table.detected.get("separator")
        is_broken = np.any([np.zeros(len(good), bool), *block.faults.values()], axis=0)
        if not (separator and is_broken.any() and self.chosen.layout.columns["user_id"] == 0):
            return user
        fields = pc.split_pattern(block.text(is_broken), separator)
        first = pc.utf8_trim(pc.list_element(fields, 0), ' "')
        is_one_row = pc.less(pc.list_value_length(fields), 2 * len(self.table.names) - 1)
        is_user = pc.and_(is_one_row, pc.is_in(first, user.filter(good).unique()))
        return pc.replace_with_mask(user, pa.array(is_broken), pc.if_else(is_user, first, None))


def _after(starts: np.ndarray, ends: Rows) -> Rows:
    """An end at the very time of its start is put a microsecond later, which keeps their order."""
    time = ends.values["timestamp"].to_numpy()
    later = pa.array(time + (time == starts).astype("m8[us]"), pa.timestamp("us", "UTC"))
    at = ends.values.column_names.index("timestamp")
    return replace(ends, values=ends.values.set_column(at, "timestamp", later))
