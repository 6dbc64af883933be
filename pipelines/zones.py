"""Time zones from coordinates."""

import numpy as np
import tzfpy


def zones_at(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Each location's zone name; None where the location is unknown."""
    known = ~np.isnan(latitude + longitude)
    spots, spot = np.unique((latitude + 1j * longitude)[known].round(3), return_inverse=True)
    zones = np.full(len(latitude), None, object)
    zones[known] = np.array([tzfpy.get_tz(s.imag, s.real) or "UTC" for s in spots], object)[spot]
    return zones
