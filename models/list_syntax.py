"""The one way to write a list in a flag, a variable or a form: with commas, or as JSON."""

import json
import re
from typing import Any


def as_list(value: Any, separator: str = ",") -> Any:
    """Turn the text of a list into its items. Any other value is returned as it is.

    >>> as_list("Home, Gym"), as_list('["Food, Drink", "Gym"]'), as_list("")
    (['Home', 'Gym'], ['Food, Drink', 'Gym'], [])

    Args:
        separator: A regular expression for the commas that stand between items.

    Raises:
        ValueError: If the text has the brackets of JSON, and is not JSON.
    """
    if not isinstance(value, str):
        return value
    text = value.strip()
    if re.fullmatch(r"\[.*\]|\[\s*[\"'].*", text, re.DOTALL):
        try:
            return json.loads(text)
        except ValueError:
            raise ValueError('write a list as a,b or as JSON, such as ["a", "b"]') from None
    return [item.strip() for item in re.split(separator, text) if item.strip()]


def as_words(value: Any) -> Any:
    """`as_list` for items that are single words, which spaces separate too."""
    return as_list(value, r"[,\s]")
