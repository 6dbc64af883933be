"""Telling the days on which data arrived as usual from the gaps in it."""

import numpy as np

QUIET = 0.25  # A day with less than this share of a usual day's check-ins is a gap in the data.
USUAL_DAYS = 60  # The usual day is the median of this many latest days that have check-ins.


def is_busy(counts: np.ndarray) -> np.ndarray:
    """[days] Whether each day is outside the gaps in the data. `counts` are newest first."""
    return counts >= QUIET * np.median(counts[counts > 0][:USUAL_DAYS])
