"""Values and tables as text that is safe to print or log."""

import re
from collections.abc import Sequence
from typing import Any

# They would move the cursor, break the line, or reverse the direction of what follows.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def columns(rows: Sequence[Sequence[Any]]) -> str:
    """Format rows as aligned columns. Control characters in the data are escaped.

    >>> print(columns([["a", 0.5], ["b\\x1b", None]]))
    a      0.500
    b\\x1b
    """
    cells = [[printable(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def printable(value: Any) -> str:
    """A value as text, with a fraction rounded and control characters escaped."""
    if isinstance(value, float):
        return f"{value:.3f}"
    return _CONTROLS.sub(lambda c: repr(c[0])[1:-1], "" if value is None else str(value))
