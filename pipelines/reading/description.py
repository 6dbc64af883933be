"""What ingest says of a file: how it was read, or what must be settled and the TOML that may."""

import json
import re
from collections.abc import Iterable, Mapping
from typing import TypedDict

from expectations.wording import counted
from pipelines.errors import UserError
from pipelines.store.ledger import Doubt, Guesses

MOST_NAMED = 30  # unused columns
_SEPARATORS = {
    "\t": "tabs",
    ",": "commas",
    ";": "semicolons",
    "|": "bars",
    " ": "spaces",
    "\x01": "the character Ctrl-A",
}
_ROLES = {
    "user_id": "user",
    "poi_id": "place",
    "timestamp": "time",
    "clock": "time of day",
    "day": "number of the day",
    "zone": "time zone",
    "am_pm": "AM or PM",
    "lat_lon": "latitude and longitude",
    "lon_lat": "longitude and latitude",
    "is_open": "status",
    "is_closed": "closure",
    "former_use": "former use",
    "added_on": "day on which it was added",
    "opening_hours": "opening hours",
}
_SPELLINGS = {"number": "as numbers", "digits only": "as digits only"}


class Detected(TypedDict, total=False):
    """How a file was read, with every guess that was made. A key that does not apply is absent."""

    layout: str
    columns: dict[str, str]  # by role
    unused_columns: list[str]
    left_out: int  # the rows that `ingest.only` has not let through
    # The format
    format: str
    encoding: str
    separator: str
    header_line: int
    records: str  # the JSON arrays that hold them
    sheets: str
    other_sheets: str
    # The times
    times: str  # their spellings
    day_first: bool
    timezone: str
    start_date: str
    # The file of places. The keys after the first are found only inside it.
    places: "Detected"
    read: int
    unusable: int
    found_share: float  # of the check-ins, those whose place it lists


def how_it_was_read(detected: Detected) -> list[str]:
    """Sentences about the format, the columns, the times and the file of places.

    >>> text = {"format": "text", "encoding": "utf-8", "separator": ";", "header_line": 1}
    >>> columns = {"columns": {"user_id": "who", "end_poi_id": "to"}}
    >>> times = {"times": "year last", "day_first": True, "timezone": "local"}
    >>> print(*how_it_was_read(text | columns | times), sep="\\n")
    It is text in utf-8, separated by semicolons, with a header in line 1.
    Its columns are 'who' for the user and 'to' for the end's place.
    Its times are written with the year last, and with the day before the month.
    Those with no zone are in each place's own.
    """
    if "format" not in detected:
        return []
    sentences = [_format(detected), f"Its columns are {_columns(detected['columns'])}."]
    sentences += _unused(detected) + _times(detected)
    if "left_out" in detected:
        sentences.append(f"ingest.only has left out {counted(detected['left_out'], 'row')}.")
    if "found_share" in (places := detected.get("places", {})):
        sentences.append(
            f"{places['found_share']:.1%} of its check-ins found their place among the "
            f"{places['read'] - places['unusable']:,} in the file of places."
        )
    return sentences


def _format(detected: Detected) -> str:
    kind = "a spreadsheet" if detected["format"] == "spreadsheet" else detected["format"]
    parts = [
        f"It is {kind} in {detected['encoding']}" if "encoding" in detected else f"It is {kind}"
    ]
    if separator := detected.get("separator"):
        line = detected.get("header_line")
        parts.append(f"separated by {_SEPARATORS.get(separator, repr(separator))}")
        parts.append(f"with a header in line {line}" if line else "with no header")
    if records := detected.get("records"):
        parts.append(f"with its records under {records!r}")
    if sheets := detected.get("sheets"):
        parts.append(f"read from {sheets!r}")
    if other_sheets := detected.get("other_sheets"):
        parts.append(f"and not from {other_sheets!r}")
    layout = detected.get("layout", "header")
    if layout == "trips":
        parts.append("and each row is a trip")
    elif layout not in ("header", "as set"):
        parts.append(f"in the layout {layout}")
    return ", ".join(parts) + "."


