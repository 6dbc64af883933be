"""Cleaning whole columns of ids. `pipelines.io.ids` has the rules for one id."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.io.ids import FLOAT, NULLS, clean_id
from pipelines.reading.blocks import joined, matches
from pipelines.reading.values.sample import Sample

ROUNDED_ID = "id rounded by a spreadsheet or a float"
MOST_REMEMBERED = 10_000
# What exports write for "nobody" or "nowhere". Real ids can look like the doubtful ones.
PLACEHOLDERS = [
    *("-", "--", "?", "-1", "N/A", "n/a", "(not set)", "unknown", "Unknown", "UNKNOWN"),
    *("0" * 16, "0" * 24, "0" * 32, "00000000-0000-0000-0000-000000000000"),
]
DOUBTFUL_PLACEHOLDERS = r"(?i)^(0+|-?9{3,}|na|none|anon(ymous)?|guest|default|deleted|other)$"


def without_placeholders(ids: pa.Array) -> pa.Array:
    """The ids with "" for each that stands for none."""
    is_placeholder = pc.is_in(ids, pa.array(PLACEHOLDERS))
    return pc.if_else(is_placeholder, "", ids) if is_placeholder.true_count else ids


class IdCleaner:
    """Cleans the ids of one column, and remembers the first spellings that it changed.

    Args:
        as_written: Change no id. Nulls are still no ids.
        sample: The file's first rows.
        at: The column's position among them.
    """

    def __init__(self, as_written: bool, sample: Sample, at: int) -> None:
        # Beside ids such as 1.5, the id 1.0 is meant as it stands.
        fractions = (v for v in sample.columns[at] if "." in v and clean_id(v) == v)
        self._as_written = as_written or any(v.replace(".", "", 1).isdecimal() for v in fractions)
        self.changed: set[str] = set()

    def clean(self, ids: pa.Array) -> tuple[pa.Array, np.ndarray]:
        """The ids that were meant, with "" for a null, and the mask of those that were rounded."""
        rounded = np.zeros(len(ids), bool)
        data = joined(ids).to_pybytes()
        # Searching the bytes is far quicker than looking at each id, and mostly finds nothing.
        if any(mark in data for mark in _NULL_MARKS):
            ids = pc.if_else(pc.is_in(ids, pa.array(NULLS)), "", ids)
        if self._as_written or not any(mark in data for mark in (b".", b"=", b"+")):
            return ids, rounded
        odd = matches(ids, rf'^(?:{FLOAT}|=".*")$')
        encoded = ids.filter(odd).dictionary_encode()
        written = encoded.dictionary.to_pylist()
        meant = pa.array(map(clean_id, written), pa.string()).take(encoded.indices)
        self.changed.update(written[: max(0, MOST_REMEMBERED - len(self.changed))])
        rounded[odd] = meant.is_null().to_numpy(zero_copy_only=False)
        return pc.replace_with_mask(ids, pa.array(odd), meant.fill_null("?")), rounded


_NULL_MARKS = (b"N", b"n")  # Every one of `NULLS` has one of these.
