"""Choosing the columns of a dump whose rows may be trips. A trip is a check-in at each end.

| The file, or the settings | Is read as |
|---|---|
| A place and a time for each end | two check-ins a row |
| A place for each end, and one time | the end that has the time, with a warning |
| A place, time or location is named, and no `end_*` | one check-in a row, at the named end |
"""

from dataclasses import dataclass, replace

from pipelines.config.settings import IngestSettings
from pipelines.reading.blocks import Table
from pipelines.reading.column_names import columns_named
from pipelines.reading.columns.choosing import ChosenColumns, choose_columns, sample_of
from pipelines.reading.columns.guessing import Guesser, ShareKnown
from pipelines.reading.columns.layouts import (
    LOCATION_ROLES,
    TIME_ROLES,
    Layout,
    Wanted,
    named_columns,
)
from pipelines.reading.columns.time_doubts import settle_zone
from pipelines.reading.columns.trip_names import (
    PLACE_NAMES,
    Side,
    SidedColumn,
    describing_columns,
    place_column,
    sided_columns,
    time_columns,
)
from pipelines.reading.questions import Question
from pipelines.reading.values.place_facts import TEXT_ROLES
from pipelines.reading.values.sample import Sample

Roles = dict[str, int]  # the position of each role's column
_PLACE_ROLES = LOCATION_ROLES | set(TEXT_ROLES)
_END_ROLES = {"poi_id"} | TIME_ROLES | LOCATION_ROLES  # Naming one of these names an end.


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
