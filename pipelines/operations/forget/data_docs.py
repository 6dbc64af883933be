"""Erasing users from a page of Data Docs, which shows some of the values that failed a check.

An id may be a mere number. So it is looked for only in the checks that read `user_id`, and there
only where Great Expectations shows values of the data.
"""

import html
import re

from pipelines.store.erasures import ERASED, Erasures

_SECTION = re.compile(r'(?=<div\s+id="section-\d+")')
_HEADING = re.compile(r"<h5[^>]*>\s*user_id\s*</h5>")
_CHECK = re.compile(r'(?=<td\s+id="section-\d+-content-block-\d+-cell-\d+-1")')
_SAMPLE = re.compile(r'<td\s+id="[^"]*-content-\d+-cell-\d+-1".*?</td>', re.DOTALL)
# These checks show values of the column in their wording, or as what they observed.
_NAMES_VALUES = re.compile(r"this set|(minimum|maximum) value|most common value")
_TEXT = re.compile(r"(?<=>)[^<>]+(?=<)")
_USER_IN_A_ROW = re.compile(r"'user_id': '([^']*)'")
_QUOTED = re.compile(r"'([^']*)'")


def without_users(page: str, erasures: Erasures) -> str:
    """The page's HTML, with `[erased]` in place of each value that is a forgotten user's."""

    def erased(found: re.Match[str]) -> str:
        return ERASED if _is_theirs(found[0], erasures) else found[0]

    def in_sample(found: re.Match[str]) -> str:
        return _TEXT.sub(erased, found[0])

    pieces = []
    for section in _SECTION.split(page):
        is_of_users = _HEADING.search(section)
        for check in _CHECK.split(section):
            if not (is_of_users or "user_id" in check):
                pieces.append(check)
            elif _NAMES_VALUES.search(check):
                pieces.append(_TEXT.sub(erased, check))
            else:
                pieces.append(_SAMPLE.sub(in_sample, check))
    return "".join(pieces)


def _is_theirs(text: str, erasures: Erasures) -> bool:
    """Whether the text is their id, a list that has it, or a row of theirs."""
    once = html.unescape(text.strip())
    for value in {text.strip(), once, html.unescape(once)}:
        ids = _USER_IN_A_ROW.findall(value) or _QUOTED.findall(value)
        if any(each in erasures for each in [value, *ids]):
            return True
    return False
