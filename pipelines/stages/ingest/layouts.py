"""Which column holds what: from the settings, the header, or the known layouts of layouts.toml."""

import re
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import pyarrow as pa

from pipelines.config.settings import Columns
from pipelines.errors import UserError
from pipelines.io.column_names import NAMES, columns_named, plain
from pipelines.stages.ingest.times import looks_like_time

KNOWN = tomllib.loads((resources.files("pipelines.stages.ingest") / "layouts.toml").read_text())
TIME_ROLES = {"timestamp", "date", "day", "clock"}
LOCATION_ROLES = {"latitude", "longitude", "lat_lon", "lon_lat"}
_NUMBER = r"([-+−]?\d{1,4}([.,]\d*)?([eE][-+]?\d+)?)?"
_SHAPES = {
    "latitude": _NUMBER,
    "longitude": _NUMBER,
    "lat_lon": r"[{\[(]?-?\d+\.\d+, ?-?\d+\.\d+.*",
    "clock": r"\d\d?:\d\d(:\d\d)?",
    "day": r"\d{1,5}",
}


@dataclass(frozen=True)
class Wanted:
    """What a file is read for: check-ins, or places."""

    given: Columns
    setting: str
    is_places: bool = False


@dataclass(frozen=True)
class Layout:
    """The position of each role's column."""

    name: str
    columns: dict[str, int]
    timezone: str | None = None


def header_score(row: Sequence[str], wanted: Wanted) -> int:
    """How many of the row's fields are names of columns that we know, or were told of."""
    names = {name for groups in NAMES.values() for group in groups for name in group}
    names |= {name for layout in KNOWN["headed"] for name in layout["has"]}
    names |= {plain(name) for _, name in wanted.given if name and not name.isdigit()}
    return len(names & {plain(field) for field in row})


def from_header(header: Sequence[str], wanted: Wanted) -> Layout:
    names = [plain(name) for name in header]
    known: dict[str, Any] = next((k for k in KNOWN["headed"] if set(k["has"]) <= set(names)), {})
    columns = {role: names.index(name) for role, name in known.get("columns", {}).items()}
    given = _given(header, wanted)
    guessed = ["poi_id", "category"] + ([] if wanted.is_places else ["user_id"])
    if not {"lat_lon", "lon_lat"} & {*given, *columns}:
        guessed += ["latitude", "longitude"]
    if not wanted.is_places and "timestamp" not in given:
        guessed += ["date", "day", "clock"] + ([] if TIME_ROLES & set(given) else ["timestamp"])
    columns |= given
    free = ["" if at in columns.values() else name for at, name in enumerate(names)]
    if wanted.is_places and not columns_named("poi_id", free):
        free = ["poiid" if name == "id" else name for name in free]
    for role in [*guessed, "lat_lon", "lon_lat"]:
        found = [] if role in columns else columns_named(role, free)
        if role in ("lat_lon", "lon_lat") and LOCATION_ROLES & set(columns):
            continue
        if len(found) > 1 and role != "category":
            raise _ambiguous(role, [header[at] for at in found], wanted)
        if found:
            columns[role] = found[0]
    _settle_time(columns, header, wanted)

    time = "".join(names[at] for role, at in columns.items() if role in TIME_ROLES)
    zone = "UTC" if re.search("utc|gmt", time) else "local" if "local" in time else None
    layout = Layout(known.get("name", "header"), columns, zone or known.get("timezone"))
    return _complete(layout, wanted, f"Its columns are: {', '.join(header)[:400]}.")


