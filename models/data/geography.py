"""Distances and grid cells on the sphere. An unknown location is NaN throughout."""

import numpy as np
import pandas as pd

EARTH_RADIUS_KM = 6371.0088


def points_km(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Degrees as points in space [..., 3], where the 180° meridian needs no special care."""
    phi = np.radians(latitude)
    lam = np.radians(longitude)
    axes = [np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)]
    return EARTH_RADIUS_KM * np.stack(axes, axis=-1)


def arc_km(chord_km: np.ndarray) -> np.ndarray:
    """The great-circle distance that belongs to a straight-line distance through the Earth."""
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord_km / (2 * EARTH_RADIUS_KM), 1))


def chord_km(radius_km: float | None) -> float:
    """The straight-line distance that belongs to a great-circle one. None, for no limit, is inf."""
    if radius_km is None:
        return np.inf
    return 2 * EARTH_RADIUS_KM * np.sin(min(radius_km / EARTH_RADIUS_KM, np.pi) / 2)


def distance_km(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Great-circle distance between 3-D points.

    >>> west, east = points_km(np.array([0, 0]), np.array([179.5, -179.5]))
    >>> round(float(distance_km(west, east)), 1)
    111.2
    """
    return arc_km(np.linalg.norm(a - b, axis=-1))


def grid_cells(latitude: np.ndarray, longitude: np.ndarray, size_km: float) -> np.ndarray:
    """Each location's cell in a grid of rough squares. Cells count from 1; 0 is for unknown."""
    known = ~np.isnan(latitude)
    step = np.degrees(size_km / EARTH_RADIUS_KM)
    row = np.floor(latitude[known] / step)
    column = np.floor(longitude[known] * np.cos(np.radians((row + 0.5) * step)) / step)
    cells = np.zeros(len(latitude), np.int32)
    cells[known] = 1 + pd.factorize(row * 2**24 + column, sort=True)[0]
    return cells
