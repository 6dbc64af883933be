"""Ids as spreadsheets and data frames spoil them, and the ids that were meant."""

import re
from decimal import Decimal

# How databases and languages write "no value". `NA` is not among them: it is a plausible id.
NULLS = ("\\N", "NULL", "null", "(null)", "None", "NaN", "nan", "<NA>", "#N/A", "undefined")
# Ids that went through a floating-point number. `1e3` has neither a point nor a sign, and stays.
FLOAT = r"-?\d+\.0+|\d[.,]\d+[eE]\+?\d\d?|\d[eE]\+\d\d"
_FIRST_ROUNDED_BY_EXCEL = 10**11
_FIRST_ROUNDED_BY_FLOAT = 2**53


def clean_id(written: str) -> str | None:
    """The id that was meant: "" for a null, and None if its digits are lost.

    >>> [clean_id(text) for text in ('="007"', "101.0", "1e+05", "1e3", "NULL", "7.91557E+17")]
    ['007', '101', '100000', '1e3', '', None]
    """
    text = written[2:-1] if re.fullmatch(r'=".*"', written) else written
    if text in NULLS:
        return ""
    if not re.fullmatch(FLOAT, text):
        return text
    number = Decimal(text.replace(",", "."))
    # Excel shows a long number as a few digits and `E+`, and saves only what it shows.
    is_shortened = "+" in text and len(number.as_tuple().digits) <= number.adjusted()
    if abs(number) >= (_FIRST_ROUNDED_BY_EXCEL if is_shortened else _FIRST_ROUNDED_BY_FLOAT):
        return None
    if "e" not in text.lower():
        return text.partition(".")[0]
    return str(int(number)) if number == int(number) else text
