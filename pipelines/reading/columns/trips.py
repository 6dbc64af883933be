"""Choosing the columns of a dump whose rows may be trips. A trip is a check-in at each end.

| The file, or the settings | Is read as |
|---|---|
| A place and a time for each end | two check-ins a row |
| A place for each end, and one time | the end that has the time, with a warning |
| A place, time or location is named, and no `end_*` | one check-in a row, at the named end |
"""

import re
from dataclasses import dataclass, replace
from typing import Literal

from pipelines.config.settings import IngestSettings
from pipelines.reading.blocks import Table, columns_named, plain
from pipelines.reading.columns.choosing import ChosenColumns, choose_columns, sample_of
from pipelines.reading.columns.doubts import settle_zone
from pipelines.reading.columns.guessing import Guesser, ShareKnown
from pipelines.reading.columns.layouts import (
    LOCATION_ROLES,
    TIME_ROLES,
    Layout,
    Wanted,
    named_columns,
)
from pipelines.reading.description import Question
from pipelines.reading.values.place_facts import TEXT_ROLES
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
Roles = dict[str, int]  # the position of each role's column
_PLACE_ROLES = LOCATION_ROLES | set(TEXT_ROLES)
_END_ROLES = {"poi_id"} | TIME_ROLES | LOCATION_ROLES  # Naming one of these names an end.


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


def choose_ends(
    table: Table,
    settings: IngestSettings,
    partitions: dict[str, str] | None = None,
    share_known: ShareKnown | None = None,
) -> list[ChosenColumns]:
    """The columns of each check-in that a row holds: one, or a trip's start and end.

    Raises:
        UserError: As `choose_columns` does, or if an end lacks its place or its time.
    """
    wanted = Wanted(settings.columns, "ingest.columns", share_known=share_known)
    sample = sample_of(table)
    named = named_columns(sample.with_constants(partitions or {}), wanted)
    start = {role: at for role, at in named.items() if not role.startswith("end_")}
    end = {role.removeprefix("end_"): at for role, at in named.items() if role not in start}
    file = _File(table, sample, wanted, settings, partitions, sided_columns(table.names))
    if _END_ROLES & set(start) and not end:
        return [file.named_end(start)]

    is_named_trip = bool(end)
    start, end = file.completed(start, end)
    has_end_time = bool(TIME_ROLES & set(end))
    has_usual_place = bool(columns_named("poi_id", file.unsided_names))
    if is_named_trip:
        return file.trip(start, end)
    if "poi_id" not in end or (has_usual_place and not has_end_time):
        return [choose_columns(table, wanted, settings, partitions, sample)]
    has_start_time = bool(TIME_ROLES & set(start)) or file.has_unsided_time
    if has_end_time and not (has_start_time and ("poi_id" in start or has_usual_place)):
        return [file.only("end", end)]
    return file.trip(start, end) if has_end_time else [file.only("start", start)]