def from_content(
    rows: Sequence[Sequence[str]], wanted: Wanted, below_header: bool = False
) -> Layout:
    """The layout of rows of one width that have no header, or one with names we do not know."""
    width = len(rows[0])
    given = _given([""] * width, wanted)
    fitting = [
        Layout(k["name"], {r: at for at, r in enumerate(k["columns"]) if r}, k.get("timezone"))
        for k in KNOWN["positional"]
        if len(k["columns"]) == width
        and ("user_id" in k["columns"]) != wanted.is_places
        and (k.get("any_header") or not below_header)
        and all(_holds(role, [row[at] for row in rows]) for at, role in enumerate(k["columns"]))
    ]
    if len(fitting) == 1:
        kept = {r: at for r, at in fitting[0].columns.items() if at not in given.values()}
        layout = Layout(fitting[0].name, kept | given, fitting[0].timezone)
    else:
        layout = Layout("as set", given)
    how = "more than one known layout" if len(fitting) > 1 else "no known layout"
    first = " | ".join(rows[0])[:300]
    return _complete(
        layout, wanted, f"It has no header that we know and fits {how}; a row is {first!r}."
    )


def _given(header: Sequence[str], wanted: Wanted) -> dict[str, int]:
    columns = {}
    for role, name in wanted.given:
        if name is None:
            continue
        found = [at for at, other in enumerate(header) if other.strip() == name]
        found = found or [
            at for at, other in enumerate(header) if other and plain(other) == plain(name)
        ]
        if not found and name.isdecimal() and 0 < int(name) <= len(header):
            found = [int(name) - 1]
        if len(found) != 1:
            there = (
                ", ".join(header)[:400] if any(header) else f"1 to {len(header)}, with no header"
            )
            raise UserError(
                f"{wanted.setting}.{role} is {name!r}, but {len(found)} columns have that name. "
                f"Give one of these, or its number: {there}."
            )
        columns[role] = found[0]
    return columns


def _settle_time(columns: dict[str, int], header: Sequence[str], wanted: Wanted) -> None:
    """Leave one way to tell the time: a timestamp, or a clock with its date or day number."""
    whole = columns.get("timestamp")
    if whole is not None:
        is_sure = wanted.given.timestamp or re.search("utc|gmt|^timestamp$", plain(header[whole]))
        if "clock" in columns and not is_sure:
            rivals = sorted(columns[role] for role in TIME_ROLES & set(columns))
            raise _ambiguous("timestamp", [header[at] for at in rivals], wanted)
        for role in ("date", "day", "clock"):
            columns.pop(role, None)
    elif "date" in columns and not wanted.given.day:
        columns.pop("day", None)
        if "clock" not in columns:
            columns["timestamp"] = columns.pop("date")
    elif "day" in columns:
        columns.pop("date", None)
    elif "clock" in columns:
        columns["timestamp"] = columns.pop("clock")


def _ambiguous(role: str, names: Sequence[str], wanted: Wanted) -> UserError:
    return UserError(
        f"More than one column could be the {role}: {', '.join(names)}. "
        f"Choose with --set {wanted.setting}.{role}=NAME."
    )


def _holds(role: str, values: Sequence[str]) -> bool:
    """Whether most of the values are of the kind that the role needs."""
    if role == "timestamp":
        return bool(looks_like_time(pa.array([value.strip() for value in values])).mean() > 0.3)
    if role in ("user_id", "poi_id"):  # a decimal fraction is a coordinate or a score, not an id
        return (
            sum(bool(re.fullmatch(r"-?\d+[.,]\d*[1-9]", v.strip())) for v in values)
            < len(values) / 2
        )
    return sum(
        bool(re.fullmatch(_SHAPES.get(role, "(?s).*"), v.strip())) for v in values
    ) > 0.3 * len(values)


def _complete(layout: Layout, wanted: Wanted, what_is_there: str) -> Layout:
    roles = set(layout.columns)
    needed = {"poi_id"} if wanted.is_places else {"user_id", "poi_id"}
    if not wanted.is_places and not roles & {"date", "day"}:
        needed.add("timestamp")
    if not roles & {"lat_lon", "lon_lat"} and (wanted.is_places or roles & LOCATION_ROLES):
        needed |= {"latitude", "longitude"}
    if missing := sorted(needed - roles):
        raise UserError(
            f"No column was found for {', '.join(missing)}. {what_is_there} "
            f"Name each, or give its number from 1, as in --set {wanted.setting}.{missing[0]}=NAME."
        )
    return layout
