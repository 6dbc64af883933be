"""Recognising the columns of a trip's start and end by their names."""

import re
from dataclasses import dataclass
from typing import Literal

from pipelines.reading.column_names import plain
from pipelines.reading.values.sample import Sample

Side = Literal["start", "end"]
_SIDES: dict[Side, str] = {
    "start": r"start(ed|ing)?|begin|origin|orig|pick(ed)?up|pu|from|depart(ure|ed)?|checkout",
    # A `stop_id` is a place, and a `stop_time` an end.
    "end": r"end(ed|ing)?|finish(ed)?|destination|dest|drop(ped)?off|do|to|arriv(al|ed)|return(ed)?"
    r"|stop(ped)?(?= ?(time|date|at))",
}
_PLACE = r"station|stop|dock|kiosk|location|loc|place|poi|venue|site|hub|point|terminal|airport"
_AREA = r"zone|area|communityarea"
# How a word goes on if it was joined to a side's, as in `starttime`.
_JOINED = rf"{_PLACE}|{_AREA}|time|date|lat|lon|lng"
_ID = r"(id|code|number|num|no|key)"
# What may be left of a place's name without its side, the best first.
PLACE_NAMES = [
    rf"({_PLACE}){_ID}|id({_PLACE})",
    rf"({_AREA})?{_ID}",
    rf"({_PLACE})?",
    r"(?!.*(user|rider|driver|trip|ride|vehicle|bike|city|country|state|type)).+id",
    rf"({_PLACE})?name",
    _AREA,
]
_OTHER_NAMES = {
    "latitude": r".*lat(itude)?(deg|degrees|e[67])?",
    "longitude": r".*(lon|lng|long|longitude)(deg|degrees|e[67])?",
    "lat_lon": r".*lat(lon|lng|long)",
    "name": rf"({_PLACE})?name",
    "category": rf"({_PLACE})?(category|cat)",
}


@dataclass(frozen=True)
class SidedColumn:
    """A column about one end of a trip. `rest` is its plain name without the word for that end."""

    position: int
    side: Side
    rest: str


def sided_columns(names: list[str]) -> list[SidedColumn]:
    """The columns whose names say which end they are about.

    >>> [(c.side, c.rest) for c in sided_columns(["PULocationID", "stoptime", "stop_id", "gender"])]
    [('start', 'locationid'), ('end', 'time')]
    """
    found = []
    for position, name in enumerate(names):
        spaced = " ".join(re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", name)).lower()
        spaced = re.sub(r"\b(pick|picked|drop|dropped|check) (?=(up|off|out))", r"\1", spaced)
        marks = {
            side: mark
            for side, words in _SIDES.items()
            if (mark := re.search(rf"\b({words})(\b|(?={_JOINED}))", spaced))
        }
        if marks:
            side = min(marks, key=lambda each: marks[each].start())
            rest = spaced[: marks[side].start()] + spaced[marks[side].end() :]
            rest = re.sub(r"^(trip|ride|rental|journey)", "", plain(rest))
            found.append(SidedColumn(position, side, rest))
    return found


def place_column(sample: Sample, columns: list[SidedColumn], pattern: str) -> int | None:
    """The first of one end's columns that has such a name, and could hold places' ids."""
    for column in columns:
        at = column.position
        is_other = sample.is_time(at) or sample.is_clock(at) or sample.is_geometry(at)
        if re.fullmatch(pattern, column.rest) and not is_other:
            return at
    return None


def time_columns(sample: Sample, columns: list[SidedColumn]) -> dict[str, int]:
    """The roles that tell the time at one end. A `clock` may come without its `date`."""

    def preference(column: SidedColumn) -> tuple[bool, bool]:
        is_planned = re.search("sched|plan|request|estimat|expect|book", column.rest)
        return bool(is_planned), "utc" not in column.rest

    positions = [column.position for column in sorted(columns, key=preference)]
    times = [at for at in positions if sample.is_time(at)]
    whole = [at for at in times if not sample.is_midnight(at)]
    clocks = [at for at in positions if sample.is_clock(at)]
    halves = [at for at in positions if sample.is_am_pm(at)]
    roles = {"am_pm": halves[0]} if halves else {}
    if whole:
        return roles | {"timestamp": whole[0]}
    if clocks:
        return roles | {"clock": clocks[0]} | ({"date": times[0]} if times else {})
    return {"timestamp": times[0]} if times else {}


def describing_columns(sample: Sample, columns: list[SidedColumn]) -> dict[str, int]:
    """The roles that describe the place at one end: its location, name and category."""
    roles: dict[str, int] = {}
    for column in columns:
        if sample.is_geometry(column.position):
            roles.setdefault("lon_lat", column.position)
            continue
        fitting = [role for role, name in _OTHER_NAMES.items() if re.fullmatch(name, column.rest)]
        if fitting:
            roles.setdefault(fitting[-1], column.position)
    unwanted = ["latitude", "longitude"]
    if all(role in roles for role in unwanted):
        unwanted = ["lat_lon", "lon_lat"]
    return {role: at for role, at in roles.items() if role not in unwanted}