def _columns(names: Mapping[str, str]) -> str:
    described = []
    for role, name in names.items():
        whose = "the end's" if role.startswith("end_") else "the"
        what = role.removeprefix("end_").partition(" ")[0]
        column = name if name.isdecimal() else repr(name)
        described.append(f"{column} for {whose} {_ROLES.get(what, what)}")
    return _listed(described)


def _times(detected: Detected) -> list[str]:
    sentences = []
    if spellings := detected.get("times"):
        written = _listed(map(_spelling, spellings.split(", ")))
        if "day_first" in detected:
            order = "day before the month" if detected["day_first"] else "month before the day"
            written += f", and with the {order}"
        sentences.append(f"Its times are written {written}.")
    if zone := detected.get("timezone"):
        where = re.sub("^local", "each place's own", zone)
        sentences.append(f"Those with no zone are in {where}.")
    if start := detected.get("start_date"):
        sentences.append(f"Its days are counted from {start}.")
    return sentences


def _spelling(name: str) -> str:
    is_setting = "%" in name or name.startswith("epoch")
    return f"as {name}" if is_setting else _SPELLINGS.get(name, f"with the {name}")


def _unused(detected: Detected) -> list[str]:
    names = list(map(repr, detected.get("unused_columns", [])))
    more = [f"{len(names) - MOST_NAMED:,} more"] if len(names) > MOST_NAMED else []
    return [f"Not used: {_listed(names[:MOST_NAMED] + more)}."] if names else []


def _listed(items: Iterable[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


class Question(UserError):
    """A refusal that settings can mend.

    Args:
        guesses: Our best guess at those settings, by dotted key.
        options: Settings that may be needed, and that we have no grounds to choose.
    """

    def __init__(
        self, message: str, guesses: Guesses | None = None, options: Guesses | None = None
    ) -> None:
        super().__init__(message)
        self.doubt = Doubt(text=message, guesses=guesses or {}, options=options or {})


def in_words(doubts: list[Doubt]) -> str:
    """One message for all doubts about a file. It ends with their guesses as TOML."""
    texts = [doubt.text for doubt in doubts]
    if len(texts) > 1:
        texts = [f"There are {len(texts)} things to settle.", *(f"- {text}" for text in texts)]
    guesses = {key: value for doubt in doubts for key, value in doubt.guesses.items()}
    options = {key: value for doubt in doubts for key, value in doubt.options.items()}
    if guesses:
        texts.append(
            "Our best guesses follow. Check them, save them as nextpoi.toml or add them to your "
            "settings, and run again with --config nextpoi.toml. In Airflow's form, paste them "
            "into Other settings."
        )
        texts.append(as_toml(guesses, options))
    return "\n".join(texts)


def without_repeats(doubts: Iterable[Doubt]) -> list[Doubt]:
    """The first doubt about each group of settings, of several files' doubts."""
    first: dict[frozenset[str], Doubt] = {}
    for doubt in doubts:
        first.setdefault(frozenset([*doubt.guesses, *doubt.options]), doubt)
    return list(first.values())


def as_toml(guesses: Guesses, options: Guesses) -> str:
    """Settings as TOML, with the options commented out.

    >>> print(as_toml({"ingest.columns.user_id": 'a "b"'}, {"ingest.day_first": True}))
    <BLANKLINE>
    [ingest]
    # day_first = true
    <BLANKLINE>
    [ingest.columns]
    user_id = "a \\"b\\""
    """
    tables: dict[str, list[str]] = {}
    for key, value in (options | guesses).items():
        table, _, name = key.rpartition(".")
        # JSON's escapes are TOML's too, but TOML also wants the character DEL escaped.
        written = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
        comment = "" if key in guesses else "# "
        tables.setdefault(table, []).append(f"{comment}{name} = {written}")
    return "\n".join("\n".join([f"\n[{table}]", *tables[table]]) for table in sorted(tables))
