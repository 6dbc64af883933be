"""Wall-clock times as UTC: by each row's zone, or by the quiet night where a file gives none."""

import re
import zoneinfo
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.reading.values.coordinates import is_known
from pipelines.zones import zones_at

# Abbreviations that have one usual meaning, with their UTC offsets in hours.
ABBREVIATIONS = {
    "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9,
    "AKDT": -8, "HST": -10, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3,
    "MSK": 3, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12,
    "NZDT": 13,
}  # fmt: skip
# CST alone is used in Chicago, Havana and Shanghai.
AMBIGUOUS = ("CST", "IST", "BST", "AST", "ET", "CT", "MT", "PT")
NIGHT_HOURS = (2, 3, 4, 5)
ROWS_OF_A_BLOCK = 2000  # the most that are looked at
# Fewer rows, or a part of a day, show no night.
FEWEST_ROWS = 200
SHORTEST_SPAN = pd.Timedelta(hours=20)
# The wrong reading puts this many times the rows into the night, and this share of all rows more.
TIMES_AS_MANY = 2.5
SHARE_MORE = 0.04


def zone_named(text: str) -> str | None:
    """The zone that a name or an abbreviation stands for, as Arrow takes it; None if unknown.

    >>> [zone_named(text) for text in ("america/new_york", "EDT", "CST")]
    ['America/New_York', '-04:00', None]
    """
    if text.upper() in ABBREVIATIONS:
        return f"{ABBREVIATIONS[text.upper()]:+03}:00"
    return _zones().get(text.lower())


def read_zone(text: str) -> str | None:
    """`zone_named`, or the zone of an offset from UTC. A number's size tells its unit.

    >>> [read_zone(text) for text in ("UTC+5:30", "-0500", "9", "-240", "3600", "7 dwarfs")]
    ['+05:30', '-05:00', '+09:00', '-04:00', '+01:00', None]
    """
    found = re.fullmatch(r"(?i)(?:utc|gmt)? ?([-+]?)(\d+(?:\.\d+)?)(?::(\d\d))?(?::00)?", text)
    if not found:
        return zone_named(text)
    sign, digits, minutes = found.groups()
    number = float(digits)
    if minutes or number <= 14:
        total = number * 60 + int(minutes or 0)
    elif len(digits) == 4 and (sign == "+" or digits[0] == "0" or number % 900):
        total = number // 100 * 60 + number % 100
    else:
        total = number if number <= 14 * 60 else number / 60
    if total > 14 * 60 or total % 15:
        return None
    return f"{sign or '+'}{int(total // 60):02}:{int(total % 60):02}"


def to_utc(times: np.ndarray, zone: str, repeated: str = "earliest") -> np.ndarray:
    """Convert wall-clock times of one zone. A time that the clock skips is the moment after.

    `repeated` says which of an hour that happens twice is meant: `earliest` or `latest`.
    """
    zoned = pc.assume_timezone(pa.array(times), zone, ambiguous=repeated, nonexistent="latest")
    return zoned.to_numpy(zero_copy_only=False)


@cache
def _zones() -> dict[str, str]:
    return {name.lower(): name for name in zoneinfo.available_timezones()} | {"z": "UTC"}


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
