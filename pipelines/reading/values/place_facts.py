"""Reading a place's texts, whether it is still there, and its hours in OpenStreetMap's syntax."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from opening_hours import validate

from pipelines.io.ids import NULLS
from pipelines.reading.blocks import joined, matches
from pipelines.store.places import joined_texts

TEXT_ROLES = ("category", "name", "description")  # A file may lack any of these.
_PRIMARY = r"""primary["']? ?[:=] ?(?P<value>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[^,}]*)"""
# In lower case, with only letters and digits.
_YES = r"^(1|10|true|t|yes|y)$"
_NO = r"^(0|00|false|f|no|n)$"
OPEN = r"^((very|likely)*open(ed)?|active|operational|operating|inservice|live|published|enabled)$"
CLOSED = (
    r"closed|^(inactive|notinservice|outof(service|business)|disabled|deleted|removed|archived"
    r"|defunct|demolished|decommissioned|suspended|disused|abandoned|planned|comingsoon|draft)$"
)
_NO_DATE = ["", "NaT", "NA", "N/A", "-", "0000-00-00", "0000-00-00 00:00:00", *NULLS]
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_SPAN = r"(\d\d?):(\d\d?) ?- ?(\d\d?):(\d\d?)"
# Yelp names each day on which a place opens, as in `Monday: 8:0-22:30`.
_DAY = re.compile(rf"({'|'.join(WEEKDAYS)})\W+((?:{_SPAN}[, ]*)+|none|null|closed)", re.I)


def read_text(fields: dict[str, pa.Array], rows: int) -> dict[str, pa.Array]:
    """Each row's texts by role, with nulls where there are none.

    `subcategory` joins the roles `subcategory 1`, `subcategory 2` and so on. A role with a key of
    OpenStreetMap, such as `subcategory shop`, also gives the category of a row that has none.
    """
    category = read_category(fields, rows)
    subcategory = pa.nulls(rows, pa.string())
    for role in (each for each in fields if each.startswith("subcategory")):
        further = _or_null(fields[role], rows)
        if not (key := role.partition(" ")[2]).isdecimal():
            further = pc.if_else(pc.equal(further, "no"), None, further)
            if key == "building":  # A café in a block of flats is no home.
                further = pc.if_else(category.is_null(), further, None)
            category = pc.coalesce(category, pc.if_else(pc.equal(further, "yes"), key, further))
            further = pc.binary_join_element_wise(key, further, "=")
        subcategory = joined_texts(subcategory, further)
    name = _or_null(fields.get("name"), rows)
    return {
        "category": _primary(category),
        "name": _primary(name),
        "description": _or_null(fields.get("description"), rows),
        "subcategory": joined_texts(subcategory, _if_record(category)),
    }


def read_category(fields: dict[str, pa.Array], rows: int) -> pa.Array:
    """Each row's category, or null where there is none. Foursquare CA's `{Food,}` is Food."""
    text = fields.get("category")
    if text is not None and b"{" in joined(text).to_pybytes():
        text = pc.replace_substring_regex(text, r"^\{(.*),\}$|^\{\}$", r"\1")
    return _or_null(text, rows)


def _or_null(text: pa.Array | None, rows: int) -> pa.Array:
    if text is None:
        return pa.nulls(rows, pa.string())
    return pc.if_else(pc.is_in(text, pa.array(["", *NULLS])), None, text)


def _if_record(text: pa.Array) -> pa.Array:
    """The texts that are whole records with a `primary`, as a CSV file has Overture's."""
    if b"primary" not in joined(text).to_pybytes():
        return pa.nulls(len(text), pa.string())
    return pc.if_else(pc.match_substring_regex(text, r"^\{.*primary"), text, None)


def _primary(text: pa.Array) -> pa.Array:
    found = pc.extract_regex(_if_record(text), _PRIMARY)
    if found.null_count == len(found):
        return text
    value = pc.replace_substring_regex(pc.struct_field(found, "value"), "^[\"'](.*).$", r"\1")
    return pc.coalesce(pc.replace_substring_regex(value, r"\\([\"'])", r"\1"), text)


def read_closures(
    fields: dict[str, pa.Array], category: pa.Array
) -> tuple[np.ndarray, pa.Array, set[str]]:
    """Whether each place is closed, from which day if that is known, and the unknown statuses.

    A status that is unknown means closed, in a column that has a word for open.

    Args:
        fields: Any number of each of the roles `is_open` and `is_closed`, as in `is_open 2`. The
            first holds yes and no, or a status. The second holds yes and no, or a date.
            A `former_use` closes a place that has no present `category`.
    """
    rows = len(category)
    is_marked = np.zeros(rows, bool)
    closed_on = pa.nulls(rows, pa.date32())
    unknown = set[str]()
    for role, text in fields.items():
        if role.startswith("former_use"):
            is_marked |= np.asarray(pc.and_(pc.not_equal(text, ""), category.is_null()))
        if not role.startswith(("is_open", "is_closed")):
            continue
        word = pc.replace_substring_regex(pc.utf8_lower(text), r"[^\pL\d]", "")
        is_given = ~np.asarray(pc.is_in(text, pa.array(_NO_DATE)))
        if role.startswith("is_closed"):
            day = read_dates(text)
            closed_on = pc.coalesce(closed_on, day)
            is_marked |= is_given & np.asarray(day.is_null()) & ~matches(word, f"{_NO}|{OPEN}|9999")
        else:
            is_open = matches(word, f"{_YES}|{OPEN}")
            is_closed = matches(word, f"{_NO}|{CLOSED}")
            is_unknown = is_given & ~is_open & ~is_closed & is_open.any()
            unknown.update(text.filter(is_unknown).unique().to_pylist())
            is_marked |= is_closed | is_unknown
    is_closed = is_marked | np.asarray(closed_on.is_valid())
    return is_closed, pc.if_else(is_marked, None, closed_on), unknown


def read_dates(text: pa.Array) -> pa.Array:
    """The day with which each text begins, if it is written as in 2024-05-31, or else null."""
    day = pc.utf8_slice_codeunits(text, 0, 10)
    return pc.strptime(day, "%Y-%m-%d", "s", error_is_null=True).cast(pa.date32())


def read_hours(fields: dict[str, pa.Array], rows: int) -> tuple[pa.Array, int]:
    """Each row's hours or null, and how many rows have hours that cannot be read.

    Args:
        fields: By role: `opening_hours`, or one for each day, such as `opening_hours monday`.
    """
    text = fields.get("opening_hours", pa.repeat("", rows))
    for day in WEEKDAYS:
        if (spans := fields.get(f"opening_hours {day}")) is not None:
            with_day = pc.binary_join_element_wise(text, day, spans, " ")
            text = pc.if_else(pc.equal(spans, ""), text, with_day)
    encoded = text.dictionary_encode()
    distinct = map(in_osm_syntax, encoded.dictionary.to_pylist())
    hours = pa.array(distinct, pa.string()).take(encoded.indices)
    return hours, pc.and_(hours.is_null(), pc.match_substring_regex(text, r"\d")).true_count


def in_osm_syntax(text: str) -> str | None:
    """None if the text states no hours, or cannot be read whole.

    >>> in_osm_syntax("{'Friday': '17:30-2:0', 'Sunday': '0:0-0:0'}")
    'Fr 17:30-02:00, Su 00:00-24:00'
    >>> in_osm_syntax("Mo-Sa 08:00-20:00; Su off"), in_osm_syntax("ask at the bar")
    ('Mo-Sa 08:00-20:00; Su off', None)
    """
    if re.search(r"\w", _DAY.sub("", text)):
        return text if validate(text) else None
    rules = [
        f"{day[:2].title()} {_span(*map(int, span))}"
        for day, spans, *_ in _DAY.findall(text)
        for span in re.findall(_SPAN, spans)
    ]
    # After a comma, unlike a semicolon, a day's rule leaves the night before it as it is.
    return ", ".join(rules) if rules and validate(", ".join(rules)) else None


def _span(hour: int, minute: int, last_hour: int, last_minute: int) -> str:
    if (last_hour, last_minute) == (0, 0):
        last_hour = 24
    return f"{hour:02}:{minute:02}-{last_hour:02}:{last_minute:02}"
