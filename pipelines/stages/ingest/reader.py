"""The one reader of check-ins: a file of any format becomes typed rows, good or with a reason."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.settings import IngestSettings
from pipelines.stages.ingest.columns import choose_columns
from pipelines.stages.ingest.coordinates import read_location, scale_of
from pipelines.stages.ingest.formats import open_table
from pipelines.stages.ingest.id_cleaning import ROUNDED_ID, IdCleaner
from pipelines.stages.ingest.instants import InstantReader
from pipelines.stages.ingest.layouts import LOCATION_ROLES, Wanted
from pipelines.stages.ingest.place_text import read_text
from pipelines.stages.ingest.places import PlaceList
from pipelines.stages.ingest.tables import Block

MOST_ID_BYTES = 1000


@dataclass(frozen=True)
class Rows:
    """A block's rows, good and bad."""

    # user_id (null if it cannot be read), poi_id, timestamp, latitude, longitude, the texts, line
    values: pa.Table
    faults: dict[str, np.ndarray]  # masks by reason; a row has one at most
    good: np.ndarray  # the mask of the rows with no fault
    text: Callable[[np.ndarray], pa.Array]  # gives the rows of a mask, as they were written


class CheckinReader:
    """Iterates over one file's check-ins, a block at a time.

    Args:
        path: An unpacked file.
        settings: How to read it.
        places: Coordinates and categories for the rows that lack them.
        partitions: The `key=value` folders above the file.

    Raises:
        UserError: If the file cannot be read, or can be read in more than one way.
    """

    def __init__(
        self,
        path: Path,
        settings: IngestSettings,
        places: PlaceList | None = None,
        partitions: dict[str, str] | None = None,
    ) -> None:
        wanted = Wanted(settings.columns, "ingest.columns")
        self.table, self._places = open_table(path, settings, wanted), places
        self.chosen = chosen = choose_columns(self.table, wanted, settings, partitions)
        self._instants = InstantReader(chosen, settings)
        self._scale = scale_of(chosen.names, settings.coordinate_scale)
        self.cleaners = {
            role: IdCleaner(settings.ids_as_written, chosen.sample, chosen.layout.columns[role])
            for role in ("user_id", "poi_id")
        }

    @property
    def has_locations(self) -> bool:
        """Whether the file has coordinates, or a file of places supplies them."""
        return self._places is not None or bool(LOCATION_ROLES & set(self.chosen.layout.columns))

    def __iter__(self) -> Iterator[Rows]:
        return map(self._rows, self.chosen.blocks())

    def detected(self) -> dict[str, Any]:
        """How the rows so far were read, with every guess that was made."""
        return {
            "layout": self.chosen.layout.name,
            **self.table.detected,
            "columns": self.chosen.names,
            **self._instants.detected(),
        }

    def warnings(self) -> list[str]:
        """What the user should know about the rows so far."""
        return self.chosen.warnings + self._instants.warnings()

    def _rows(self, block: Block) -> Rows:
        fields, count = block.trimmed, len(block.lines)
        (user, rounded_user), (poi, rounded_poi) = (
            cleaner.clean(fields[role]) for role, cleaner in self.cleaners.items()
        )
        latitude, longitude, location_faults = read_location(fields, count, self._scale)
        text = read_text(fields, count)
        if self._places is not None:
            latitude, longitude, text = self._places.fill(poi, latitude, longitude, text)
        time, time_faults = self._instants.read(block, latitude, longitude)

        user_bytes, poi_bytes = (pc.binary_length(ids).to_numpy() for ids in (user, poi))
        longest = np.maximum(user_bytes, poi_bytes)
        faults, good = {}, np.ones(count, bool)
        for reason, rows in {
            **block.faults,
            "user id is empty": user_bytes == 0,
            "POI id is empty": poi_bytes == 0,
            ROUNDED_ID: rounded_user | rounded_poi,
            f"id longer than {MOST_ID_BYTES} bytes": longest > MOST_ID_BYTES,
            **time_faults,
            **location_faults,
        }.items():
            if (rows := rows & good).any():
                faults[reason], good = rows, good & ~rows
        if not good.all():
            user = self._users_as_read(block, pc.if_else(rounded_user, "", user), good)
        values = pa.table({
            "user_id": user,
            "poi_id": poi,
            "timestamp": pa.array(time, pa.timestamp("us", "UTC")),
            "latitude": pa.array(latitude, mask=np.isnan(latitude)),
            "longitude": pa.array(longitude, mask=np.isnan(longitude)),
            **text,
            "line": block.lines,
        })  # fmt: skip
        return Rows(values, faults, good, block.text)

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
