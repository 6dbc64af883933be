"""The distance between two locations, as a Spark column."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from models.data.geography import EARTH_RADIUS_KM


def great_circle_km(north: Column, east: Column, to_north: Column, to_east: Column) -> Column:
    """The haversine distance between two locations in degrees. Null if either is null."""
    across = F.cos(F.radians(north)) * F.cos(F.radians(to_north))
    half = F.sin(F.radians(to_north - north) / 2) ** 2
    half += across * F.sin(F.radians(to_east - east) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * F.asin(F.sqrt(F.when(half > 1, 1.0).otherwise(half)))
