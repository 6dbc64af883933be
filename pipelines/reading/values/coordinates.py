"""Coordinates from text. An unknown location is NaN, and is no fault."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

LATITUDE_OUT_OF_RANGE = "latitude outside -90 to 90"
_EMPTY = pa.array(["", "na", "n/a", "#n/a", "nan", "null", "none", "\\n", "-", "{}", "[]"])
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
# How WKT, WKB in hexadecimal and GeoJSON begin.
GEOMETRY = (
    r'(?:(?:srid=\d+;)?(?:multi)?(?:point|polygon) ?z?m? ?\(|0[01][0-9a-f]{40}|\{.*"coordinates")'
)
_PAIR = (
    rf"^(?:point ?)?[{{\[(]?\s*(?P<a>{_NUMBER}(?:°? ?[nsew]|°)?)[,;\s]\s*"
    rf"(?P<b>{_NUMBER}(?:°? ?[nsew]\b|°)?)"
    r"\s*(?:[}\])]?$|,.*[a-z,}])"
)


def read_location(
    fields: dict[str, pa.Array], rows: int, scale: float = 1
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Latitude and longitude in degrees, and by reason the rows in which they are wrong.

    The fields hold degrees times `scale`.
    """
    if "latitude" in fields and "longitude" in fields:
        texts = fields["latitude"], fields["longitude"]
    elif "lat_lon" in fields:
        texts = _split_pair(fields["lat_lon"])
    elif "lon_lat" in fields:
        texts = _split_pair(fields["lon_lat"])[::-1]
    else:
        return np.full(rows, np.nan), np.full(rows, np.nan), {}
    (latitude, bad_latitude) = _degrees(texts[0], "ns")
    (longitude, bad_longitude) = _degrees(texts[1], "ew")
    if scale != 1:
        latitude = latitude / scale
        longitude = longitude / scale
    no_latitude = np.isnan(latitude)
    no_longitude = np.isnan(longitude)
    return (
        latitude,
        longitude,
        {
            "latitude is not a number": bad_latitude,
            "longitude is not a number": bad_longitude,
            LATITUDE_OUT_OF_RANGE: np.abs(latitude) > 90,
            "longitude outside -180 to 180": np.abs(longitude) > 180,
            "latitude is empty": no_latitude & ~no_longitude,
            "longitude is empty": no_longitude & ~no_latitude,
        },
    )


def scale_of(names: dict[str, str], setting: float) -> float:
    """What degrees are multiplied by: as a name like `latitudeE7` says, or else as it is set."""
    found = re.search(r"(?i)e([67])$", names.get("latitude", ""))
    return 10 ** int(found[1]) if found else setting


def is_known(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Whether each location is valid, and not 0,0 or -1,-1, which exports write for "unknown"."""
    is_placeholder = (latitude == longitude) & ((latitude == 0) | (latitude == -1))
    return (np.abs(latitude) <= 90) & (np.abs(longitude) <= 180) & ~is_placeholder


def _split_pair(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """A field that is not a pair is given back whole, to be found empty or not a number."""
    parts = pc.extract_regex(pc.ascii_lower(text), _PAIR)
    is_geometry = pc.match_substring_regex(text, f"(?is)^{GEOMETRY}")
    if pc.any(is_other := pc.and_(is_geometry, parts.is_null())).as_py():
        text = pc.replace_with_mask(text, is_other, _centres(text.filter(is_other)))
        parts = pc.extract_regex(pc.ascii_lower(text), _PAIR)
    whole = pc.replace_substring_regex(text, r"^[{\[(]?\s*,\s*(,.*)?[}\])]?$", "")
    whole = pc.replace_substring_regex(whole, r"\d", "?")
    first, second = (pc.coalesce(pc.struct_field(parts, name), whole) for name in "ab")
    return first, second


def _centres(geometries: pa.Array) -> pa.Array:
    """The centre of each geometry as the text `x y`, or `?` for one that cannot be read."""
    import shapely  # Most dumps have no geometry, and need not wait for this.

    encoded = pc.replace_substring_regex(geometries, r"(?i)^srid=\d+;", "").dictionary_encode()
    parsers = {"0": shapely.from_wkb, "{": shapely.from_geojson}
    shapes = [
        parsers.get(text[0], shapely.from_wkt)(text, on_invalid="ignore")
        for text in encoded.dictionary.to_pylist()
    ]
    centres = (s.centroid if s and not s.is_empty else None for s in shapes)
    return pa.array([f"{c.x!r} {c.y!r}" if c else "?" for c in centres]).take(encoded.indices)


def _degrees(text: pa.Array, compass: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, and which fields are neither a number nor empty."""
    try:
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False), np.zeros(len(text), bool)
    except pa.ArrowInvalid:
        text = pc.ascii_lower(text)
    is_empty = pc.is_in(text, _EMPTY).to_numpy(zero_copy_only=False)
    text = pc.replace_substring(pc.replace_substring(text, ",", "."), "−", "-")
    parts = pc.extract_regex(text, rf"^(?P<number>{_NUMBER})\s*°?\s*(?P<side>[{compass}])?$")
    value = pc.struct_field(parts, "number").cast(pa.float64()).to_numpy(zero_copy_only=False)
    flipped = pc.equal(pc.struct_field(parts, "side"), compass[1]).fill_null(False)
    value = np.where(flipped.to_numpy(zero_copy_only=False), -np.abs(value), value)
    return value, np.isnan(value) & ~is_empty
