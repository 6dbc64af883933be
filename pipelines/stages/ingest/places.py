"""A separate file of places, joined to check-ins by POI id."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.settings import IngestSettings
from pipelines.errors import UserError
from pipelines.io.ids import clean_id
from pipelines.stages.ingest.columns import choose_columns
from pipelines.stages.ingest.coordinates import is_known, read_location, scale_of
from pipelines.stages.ingest.formats import open_table
from pipelines.stages.ingest.id_cleaning import ROUNDED_ID, IdCleaner
from pipelines.stages.ingest.layouts import Wanted
from pipelines.stages.ingest.place_text import read_text


@dataclass(frozen=True)
class PlaceList:
    """Each array has one more entry than there are places: the last is for an id not listed."""

    position: dict[str, int]
    latitude: np.ndarray
    longitude: np.ndarray
    text: pa.Table  # with a column for each of `TEXT_ROLES`
    summary: dict[str, Any]

    @staticmethod
    def read(path: Path, settings: IngestSettings) -> "PlaceList":
        """Read an unpacked file of places. Of a place that is listed twice, the last row counts.

        Raises:
            UserError: If the file cannot be read, or too many of its rows are bad.
        """
        wanted = Wanted(settings.poi_columns, "ingest.poi_columns", is_places=True)
        chosen = choose_columns(open_table(path, settings, wanted), wanted, settings)
        cleaner = IdCleaner(False, chosen.sample, chosen.layout.columns["poi_id"])
        scale = scale_of(chosen.names, settings.coordinate_scale)
        ids, latitudes, longitudes, texts, read, example = [], [], [], [], 0, ""
        for block in chosen.blocks():
            fields, count = block.trimmed, len(block.lines)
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
                "read": read,
                "unusable": read - len(ids),
            },
        )

    def fill(
        self, poi: pa.Array, latitude: np.ndarray, longitude: np.ndarray, text: dict[str, pa.Array]
    ) -> tuple[np.ndarray, np.ndarray, dict[str, pa.Array]]:
        """The check-ins' latitudes, longitudes and texts, with the missing ones filled in."""
        encoded, unlisted = poi.dictionary_encode(), len(self.latitude) - 1
        found = [
            self.position[name]
            if name in self.position
            else self.position.get(clean_id(name) or "", unlisted)
            for name in encoded.dictionary.to_pylist()
        ]
        at = np.array(found)[encoded.indices.to_numpy()]
        keep = is_known(latitude, longitude) | (at == unlisted)
        return (
            np.where(keep, latitude, self.latitude[at]),
            np.where(keep, longitude, self.longitude[at]),
            {role: pc.coalesce(own, self.text[role].take(at)) for role, own in text.items()},
        )
