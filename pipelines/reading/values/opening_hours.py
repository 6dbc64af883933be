"""A place's opening hours, brought into OpenStreetMap's syntax."""

import re

import pyarrow as pa
import pyarrow.compute as pc
from opening_hours import validate

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_SPAN = r"(\d\d?):(\d\d?) ?- ?(\d\d?):(\d\d?)"
# Yelp names each day on which a place opens, as in `Monday: 8:0-22:30`.
_DAY = re.compile(rf"({'|'.join(WEEKDAYS)})\W+((?:{_SPAN}[, ]*)+|none|null|closed)", re.I)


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
