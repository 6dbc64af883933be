"""Recognising a column by its name. The usual names of each role are in column_names.toml."""

import os
import re
import tomllib
from collections.abc import Sequence
from importlib import resources

NAMES = tomllib.loads((resources.files("pipelines.reading") / "column_names.toml").read_text())


def plain(name: str) -> str:
    """The name in lower case, with only its letters and digits, and without a RecBole type.

    >>> plain(" Venue_ID:token")
    'venueid'
    """
    return re.sub(r":(token|float)(_seq)?$|[\W_]", "", name.strip().lower())


def words(name: str) -> set[str]:
    """The words of a name, in lower case.

    >>> sorted(words("utcTime_of.visit (GMT)"))
    ['gmt', 'of', 'time', 'utc', 'visit']
    """
    return {word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)}


def spellings(name: str, prefix: str = "") -> list[str]:
    """The plain name, then ever shorter forms: without its unit, and without its parents' names.

    >>> spellings("data.venue.Lat (deg)")
    ['datavenuelatdeg', 'datavenuelat', 'venuelat', 'lat']
    """
    bare = re.sub(r"\s*[(\[].*[)\]]\s*$|[_ ](deg|degrees|dd|wgs84|utc|gmt)$", "", name, flags=re.I)
    parts = re.split(r"\.|__", bare.removeprefix(prefix))
    shorter = (plain("".join(parts[start:])) for start in range(len(parts)))
    return list(dict.fromkeys([plain(name), *shorter]))


def columns_named(role: str, header: Sequence[str]) -> list[int]:
    """The positions of the columns with the best name for a role. Several are equally good.

    A name that is known as it stands beats one that is known only in a shorter form.
    """
    prefix = shared_prefix(header)
    forms = [spellings(name, prefix) for name in header]
    if role != "user_id":  # In `user.location.lat` and `user.created_at`, the user is meant.
        forms = [
            f[:1] if re.search(r"\busers?\.", n, re.I) else f
            for n, f in zip(header, forms, strict=True)
        ]
    as_they_stand = [each[:1] for each in forms]
    for candidates in (as_they_stand, forms):
        for group in NAMES.get(role, []):
            if found := [at for at, each in enumerate(candidates) if set(each) & set(group)]:
                return found
    return []


def column_named(role: str, header: Sequence[str]) -> int | None:
    """The position of the one column with the best name for a role, if there is just one."""
    found = columns_named(role, header)
    return found[0] if len(found) == 1 else None


def shared_prefix(header: Sequence[str]) -> str:
    """A table's name that stands before every column, as in `visits_user_id`."""
    names = [name for name in header if name]
    common = os.path.commonprefix(names) if len(names) > 2 else ""  # noqa: RUF071
    return common[: common.rfind("_") + 1]
