"""Counts and lengths of time, as a person would write them."""

from string import Formatter
from typing import Any

# The hours of each unit, and how many of it there must be for it to be used.
_UNITS = {"year": (8766, 2), "month": (730.5, 3), "day": (24, 3), "hour": (1, 1)}


def counted(number: float, one: str, several: str | None = None) -> str:
    """A number with the words that agree with it.

    >>> counted(1, "user"), counted(1200, "row was", "rows were")
    ('1 user', '1,200 rows were')
    """
    return f"{number:,.0f} {one if round(number) == 1 else several or one + 's'}"


def duration(hours: float) -> str:
    """A length of time in the unit that suits it.

    >>> [duration(hours) for hours in (0.1, 49, 100, 116_452)]
    ['6 minutes', '49 hours', '4 days', '13 years']
    """
    for unit, (size, fewest) in _UNITS.items():
        if hours >= size * fewest:
            return counted(hours / size, unit)
    return counted(max(hours, 0) * 60, "minute")


class Wording(Formatter):
    """Python's format strings, with two more kinds of format.

    >>> Wording().format("{n:place has|places have} been silent for {t:hours}", n=1, t=240)
    '1 place has been silent for 10 days'
    """

    def format_field(self, value: Any, format_spec: str) -> Any:
        if "|" in format_spec[1:]:
            return counted(value, *format_spec.split("|", 1))
        return duration(value) if format_spec == "hours" else format(value, format_spec)
