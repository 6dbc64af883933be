"""A first guess at which column holds what: from the settings, the header, or layouts.toml.

A role is what a column holds, such as `user_id`. The roles are the fields of `settings.Columns`.
"""

import re
import tomllib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import pyarrow as pa

from pipelines.config.settings import Columns
from pipelines.errors import UserError
from pipelines.reading.blocks import NAMES, columns_named, plain, shared_prefix, spellings
from pipelines.reading.columns.guessing import Guesser, ShareKnown
from pipelines.reading.description import Question
from pipelines.reading.values.place_facts import CLOSED, OPEN, WEEKDAYS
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
_CATEGORY = re.compile(r"cat(s|name)?$|categor|kategor")
# Any further column that may say what kind of place it is, and those that plainly do.
_KIND = re.compile(
    r"(cats?|types?|kinds?|class|tags?|sector)(name)?$|[ck]ategor|amenity|naics|care$"
    r"|taxonomy|healthcare|unresolvedflags"
)
_KIND_OF_PLACE = re.compile(
    r"(sub|top|main|primary|secondary|alternate|parent|other|l\d)?categor|amenity|naics|healthcare"
    r"|(poi|venue|place|spot|business|location|store)"
)
# OpenStreetMap's keys for a kind of place. The first that a place has gives its category.
_OSM_KEYS = """
    amenity shop tourism leisure healthcare office craft historic aeroway public_transport railway
    social_facility club lgbtq gay building
""".split()  # noqa: SIM905
_PLACE_WORDS = ("poi", "venue", "place", "spot", "business", "location", "store")
# By role, the names in lower case, with only their letters and digits.
_NAMES = {
    "is_open": r"(is)?(open|active|enabled|installed|operating|operational)",
    "is_closed": r"(is)?(permanently|temporarily)?(closed|deleted|archived|inactive)(permanently)?"
    r"|date(closed|deleted)|(closed|closing|closure|deleted)(at|on|date|since)"
    r"|disused|abandoned",
    "former_use": r"(disused|abandoned|was)(amenity|shop|tourism|leisure|office)",
    "added_on": r"date(created|added|opened)|(created|added|opened|opening)(at|on|date)",
    "opening_hours": r"(station|business|store)?(opening|open|operating|working)?hours",
}
_SOME_DAYS = r"(?i)(mon|tue|wed|thu|fri|sat|sun|weekend|holiday).*(?<!\d)"
_STATUS = r"status$|^state$|closedbucket"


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


def find_text_columns(columns: dict[str, int], sample: Sample, wanted: Wanted) -> None:
    """Add the roles `name` and `description` to `columns`, if the header has them.

    In a file of places, a name such as `dockCat` or `main_category` also does for the category.
    Every further column of kinds becomes a `subcategory`, since any may show a sensitive place.

    Names are published. So in a file of check-ins, a column whose name does not say that it is the
    place's must show it by its values: it could hold users' names or remarks.
    """
    for role in ("name", "description"):
        free = ["" if at in columns.values() else name for at, name in enumerate(sample.names)]
        for at in sorted(columns_named(role, free), key=lambda at: len(free[at])):
            is_bare = not any(word in plain(free[at]) for word in _PLACE_WORDS)
            if wanted.is_places or not is_bare or _belongs_to_place(at, columns, sample):
                columns.setdefault(role, at)
    if wanted.is_places:
        columns |= _osm_tags(columns, sample)
    if wanted.is_places and "category" not in columns:
        named = [at for at, name in enumerate(sample.names) if _CATEGORY.search(plain(name))]
        named = [at for at in named if at not in columns.values()]
        named.sort(key=lambda at: sample.is_named(at, "alt|second|other|sub|ids?$"))
        if texts := [at for at in named if sample.holds(at, r"\D+")]:
            columns["category"] = texts[0]
    further = [
        at
        for at, name in enumerate(map(plain, sample.names))
        if at not in columns.values()
        and _KIND.search(name)
        and not re.search("ids?$|(geometry|^feature)type$", name)
        and set(sample.columns[at]) != {"Feature"}
        and (
            wanted.is_places or _KIND_OF_PLACE.match(name) or _belongs_to_place(at, columns, sample)
        )
    ]
    columns |= {f"subcategory {number}": at for number, at in enumerate(further, 1)}


def _osm_tags(columns: dict[str, int], sample: Sample) -> dict[str, int]:
    """Roles such as `subcategory shop`, if the columns are OpenStreetMap's tags."""
    keys = [name.rpartition(".")[2] for name in sample.names]
    telling = {"amenity", "tourism", "leisure", "properties.shop", "properties.building"}
    if not telling & {*keys, *sample.names}:
        return {}
    found = {f"subcategory {key}": keys.index(key) for key in _OSM_KEYS if key in keys}
    return {role: at for role, at in found.items() if at not in columns.values()}


def _belongs_to_place(at: int, columns: dict[str, int], sample: Sample) -> bool:
    """Whether the values change with the place, and not with the user."""

    def varying(role: str) -> int:
        values = defaultdict[str, set[str]](set)
        for key, value in zip(sample.columns[columns[role]], sample.columns[at], strict=True):
            values[key] |= {value} - {""}
        return sum(len(each) > 1 for each in values.values())

    is_in_file = max(columns["poi_id"], columns["user_id"]) < len(sample.columns)
    return is_in_file and varying("user_id") > 5 * varying("poi_id")


def find_state_columns(columns: dict[str, int], sample: Sample) -> None:
    """Add the roles of `_NAMES` that the user has not named. Several columns may mark a closure."""
    named = set(columns)
    for at, name in enumerate(sample.names):
        if at in columns.values():
            continue
        own = plain(re.sub(r"^((properties|tags)\.)+", "", name))
        role = next((role for role, names in _NAMES.items() if re.fullmatch(names, own)), None)
        words = set(map(plain, sample.columns[at]))
        if re.search(_STATUS, own) and any(re.search(f"{OPEN}|{CLOSED}", each) for each in words):
            role = "is_open"
        elif _is_about_hours(role, sample, at):
            continue
        elif (day := spellings(name)[-1].removeprefix("hours")) in WEEKDAYS:
            role = f"opening_hours {day}"
        if role in ("is_open", "is_closed", "former_use") and role not in named:
            columns[f"{role} {at}"] = at
        elif role:
            columns.setdefault(role, at)


def _is_about_hours(role: str | None, sample: Sample, at: int) -> bool:
    """Whether a column such as `open` or `closed_on` says when in the day or the week."""
    if role == "is_closed":
        return sample.is_clock(at) or sample.holds(at, _SOME_DAYS)
    return role == "is_open" and sample.holds(at, r".*\d[-:/].*")
