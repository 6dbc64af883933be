"""What stays the same from release to release: the format's version, stored times, and digests.

Digests name checkpoints and the study's trials, and tag models in MLflow. If one changed, finished
work would be done again, and a model that was rolled back could be promoted again. So a digest
is made only of plain values and of the literal labels in this file, never of a Python name.
"""

import hashlib
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from pydantic import BaseModel

from pipelines.errors import UserError
from pipelines.io.locations import Location

FORMAT = 1
DIGITS = 20  # of a digest
# By section: its label, and the settings that are always hashed, in the order of format 1.
_SECTIONS = {
    "model": ("ModelSettings", "name units embedding dropout negatives closed_gates leak"),
    "train": (
        "TrainSettings",
        "epochs patience batch window learning_rate validation_cases test_cases full_every_days "
        "processes seed device",
    ),
    "prepare": (
        "PrepareSettings",
        "min_user_checkins min_poi_checkins count_visitors timezone opted_out",
    ),
}

# These are now unset by default. Unset, they are hashed as the default that format 1 had.
# That value means something else now, so it is hashed in a list.
_FORMER_DEFAULTS = {"patience": 2, "full_every_days": 0}
_WITHOUT_EFFECT = ("on_spark",)  # on the weights


def check_format(stored: dict[str, Any], location: Location) -> dict[str, Any]:
    """Return the JSON read from `location`, or raise a UserError if it has another format."""
    if stored.get("format") != FORMAT:
        raise UserError(
            f"{location} has format {stored.get('format')}; this release reads format {FORMAT}. "
            "Upgrade nextpoi."
        )
    return stored


def iso(time: datetime) -> str:
    """A time as ISO 8601 text in UTC, ending in `Z`."""
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def now() -> str:
    """The current time as ISO 8601 text of a fixed width, so that it sorts correctly."""
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def with_driver(uri: str) -> str:
    """Name the PostgreSQL driver that nextpoi installs, since SQLAlchemy 2.1 expects another.

    >>> with_driver("postgresql://db/lake"), with_driver("sqlite:///lake.db")
    ('postgresql+psycopg2://db/lake', 'sqlite:///lake.db')
    """
    return re.sub(r"^postgres(ql)?://", "postgresql+psycopg2://", uri)


@dataclass(frozen=True)
class Record:
    """Named values under a label, to be hashed. Both are stored data: never change them."""

    label: str
    values: dict[str, Any]


def settings_record(section: str, settings: BaseModel) -> Record:
    """The values of the section `model`, `train` or `prepare`, ready for `digest`.

    A setting that was added after format 1 counts only where it differs from its default, so
    adding one changes no stored digest.
    """
    label, names = _SECTIONS[section]
    values = {name: getattr(settings, name) for name in names.split()}
    for name, was in _FORMER_DEFAULTS.items():
        if name in values and values[name] in (None, was):
            values[name] = was if values[name] is None else [was]
    added = settings.model_dump(exclude={*values, *_WITHOUT_EFFECT}, exclude_defaults=True)
    return Record(label, values | dict(sorted(added.items())))


def digest(*parts: object) -> str:
    """Twenty hexadecimal digits that stand for these values.

    >>> digest("a", 1, Record("Task", {"night": None}))
    '78065b20ef0a3d79cdb4'

    Raises:
        TypeError: If a value is not plain data or a `Record`.
    """
    return hashlib.sha256(spell(parts).encode()).hexdigest()[:DIGITS]


def spell(value: object) -> str:
    """The text that is hashed for a value. It is the text that format 1 hashed.

    >>> spell([Record("Task", {"night": 3}), ("a",), {"b": 0.5}, range(2)])
    "[Task(night=3), ('a',), {'b': 0.5}, range(0, 2)]"
    """
    match value:
        case Record(label, values):
            return f"{label}({', '.join(f'{key}={spell(v)}' for key, v in values.items())})"
        case dict():
            return "{" + ", ".join(f"{spell(key)}: {spell(v)}" for key, v in value.items()) + "}"
        case list():
            return f"[{', '.join(map(spell, value))}]"
        case tuple():
            return f"({', '.join(map(spell, value))}{',' if len(value) == 1 else ''})"
        case _ if value is None or type(value) in (bool, int, float, str, range):
            return repr(value)  # A literal of the language, which none of our names can change.
    raise TypeError(f"A {type(value).__name__} cannot be hashed. Put its values into a Record.")
