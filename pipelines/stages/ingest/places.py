"""A separate file of places, joined to check-ins by POI id."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.settings import IngestSettings
from pipelines.errors import UserError
from pipelines.io.ids import NULLS, clean_id
from pipelines.stages.ingest.columns import choose_columns
from pipelines.stages.ingest.coordinates import is_known, read_location, scale_of
from pipelines.stages.ingest.formats import open_table
from pipelines.stages.ingest.id_cleaning import ROUNDED_ID, IdCleaner
from pipelines.stages.ingest.layouts import Wanted


@dataclass(frozen=True)
class PlaceList:
    """Each array has one more entry than there are places: the last is for an id not listed."""

    position: dict[str, int]
    latitude: np.ndarray
    longitude: np.ndarray
    category: pa.Array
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
        ids, latitudes, longitudes, categories, read, example = [], [], [], [], 0, ""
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
            categories.append(read_category(fields, count).filter(good))
        if not ids or read - len(ids) > settings.max_bad_share * read:
            raise UserError(
                f"Only {len(ids):,} of its {read:,} rows are usable{example}. Mend the file; if "
                "latitude and longitude are swapped, swap them with ingest.poi_columns."
            )
        return PlaceList(
            {poi: at for at, poi in enumerate(ids)},
            np.concatenate([*latitudes, [np.nan]]),
            np.concatenate([*longitudes, [np.nan]]),
            pa.concat_arrays([*categories, pa.nulls(1, pa.string())]),
            {
                "layout": chosen.layout.name,
                **chosen.table.detected,
                "read": read,
                "unusable": read - len(ids),
            },
        )

    def fill(
        self, poi: pa.Array, latitude: np.ndarray, longitude: np.ndarray, category: pa.Array
    ) -> tuple[np.ndarray, np.ndarray, pa.Array]:
        """The check-ins' latitudes, longitudes and categories, with the missing ones filled in."""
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
            pc.coalesce(category, self.category.take(at)),
        )


def read_category(fields: dict[str, pa.Array], rows: int) -> pa.Array:
    """Each row's category, or null where there is none. Foursquare CA's `{Food,}` is Food."""
    if "category" not in fields:
        return pa.nulls(rows, pa.string())
    text = pc.replace_substring_regex(fields["category"], r"^\{(.*),\}$|^\{\}$", r"\1")
    return pc.if_else(pc.is_in(text, pa.array(["", *NULLS])), None, text)
