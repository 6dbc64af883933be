"""Finding the columns that describe a place, and that say whether and when it is open."""

import re
from collections import defaultdict

from pipelines.reading.column_names import columns_named, plain, spellings
from pipelines.reading.columns.layouts import Wanted
from pipelines.reading.values.place_facts import CLOSED, OPEN, WEEKDAYS
from pipelines.reading.values.sample import Sample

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
