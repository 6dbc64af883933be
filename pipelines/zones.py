"""Time zones from coordinates, and their offsets over time."""

from bisect import bisect
from datetime import datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import tzfpy

_STEADY_SECONDS = 5 * 86400  # no zone changes its offset twice within this


def zones_at(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """The time zone's name for each location in degrees, or None where a coordinate is NaN."""
    known = ~np.isnan(latitude + longitude)
    spots, spot = np.unique((latitude + 1j * longitude)[known].round(3), return_inverse=True)
    zones = np.full(len(latitude), None, object)
    zones[known] = np.array([tzfpy.get_tz(s.imag, s.real) or "UTC" for s in spots], object)[spot]
    return zones


def offset_periods(zone: str, begin: int, end: int) -> list[tuple[int, int, int]]:
    """Split the epoch seconds from `begin` up to `end` wherever the zone's UTC offset changes.

    Returns:
        For each period, its start, its end and its offset, all in seconds.

    >>> offset_periods("America/New_York", 1330000000, 1340000000)
    [(1330000000, 1331449200, -18000), (1331449200, 1340000000, -14400)]
    """
    rules = ZoneInfo(zone)

    def offset(second: int) -> int:
        return int(
            (datetime.fromtimestamp(second, rules).utcoffset() or timedelta()).total_seconds()
        )

    def change(seconds: range) -> int:
        return seconds[bisect(seconds, False, key=lambda each: offset(each) != offset(seconds[0]))]

    probes = pairwise([*range(begin, end, _STEADY_SECONDS), end])
    cuts = [change(range(low, high + 1)) for low, high in probes if offset(low) != offset(high)]
    return [(low, high, offset(low)) for low, high in pairwise([begin, *cuts, end])]
