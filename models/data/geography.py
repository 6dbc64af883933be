"""Distances and grid cells on the sphere. An unknown location is NaN throughout."""

import numpy as np
import pandas as pd

EARTH_RADIUS_KM = 6371.0088
_GEOHASH_LETTERS = np.array(list("0123456789bcdefghjkmnpqrstuvwxyz"))


def points_km(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Degrees as points in space [..., 3], where the 180° meridian needs no special care."""
    phi = np.radians(latitude)
    lam = np.radians(longitude)
    points = np.empty((*np.shape(phi), 3))
    points[..., 0] = np.cos(phi) * np.cos(lam)
    points[..., 1] = np.cos(phi) * np.sin(lam)
    points[..., 2] = np.sin(phi)
    points *= EARTH_RADIUS_KM
    return points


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


def geohash(latitude: np.ndarray, longitude: np.ndarray, letters: int) -> np.ndarray:
    """The geohash of each location. Coordinates are in degrees.

    >>> geohash(np.array([57.64911, 90]), np.array([10.40744, 180]), 5).tolist()
    ['u4pru', 'zzzzz']
    """
    return geohash_texts(geohash_numbers(latitude, longitude, letters), letters).astype(object)


def geohash_numbers(latitude: np.ndarray, longitude: np.ndarray, letters: int) -> np.ndarray:
    """The bits of each geohash after a leading 1, so that those of two lengths are never equal."""
    shares = np.minimum([(longitude + 180) / 360, (latitude + 90) / 180], 1 - 1e-12)
    bits = (shares * 2**30).astype(np.int64)
    for gap in (16, 8, 4, 2, 1):  # This puts a 0 before each bit.
        bits = (bits | bits << gap) & (2**64 - 1) // (2**gap + 1)
    return (1 << 60 | bits[0] << 1 | bits[1]) >> 60 - 5 * letters


def geohash_texts(number: np.ndarray, letters: int) -> np.ndarray:
    """The geohashes that have these numbers."""
    return _GEOHASH_LETTERS[number[:, None] >> 5 * np.arange(letters)[::-1] & 31].view(
        f"U{letters}"
    )[:, 0]


def geohash_centres(number: np.ndarray, letters: int) -> np.ndarray:
    """[cell, 2] The latitude and the longitude of the middle of each of these geohashes.

    >>> geohash_centres(geohash_numbers(np.array([57.6]), np.array([10.4]), 1), 1).tolist()
    [[67.5, 22.5]]
    """
    shares = np.full((2, len(number)), 0.5)
    for bit in range(5 * letters):
        shares[bit % 2] += ((number >> 5 * letters - 1 - bit & 1) - 0.5) / 2 ** (bit // 2 + 1)
    return np.column_stack([180 * shares[1] - 90, 360 * shares[0] - 180])
