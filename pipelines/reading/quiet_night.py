"""Telling local times from UTC, where a file does not say: few people check in at night."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pipelines.reading.values.coordinates import is_known
from pipelines.zones import zones_at

NIGHT_HOURS = (2, 3, 4, 5)
ROWS_OF_A_BLOCK = 2000  # the most that are looked at
# Fewer rows, or a part of a day, show no night.
FEWEST_ROWS = 200
SHORTEST_SPAN = pd.Timedelta(hours=20)
# The wrong reading puts this many times the rows into the night, and this share of all rows more.
TIMES_AS_MANY = 2.5
SHARE_MORE = 0.04


@dataclass
class QuietNight:
    """A sample of a file's times with no zone: as `written`, and at their place `if_utc`."""

    _samples: list[pd.DataFrame] = field(default_factory=list)

    def add(self, written: np.ndarray, latitude: np.ndarray, longitude: np.ndarray) -> None:
        some = slice(None, None, 1 + len(written) // ROWS_OF_A_BLOCK)
        north = np.where(is_known(latitude, longitude), latitude, np.nan)
        zone = zones_at(north[some], longitude[some])
        rows = pd.DataFrame({"written": written[some], "zone": zone, "if_utc": pd.NaT})
        for name, there in rows.groupby("zone")["written"]:
            local = there.dt.tz_localize("UTC").dt.tz_convert(name).dt.tz_localize(None)
            rows.loc[there.index, "if_utc"] = local
        self._samples.append(rows)

    @property
    def has_clock(self) -> bool:
        """Whether there are times of day, and not only dates. A date needs no zone."""
        times = (rows["written"] for rows in self._samples)
        return any((each != each.dt.normalize()).any() for each in times)

    def reading(self) -> str | None:
        """`local` or `UTC`, if the rows settle it. They do where the two are the same."""
        rows = pd.concat(self._samples).dropna()
        if len(rows) and (rows["written"] == rows["if_utc"]).all():
            return "UTC"
        if len(rows) < FEWEST_ROWS or np.ptp(rows["written"].to_numpy()) < SHORTEST_SPAN:
            return None
        if_local, if_utc = (rows[c].dt.hour.isin(NIGHT_HOURS).mean() for c in ("written", "if_utc"))
        if max(if_local, if_utc) < TIMES_AS_MANY * min(if_local, if_utc) + SHARE_MORE:
            return None
        return "local" if if_local < if_utc else "UTC"
