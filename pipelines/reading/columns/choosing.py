"""The one place where a file's columns are chosen, whatever its format.

Names give a first guess. What the columns hold then completes it, and the `doubts` modules check
it. A column that the user has named is never doubted.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import pyarrow as pa

from pipelines.config.settings import IngestSettings
from pipelines.reading.blocks import Block, NoRows, Table, columns_named, plain
from pipelines.reading.columns.doubts import check_ids, check_time, settle_time, settle_zone
from pipelines.reading.columns.guessing import guess_missing
from pipelines.reading.columns.layouts import (
    LOCATION_ROLES,
    TIME_ROLES,
    Layout,
    Wanted,
    find_state_columns,
    find_text_columns,
    from_content,
    from_header,
)
from pipelines.reading.description import Question
from pipelines.reading.values.sample import Sample


@dataclass(frozen=True)
class ChosenColumns:
    """A table with its layout. Positions beyond its own stand for `key=value` folders."""

    table: Table
    layout: Layout
    sample: Sample
    partitions: dict[str, str]
    warnings: list[str] = field(default_factory=list)

    @property
    def names(self) -> dict[str, str]:
        """The name of each role's column."""
        return {role: self.sample.names[at] for role, at in self.layout.columns.items()}

    @property
    def unused(self) -> list[int]:
        """The positions of the file's columns that have no role."""
        return [at for at in range(len(self.table.names)) if at not in self.layout.columns.values()]

    def blocks(self, further: dict[str, int] | None = None) -> Iterator[Block]:
        """Read the whole file from the start, with any further columns by their roles."""
        columns = self.layout.columns | (further or {})
        own = {r: at for r, at in columns.items() if at < len(self.table.names)}
        constant = {
            r: self.partitions[self.sample.names[at]] for r, at in columns.items() if r not in own
        }
        for block in self.table.blocks(own):
            if len(block.lines):
                more = {role: pa.repeat(text, len(block.lines)) for role, text in constant.items()}
                yield replace(block, fields=block.fields | more)


def choose_columns(
    table: Table,
    wanted: Wanted,
    settings: IngestSettings,
    partitions: dict[str, str] | None = None,
    own: Sample | None = None,
) -> ChosenColumns:
    """Decide which column holds what.

    Args:
        table: The opened file.
        wanted: Whether it holds check-ins or places, and the columns that the user has named.
        settings: The other settings of reading.
        partitions: The `key=value` folders above the file. They supply columns that it lacks.
        own: The table's sample, if it has been taken already.

    Raises:
        UserError: If a column is missing or in doubt. It offers the columns that there are.
    """
    own = sample_of(table) if own is None else own
    partitions = {k: v for k, v in (partitions or {}).items() if k not in table.names}
    given = {plain(name) for _, name in wanted.given if name}
    whole = own.with_constants(partitions)
    sample = whole if given & set(map(plain, partitions)) else own

    layout = (from_header if table.has_header else from_content)(sample, wanted)
    if table.has_header and _missing(layout.columns, wanted):
        by_content = from_content(sample, wanted, below_header=True)
        layout = layout if _missing(by_content.columns, wanted) else by_content
    columns = dict(layout.columns)
    _find_geometry(columns, own, wanted)
    _fill_from_partitions(columns, whole, len(own.names), wanted)
    if not wanted.is_places:
        settle_time(columns, whole, wanted)
    if missing := _missing(columns, wanted):
        known = "" if table.has_header else "It has no header, and fits no single known layout. "
        guesses = guess_missing(whole, columns, missing, wanted.share_known)
        trips = " Its rows look like trips, which have two ends." if "end_poi_id" in guesses else ""
        raise Question(
            f"No column was found for {', '.join(missing)}. {known}Its columns are: "
            f"{whole.offer(range(len(whole.names)))}. Name each, or give its number from 1, as in "
            f"--set {wanted.setting}.{missing[0]}=NAME.{trips}",
            wanted.settings_for(whole, guesses),
        )
    if table.has_header and wanted.is_places:
        find_state_columns(columns, own)
    if table.has_header:
        find_text_columns(columns, own, wanted)
    zone = None
    warnings = []
    if not wanted.is_places:
        if max(columns.get(role, 0) for role in TIME_ROLES) < len(own.names):
            warnings += check_time(columns, own, wanted, settings)
        zone = settle_zone(columns, whole, layout.timezone, settings, warnings)
        warnings += check_ids(columns, whole, len(own.names), wanted, table.has_header)
    return ChosenColumns(table, Layout(layout.name, columns, zone), whole, partitions, warnings)


def sample_of(table: Table) -> Sample:
    """The table's first rows. Raise `NoRows` if it has none at all."""
    values = table.sample()
    if not values[0] and not any(len(block.lines) for block in table.blocks({"poi_id": 0})):
        raise NoRows("It has a header and no rows")
    return Sample.of(table.names, values)


def partition_role(key: str) -> str | None:
    """The role that a `key=value` folder can fill by its name alone."""
    roles = ("user_id", "poi_id", "date", "category")
    return "date" if key == "dt" else next((r for r in roles if columns_named(r, [key])), None)


def _find_geometry(columns: dict[str, int], sample: Sample, wanted: Wanted) -> None:
    """A geometry is known by its values, and has the longitude first whatever its name says."""
    if "lat_lon" in columns and not wanted.given.lat_lon and sample.is_geometry(columns["lat_lon"]):
        columns["lon_lat"] = columns.pop("lat_lon")
    if LOCATION_ROLES & set(columns):
        return
    found = [at for at in range(len(sample.names)) if sample.is_geometry(at)]
    if len(found) > 1:
        raise wanted.question("lon_lat", "Several columns hold points.", sample, found)
    if found:
        columns["lon_lat"] = found[0]


def _fill_from_partitions(
    columns: dict[str, int], sample: Sample, first: int, wanted: Wanted
) -> None:
    time = columns.get("timestamp", columns.get("clock"))
    has_date = {"date", "day"} & set(columns) or (time is not None and not sample.is_clock(time))
    for at in range(first, len(sample.names)):
        role = partition_role(sample.names[at])
        is_date = role == "date" and time is not None and re.search(r"\d", sample.columns[at][0])
        if role and role not in columns and (role != "date" or (is_date and not has_date)):
            columns[role] = at


def _missing(columns: dict[str, int], wanted: Wanted) -> list[str]:
    roles = set(columns)
    needed = {"poi_id"} if wanted.is_places else {"user_id", "poi_id"}
    if not wanted.is_places and not roles & TIME_ROLES:
        needed.add("timestamp")
    if not roles & {"lat_lon", "lon_lat"} and roles & LOCATION_ROLES:
        needed |= {"latitude", "longitude"}
    return sorted(needed - roles)