@dataclass(frozen=True)
class _File:
    table: Table
    sample: Sample
    wanted: Wanted
    settings: IngestSettings
    partitions: dict[str, str] | None
    sided: list[SidedColumn]

    @property
    def unsided_names(self) -> list[str]:
        sided = {column.position for column in self.sided}
        return ["" if at in sided else name for at, name in enumerate(self.sample.names)]

    @property
    def has_unsided_time(self) -> bool:
        return any(name and self.sample.is_time(at) for at, name in enumerate(self.unsided_names))

    def completed(self, start: Roles, end: Roles) -> tuple[Roles, Roles]:
        """The named roles of each end, with those that the header's names add."""
        taken = {*start.values(), *end.values()}
        starts, ends = (
            [column for column in self._at(side) if column.position not in taken]
            for side in ("start", "end")
        )
        places = [
            (place_column(self.sample, starts, name), place_column(self.sample, ends, name))
            for name in PLACE_NAMES
        ]
        # Both ends must be alike: a station's id at one and its name at the other would not meet.
        alike = [pair for pair in places if None not in pair]
        only_end = [(None, at) for _, at in places if at is not None]
        start_place, end_place = next(iter(alike + only_end + [places[0]]))
        return self._with(start, starts, start_place), self._with(end, ends, end_place)

    def named_end(self, named: Roles) -> ChosenColumns:
        """Read the end that the user has named, and guess no column of the other."""
        sides = {column.position: column.side for column in self.sided}
        named_sides = {sides[at] for r, at in named.items() if r in _END_ROLES and at in sides}
        _, end = self.completed({}, {})
        if "poi_id" not in end or not named_sides:
            return self._choose({}, ignored=set())
        others = {at for at, side in sides.items() if side not in named_sides}
        chosen = self._choose({}, ignored=others - set(named.values()))
        if len(named_sides) > 1:
            chosen.warnings.append(
                "ingest.columns names columns of both ends of a trip as those of one check-in. "
                "Name the start's there, and the end's as ingest.columns.end_*."
            )
        return chosen

    def only(self, side: Side, roles: Roles) -> ChosenColumns:
        """Read the one end that has both a place and a time."""
        other = "end" if side == "start" else "start"
        chosen = self._choose(roles, ignored={column.position for column in self._at(other)})
        chosen.warnings.append(
            f"only the {side} of each trip was read, because no place and time were found for its "
            f"{other}. If it has both, name them with ingest.columns.* and ingest.columns.end_*."
        )
        return chosen

    def trip(self, start: Roles, end: Roles) -> list[ChosenColumns]:
        """Read both ends. The end shares the start's user and zone, and its date if it has none."""
        self._check_end(start, end)
        unused = {column.position for column in self._at("end")} - set(start.values())
        first = self._choose(start, ignored=unused | set(end.values()))
        of_start = first.layout.columns
        sample = self.sample.with_constants(first.partitions)
        end = end | {role: of_start[role] for role in ("user_id", "zone") if role in of_start}
        if "timestamp" in end and sample.is_clock(end["timestamp"]):
            end["clock"] = end.pop("timestamp")
        if "clock" in end and "date" not in end:
            end |= self._start_date(of_start)
        zone = settle_zone(end, sample, None, self.settings, [])
        second = replace(first, layout=Layout("trips", end, zone), sample=sample, warnings=[])
        return [replace(first, layout=replace(first.layout, name="trips"), sample=sample), second]

    def _at(self, side: str) -> list[SidedColumn]:
        return [column for column in self.sided if column.side == side]

    def _with(self, named: Roles, columns: list[SidedColumn], place: int | None) -> Roles:
        found = describing_columns(self.sample, columns)
        if LOCATION_ROLES & set(named):
            found = {role: at for role, at in found.items() if role not in LOCATION_ROLES}
        if not TIME_ROLES & set(named):
            found |= time_columns(self.sample, columns)
        if place is not None:
            found["poi_id"] = place
        return found | named

    def _choose(self, roles: Roles, ignored: set[int]) -> ChosenColumns:
        """The usual choice, with these roles settled and without the ignored columns."""
        given = self.wanted.given
        labels = {
            role: self.sample.label(at) for role, at in roles.items() if not getattr(given, role)
        }
        no_ends = {role: None for role, _ in given if role.startswith("end_")}
        wanted = replace(self.wanted, given=given.model_copy(update=labels | no_ends))
        sample = self.sample.without(ignored - set(roles.values()))
        chosen = choose_columns(self.table, wanted, self.settings, self.partitions, sample)
        if "poi_id" in labels:  # A bare `latitude` or `category` could then be about either end.
            for role in _PLACE_ROLES - set(roles):
                if not getattr(given, role):
                    chosen.layout.columns.pop(role, None)
        return chosen

    def _start_date(self, of_start: Roles) -> Roles:
        if "clock" not in of_start:
            raise Question(
                "The end of its trips has a time of day and no date. Name the date's column with "
                "--set ingest.columns.end_date=NAME."
            )
        dates = {role: of_start[role] for role in ("date", "day") if role in of_start}
        return dates | {"start_clock": of_start["clock"]}

    def _check_end(self, start: Roles, end: Roles) -> None:
        taken = {*start.values(), *end.values()}
        free = [at for at in range(len(self.sample.names)) if at not in taken]
        guesser = Guesser(self.sample, free, self.wanted.share_known)
        missing = []
        guesses = {}
        if "poi_id" not in end:
            missing.append("end_poi_id")
            guesses["end_poi_id"] = guesser.place()
        if not TIME_ROLES & set(end):
            missing.append("end_timestamp")
            is_start_timed = TIME_ROLES & set(start)
            found = guesser.time() if is_start_timed else guesser.end_time()
            guesses |= {f"end_{role.removeprefix('end_')}": at for role, at in found.items()}
        if len({"latitude", "longitude"} & set(end)) == 1:
            missing.append("end_longitude" if "latitude" in end else "end_latitude")
        if missing:
            raise Question(
                f"No column was found for {', '.join(missing)}. The end of a trip needs a place "
                f"and a time of its own. Its other columns are: {self.sample.offer(free)}. Name "
                f"each, as in --set ingest.columns.{missing[0]}=NAME.",
                self.wanted.settings_for(self.sample, guesses),
            )
