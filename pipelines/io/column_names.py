"""The usual names of each kind of column, from column_names.toml."""

import re
import tomllib
from collections.abc import Sequence
from importlib import resources

NAMES = tomllib.loads((resources.files("pipelines.io") / "column_names.toml").read_text())


def plain(name: str) -> str:
    """
    >>> plain(" Venue_ID:token")
    'venueid'
    """
    return re.sub(r":(token|float)(_seq)?$|[\W_]", "", name.strip().lower())


def column_named(role: str, header: Sequence[str]) -> int | None:
    found = columns_named(role, [plain(name) for name in header])
    return found[0] if len(found) == 1 else None


def columns_named(role: str, names: Sequence[str]) -> list[int]:
    groups = ([at for at, name in enumerate(names) if name in g] for g in NAMES[role])
    return next(filter(None, groups), [])
