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

    values: pa.Table  # user_id, poi_id, timestamp, latitude, longitude, the texts, line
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
