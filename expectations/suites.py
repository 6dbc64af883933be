"""The built-in suites, with a user's own checks laid over them."""

import difflib
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any

from great_expectations.expectations.expectation_configuration import ExpectationConfiguration

SUITES = ("raw", "prepared", "profile", "recommendations")
SEVERITIES = ("blocking", "warning", "off")
_DEFAULT_VALUES = {"location_severity": "warning"}  # It is `off` if the data has no coordinates.
_OUR_FAULT = "The stage before this check went wrong. Run again; if that fails too, report a bug."


class SuiteError(Exception):
    """A user's file of checks is wrong. The message says where."""


@dataclass(frozen=True)
class Check:
    """An expectation, and what its failure means.

    Attributes:
        says: A template for `str.format` that puts the result into words. See `docs/quality.md`.
        effect: What a failure means for the lists, and for whose.
        notifies: Whether the operator is told of a failure that does not block.
    """

    name: str
    severity: str
    advice: str
    expectation: Any
    says: str = ""
    effect: str = ""
    notifies: bool = False


def load_suites(own: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, list[Check]]:
    """The checks of each suite: the built-in ones, merged with a user's own.

    Args:
        own: The user's parsed TOML file. An entry with a built-in name changes that check.
        values: The values for arguments that begin with `$`, such as `$k`.

    Raises:
        SuiteError: If the user's file is invalid.
    """
    for suite, entries in own.items():
        if suite not in SUITES or not isinstance(entries, list):
            raise SuiteError(
                f"Put each check under one of {', '.join(f'[[{s}]]' for s in SUITES)}."
            )
        if not all(isinstance(entry, dict) for entry in entries):
            raise SuiteError(f"Begin each check with the line [[{suite}]].")
    values = {**_DEFAULT_VALUES, **values}
    return {suite: _load(suite, own.get(suite, []), values) for suite in SUITES}


def _load(suite: str, own: list[dict[str, Any]], values: Mapping[str, Any]) -> list[Check]:
    text = (resources.files("expectations") / "suites" / f"{suite}.toml").read_text("utf-8")
    entries = {e["name"]: {"advice": _OUR_FAULT, **e} for e in tomllib.loads(text)[suite]}
    for number, entry in enumerate(own, 1):
        name = str(entry.get("name", f"Own check {number}"))
        if name not in entries and "type" not in entry:
            (nearest,) = difflib.get_close_matches(name, entries, 1, 0)
            raise SuiteError(f"{name!r} needs a type. Or did you mean to change {nearest!r}?")
        built_in = entries.get(name, {})
        if any(
            entry.get(key, built_in.get(key)) != built_in.get(key) for key in ("type", "column")
        ):
            built_in.pop("says", None)  # Its words would describe something else.
        entries[name] = {**built_in, **entry, "name": name}
    checks = [_check(entry, values) for entry in entries.values()]
    return [check for check in checks if check.severity != "off"]


def _check(entry: dict[str, Any], values: Mapping[str, Any]) -> Check:
    given = {
        key: values.get(value[1:], value) if isinstance(value, str) and value[:1] == "$" else value
        for key, value in entry.items()
    }
    name = given.pop("name")
    kind = given.pop("type")
    severity = given.pop("severity", "blocking")
    advice = given.pop("advice", "Mend the data, or change this check in quality.expectations.")
    says = str(given.pop("says", ""))
    effect = str(given.pop("effect", ""))
    notifies = bool(given.pop("notifies", False))
    if severity not in SEVERITIES:
        raise SuiteError(f"The severity of {name!r} must be one of {', '.join(SEVERITIES)}.")
    try:
        expectation = ExpectationConfiguration(kind, given, meta={"name": name}).to_domain_obj()
    except Exception as error:
        cause = " ".join(str(error.__cause__ or error).split())
        raise SuiteError(f"{name!r} is not a valid expectation: {cause}. Correct it.") from None
    return Check(name, severity, advice, expectation, says, effect, notifies)
