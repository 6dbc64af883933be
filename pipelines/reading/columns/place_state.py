"""Finding the columns of a file of places that say whether and when each is open."""

import re

from pipelines.reading.column_names import plain, spellings
from pipelines.reading.values.closures import CLOSED, OPEN
from pipelines.reading.values.opening_hours import WEEKDAYS
from pipelines.reading.values.sample import Sample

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
