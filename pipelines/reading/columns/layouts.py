"""A first guess at which column holds what: from the settings, the header, or layouts.toml.

A role is what a column holds, such as `user_id`. The roles are the fields of `settings.Columns`.
"""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import pyarrow as pa

from pipelines.config.settings import Columns
from pipelines.errors import UserError
from pipelines.reading.column_names import NAMES, columns_named, plain, shared_prefix, spellings
from pipelines.reading.columns.guessing import Guesser, ShareKnown
from pipelines.reading.questions import Question
from pipelines.reading.values.sample import Sample
from pipelines.reading.values.times import looks_like_time
from pipelines.store.ledger import Guesses

KNOWN = tomllib.loads((resources.files("pipelines.reading.columns") / "layouts.toml").read_text())
TIME_ROLES = {"timestamp", "date", "day", "clock"}
LOCATION_ROLES = {"latitude", "longitude", "lat_lon", "lon_lat"}
_USUAL_NAMES = {
    name for role in set(NAMES) - {"name", "description"} for group in NAMES[role] for name in group
}
_USUAL_NAMES |= {name for layout in KNOWN["headed"] for name in layout["has"]}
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

    given: Columns  # the columns that the user has named
    setting: str  # where they are named, for messages
    is_places: bool = False
    fewest_columns: int = 3
    share_known: ShareKnown | None = None  # if there is a file of places, for guessing

    def question(
        self,
        role: str,
        doubt: str,
        sample: Sample,
        offered: Sequence[int],
        guess: int | None = None,
    ) -> Question:
        """The error that asks the user to choose among some columns, and guesses one of them."""
        if guess is None and role in TIME_ROLES:
            times = Guesser(sample, offered).time()
            guess = times.get("timestamp", times.get("date" if role == "date" else "clock"))
        return Question(
            f"{doubt} The {role} could be: {sample.offer(offered)}. "
            f"Choose with --set {self.setting}.{role}=NAME.",
            self.settings_for(
                sample, {role: max(offered, key=sample.distinct) if guess is None else guess}
            ),
        )

    def settings_for(self, sample: Sample, columns: Mapping[str, int | None]) -> Guesses:
        """The settings that name these columns, of those roles that have one."""
        found = {role: at for role, at in columns.items() if at is not None}
        order = [role for role, _ in self.given if role in found]
        return {f"{self.setting}.{role}": sample.label(found[role]) for role in order}


@dataclass(frozen=True)
class Layout:
    """The position of each role's column, and the zone of times that carry none, if known."""

    name: str
    columns: dict[str, int]
    timezone: str | None = None


def header_score(row: Sequence[str], wanted: Wanted) -> int:
    """How many of a row's fields are usual names of columns, or names that the user gave."""
    known = _USUAL_NAMES | {plain(name) for _, name in wanted.given if name and not name.isdigit()}
    prefix = shared_prefix(row)
    found = (next((s for s in spellings(name[:200], prefix) if s in known), "") for name in row)
    return len(set(found) - {""})


def from_header(sample: Sample, wanted: Wanted) -> Layout:
    """Choose columns by their names. The layout may lack roles, and may have several for the time.

    Raises:
        UserError: If two columns have equally good names for a role.
    """
    names = [plain(name) for name in sample.names]
    known: dict[str, Any] = next((k for k in KNOWN["headed"] if set(k["has"]) <= set(names)), {})
    columns = {role: names.index(name) for role, name in known.get("columns", {}).items()}
    given = named_columns(sample, wanted)
    guessed = ["poi_id", "category"] + ([] if wanted.is_places else ["user_id"])
    if not {"lat_lon", "lon_lat"} & {*given, *columns}:
        guessed += ["latitude", "longitude"]
    if not wanted.is_places and "timestamp" not in given:
        guessed += ["date", "day", "clock"] + ([] if TIME_ROLES & set(given) else ["timestamp"])
    columns |= given
    free = ["" if at in columns.values() else name for at, name in enumerate(sample.names)]
    for role in [*guessed, "lat_lon", "lon_lat"]:
        if role in columns or (role in ("lat_lon", "lon_lat") and LOCATION_ROLES & set(columns)):
            continue
        is_own_id = wanted.is_places and role == "poi_id"
        found = usual_place_ids(free) if is_own_id else columns_named(role, free)
        found = [at for at in found if at not in columns.values()]
        # A table that was joined to another often has the key twice.
        if len({tuple(sample.columns[at]) for at in found}) > 1 and role != "category":
            times = [at for at in range(len(names)) if role in TIME_ROLES and sample.is_time(at)]
            doubt = "Several columns have a fitting name."
            raise wanted.question(role, doubt, sample, sorted({*found, *times}))
        if found:
            columns[role] = found[0]
    return Layout(known.get("name", "header"), columns, known.get("timezone"))


def usual_place_ids(header: Sequence[str]) -> list[int]:
    """The columns of a file of places that are named like its id. There, `id` is the place's."""
    usual = columns_named("poi_id", header)
    ids = [at for at, name in enumerate(header) if spellings(name)[-1] == "id"]
    if not ids or any("id" in plain(header[at]) for at in usual):
        return usual
    return [min(ids, key=lambda at: len(header[at]))]


def from_content(sample: Sample, wanted: Wanted, below_header: bool = False) -> Layout:
    """Choose the one known layout that the values fit, or else only the columns that were given."""
    given = named_columns(sample, wanted)
    fitting = [
        Layout(k["name"], {r: at for at, r in enumerate(k["columns"]) if r}, k.get("timezone"))
        for k in KNOWN["positional"]
        if len(k["columns"]) == len(sample.names)
        and ("user_id" in k["columns"]) != wanted.is_places
        and (k.get("any_header") or not below_header)
        and all(_holds(role, sample.columns[at][:300]) for at, role in enumerate(k["columns"]))
    ]
    if len(fitting) != 1:
        return Layout("as set", given)
    kept = {role: at for role, at in fitting[0].columns.items() if at not in given.values()}
    return Layout(fitting[0].name, kept | given, fitting[0].timezone)


def named_columns(sample: Sample, wanted: Wanted) -> dict[str, int]:
    """The positions of the columns that the user has named."""
    columns = {}
    header = sample.names
    for role, name in wanted.given:
        if name is None:
            continue
        found = sample.positions(name)
        if len(found) != 1:
            raise UserError(
                f"{wanted.setting}.{role} is {name!r}, but {len(found)} columns have that name. "
                f"Give one of these, or its number from 1: {sample.offer(range(len(header)))}."
            )
        columns[role] = found[0]
    return columns


def _holds(role: str, values: Sequence[str]) -> bool:
    """Whether enough of the values are of the kind that the role needs."""
    if not values:
        return False
    if role == "timestamp":
        return bool(looks_like_time(pa.array(values)).mean() > 0.3)
    if role in ("user_id", "poi_id"):  # A decimal fraction is a coordinate or a score, not an id.
        return sum(bool(re.fullmatch(r"-?\d+[.,]\d*[1-9]", v)) for v in values) < len(values) / 2
    shape = _SHAPES.get(role, "(?s).*")
    return sum(bool(re.fullmatch(shape, value)) for value in values) > 0.3 * len(values)
