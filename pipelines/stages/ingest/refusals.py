"""Counting a dump's good and bad rows, and saying why a dump is not good enough."""

import shlex
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from pipelines.config.settings import IngestSettings
from pipelines.stages.ingest.coordinates import LATITUDE_OUT_OF_RANGE, is_known
from pipelines.stages.ingest.id_cleaning import ROUNDED_ID
from pipelines.stages.ingest.instants import UNREADABLE_TIME
from pipelines.stages.ingest.reader import CheckinReader, Rows

_MENDS = {
    UNREADABLE_TIME: "Give the times' pattern, as in --set 'ingest.time_format=%d.%m.%Y %H:%M', or "
    "name another column as ingest.columns.timestamp.",
    ROUNDED_ID: "Its last digits are lost, so different ids have become one. Export the ids as "
    "text, and do not open and save the file in a spreadsheet.",
    "unknown time zone": "Export zones as names such as America/New_York, or as offsets.",
}


@dataclass
class Tally:
    """Counts of the rows of one dump."""

    read: int = 0
    located: int = 0  # good rows with a known location
    swappable: int = 0  # rows whose latitude is too large, but would do as a longitude
    wide: int = 0  # rows whose longitude would not do as a latitude
    scaled: int = 0  # rows whose coordinates look like degrees times a million or more
    reasons: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[dict[str, object]]] = field(default_factory=dict)

    def count(self, rows: Rows) -> None:
        """Add a block's rows, all but the reasons of the bad ones."""
        latitude, longitude = (rows.values[name].to_numpy() for name in ("latitude", "longitude"))
        self.read += len(rows.good)
        self.located += int((is_known(latitude, longitude) & rows.good).sum())
        self.wide += int((np.abs(longitude) > 90).sum())
        if (too_large := rows.faults.get(LATITUDE_OUT_OF_RANGE)) is not None:
            self.swappable += int((too_large & is_known(longitude, latitude)).sum())
            self.scaled += int((too_large & (np.abs(latitude) > 1e5) & (latitude % 1 == 0)).sum())


def why_refused(tally: Tally, settings: IngestSettings, reader: CheckinReader) -> str | None:
    """The cause and the mend, if the dump must be refused whole."""
    bad = tally.reasons.total()
    if tally.swappable > max(tally.read / 100, min(5, tally.read - 1), 20 * tally.wide):
        named = reader.chosen.names
        swaps = {"latitude": "longitude", "longitude": "latitude"}
        swaps |= {"lat_lon": "lon_lat", "lon_lat": "lat_lon"}
        flags = (f"ingest.columns.{new}={named[old]}" for new, old in swaps.items() if old in named)
        return (
            f"Latitude and longitude seem swapped: {tally.swappable:,} latitudes exceed 90. "
            f"Swap them with {' '.join(f'--set {shlex.quote(flag)}' for flag in flags)}."
        )
    if bad > settings.max_bad_share * tally.read or bad == tally.read:
        reason, count = tally.reasons.most_common(1)[0]
        example = tally.examples[reason][0]
        mend = _MENDS.get(reason, "Mend the export, or check ingest.columns.")
        if tally.scaled > count / 2:
            mend = (
                "If the coordinates are degrees times ten million, add "
                "--set ingest.coordinate_scale=1e7; for a million, 1e6. Metres are not read."
            )
        return (
            f"{bad:,} of its {tally.read:,} rows are bad, and ingest.max_bad_share allows "
            f"{settings.max_bad_share:.0%}. The commonest reason, in {count:,}, is: {reason} "
            f"(line {example['line']}: {example['text']!r}). {mend}"
        )
    if not tally.located:
        return (
            "No row has a location: latitude and longitude are empty or 0,0 throughout. "
            "Export them, or give a file of places with the same POI ids as --pois."
        )
    return None
