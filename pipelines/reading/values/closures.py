"""What a file of places says about whether each is still there."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.io.ids import NULLS
from pipelines.reading.tables import matches

# In lower case, with only letters and digits.
_YES = r"^(1|10|true|t|yes|y)$"
_NO = r"^(0|00|false|f|no|n)$"
OPEN = r"^((very|likely)*open(ed)?|active|operational|operating|inservice|live|published|enabled)$"
CLOSED = (
    r"closed|^(inactive|notinservice|outof(service|business)|disabled|deleted|removed|archived"
    r"|defunct|demolished|decommissioned|suspended|disused|abandoned|planned|comingsoon|draft)$"
)
_NO_DATE = ["", "NaT", "NA", "N/A", "-", "0000-00-00", "0000-00-00 00:00:00", *NULLS]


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
