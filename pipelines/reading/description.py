"""How a file was read, in words, from the `detected` part of a dump's record."""

import re
from collections.abc import Iterable, Mapping
from typing import TypedDict

_SEPARATORS = {
    "\t": "tabs",
    ",": "commas",
    ";": "semicolons",
    "|": "bars",
    " ": "spaces",
    "\x01": "the character Ctrl-A",
}
_ROLES = {
    "user_id": "user",
    "poi_id": "place",
    "timestamp": "time",
    "clock": "time of day",
    "day": "number of the day",
    "zone": "time zone",
    "am_pm": "AM or PM",
    "lat_lon": "latitude and longitude",
    "lon_lat": "longitude and latitude",
}
_SPELLINGS = {"number": "as numbers", "digits only": "as digits only"}


class Detected(TypedDict, total=False):
    """How a file was read, with every guess that was made. A key that does not apply is absent."""

    layout: str
    columns: dict[str, str]  # by role
    # The format
    format: str
    encoding: str
    separator: str
    header_line: int
    records: str  # the JSON arrays that hold them
    sheets: str
    other_sheets: str
    # The times
    times: str  # their spellings
    day_first: bool
    timezone: str
    start_date: str
    # The file of places. The keys after the first are found only inside it.
    places: "Detected"
    unused_columns: list[str]
    read: int
    unusable: int
    found_share: float  # of the check-ins, those whose place it lists


def how_it_was_read(detected: Detected) -> list[str]:
    """Sentences about the format, the columns, the times and the file of places.

    >>> text = {"format": "text", "encoding": "utf-8", "separator": ";", "header_line": 1}
    >>> columns = {"columns": {"user_id": "who", "end_poi_id": "to"}}
    >>> times = {"times": "year last", "day_first": True, "timezone": "local"}
    >>> print(*how_it_was_read(text | columns | times), sep="\\n")
    It is text in utf-8, separated by semicolons, with a header in line 1.
    Its columns are 'who' for the user and 'to' for the end's place.
    Its times are written with the year last, and with the day before the month.
    Those with no zone are in each place's own.
    """
    if "format" not in detected:
        return []
    sentences = [_format(detected), f"Its columns are {_columns(detected['columns'])}."]
    sentences += _times(detected)
    if places := detected.get("places"):
        sentences += _places(places)
    return sentences


def _format(detected: Detected) -> str:
    kind = "a spreadsheet" if detected["format"] == "spreadsheet" else detected["format"]
    parts = [
        f"It is {kind} in {detected['encoding']}" if "encoding" in detected else f"It is {kind}"
    ]
    if separator := detected.get("separator"):
        line = detected.get("header_line")
        parts.append(f"separated by {_SEPARATORS.get(separator, repr(separator))}")
        parts.append(f"with a header in line {line}" if line else "with no header")
    if records := detected.get("records"):
        parts.append(f"with its records under {records!r}")
    if sheets := detected.get("sheets"):
        parts.append(f"read from {sheets!r}")
    if other_sheets := detected.get("other_sheets"):
        parts.append(f"and not from {other_sheets!r}")
    layout = detected.get("layout", "header")
    if layout == "trips":
        parts.append("and each row is a trip")
    elif layout not in ("header", "as set"):
        parts.append(f"in the layout {layout}")
    return ", ".join(parts) + "."


def _columns(names: Mapping[str, str]) -> str:
    described = []
    for role, name in names.items():
        whose = "the end's" if role.startswith("end_") else "the"
        what = role.removeprefix("end_").partition(" ")[0]
        column = name if name.isdecimal() else repr(name)
        described.append(f"{column} for {whose} {_ROLES.get(what, what)}")
    return _listed(described)


def _times(detected: Detected) -> list[str]:
    sentences = []
    if spellings := detected.get("times"):
        written = _listed(map(_spelling, spellings.split(", ")))
        if "day_first" in detected:
            order = "day before the month" if detected["day_first"] else "month before the day"
            written += f", and with the {order}"
        sentences.append(f"Its times are written {written}.")
    if zone := detected.get("timezone"):
        where = re.sub("^local", "each place's own", zone)
        sentences.append(f"Those with no zone are in {where}.")
    if start := detected.get("start_date"):
        sentences.append(f"Its days are counted from {start}.")
    return sentences


def _spelling(name: str) -> str:
    is_setting = "%" in name or name.startswith("epoch")
    return f"as {name}" if is_setting else _SPELLINGS.get(name, f"with the {name}")


def _places(places: Detected) -> list[str]:
    sentences = []
    if "found_share" in places:  # The records of earlier releases lack it.
        sentences.append(
            f"{places['found_share']:.1%} of its check-ins found their place among the "
            f"{places['read'] - places['unusable']:,} in the file of places."
        )
    if "columns" in places:
        sentences.append(f"The columns of the places are {_columns(places['columns'])}.")
    if unused := places.get("unused_columns"):
        sentences.append(f"Not used there: {_listed(map(repr, unused))}.")
    return sentences


def _listed(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last
