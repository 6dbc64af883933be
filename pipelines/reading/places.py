"""A separate file of places, joined to check-ins by POI id."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.settings import IngestSettings
from pipelines.errors import UserError
from pipelines.io.ids import clean_id
from pipelines.reading.columns.choosing import ChosenColumns
from pipelines.reading.columns.layouts import LOCATION_ROLES
from pipelines.reading.description import Detected
from pipelines.reading.values.coordinates import is_known, read_location, scale_of
from pipelines.reading.values.id_cleaning import ROUNDED_ID, IdCleaner
from pipelines.reading.values.place_text import read_text


@dataclass(frozen=True)
class PlaceList:
    """Each array has one more entry than there are places: the last is for an id not listed."""

    position: dict[str, int]
    latitude: np.ndarray
    longitude: np.ndarray
    text: pa.Table  # with a column for each of `TEXT_ROLES`
    summary: Detected
    columns: ChosenColumns

    @staticmethod
    def read(chosen: ChosenColumns, settings: IngestSettings) -> "PlaceList":
        """Read a file of places. Of a place that is listed twice, the last row counts.

        Raises:
            UserError: If the file cannot be read, or too many of its rows are bad.
        """
        cleaner = IdCleaner(False, chosen.sample, chosen.layout.columns["poi_id"])
        scale = scale_of(chosen.names, settings.coordinate_scale)
        ids = []
        latitudes = []
        longitudes = []
        texts = []
        read = 0
        example = ""
        for block in chosen.blocks():
            fields = block.trimmed
            count = len(block.lines)
            latitude, longitude, faults = read_location(fields, count, scale)
            cleaned, faults[ROUNDED_ID] = cleaner.clean(fields["poi_id"])
            good = ~np.any([*faults.values(), *block.faults.values()], axis=0)
            for reason, rows in {**block.faults, **faults}.items():
                if rows.any() and not example:
                    example = f" (line {block.lines[rows][0]}: {reason})"
            read += count
            ids += cleaned.filter(good).to_pylist()
            latitudes.append(latitude[good])
            longitudes.append(longitude[good])
            texts.append(pa.table(read_text(fields, count)).filter(good))
        if not ids or read - len(ids) > settings.max_bad_share * read:
            raise UserError(
                f"Only {len(ids):,} of its {read:,} rows are usable{example}. Mend the file; if "
                "latitude and longitude are swapped, swap them with ingest.poi_columns."
            )
        return PlaceList(
            {poi: at for at, poi in enumerate(ids)},
            np.concatenate([*latitudes, [np.nan]]),
            np.concatenate([*longitudes, [np.nan]]),
            pa.concat_tables([*texts, pa.table(read_text({}, 1))]).combine_chunks(),
            {
                "layout": chosen.layout.name,
                **chosen.table.detected,
                "columns": chosen.names,
                "unused_columns": [chosen.sample.label(at) for at in chosen.unused],
                "read": read,
                "unusable": read - len(ids),
            },
            chosen,
        )

    @property
    def has_locations(self) -> bool:
        return bool(LOCATION_ROLES & set(self.columns.layout.columns))

    def rows_of(self, poi: pa.Array) -> np.ndarray:
        """The position of each id's place, or -1 if it is not listed."""
        encoded = poi.dictionary_encode()
        found = [
            self.position.get(name, self.position.get(clean_id(name) or "", -1))
            for name in encoded.dictionary.to_pylist()
        ]
        return np.array(found)[encoded.indices.to_numpy()]

    def fill(
        self, at: np.ndarray, latitude: np.ndarray, longitude: np.ndarray, text: dict[str, pa.Array]
    ) -> tuple[np.ndarray, np.ndarray, dict[str, pa.Array]]:
        """The check-ins' latitudes, longitudes and texts, with the missing ones filled in.

        Args:
            at: The result of `rows_of`.
        """
        keep = is_known(latitude, longitude) | (at < 0) | (not self.has_locations)
        at = at % len(self.latitude)
        return (
            np.where(keep, latitude, self.latitude[at]),
            np.where(keep, longitude, self.longitude[at]),
            {role: pc.coalesce(own, self.text[role].take(at)) for role, own in text.items()},
        )
