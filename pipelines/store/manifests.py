"""`latest.json`: the one file that says which night is published."""

import json
from collections.abc import Callable
from typing import Any

from pipelines.errors import ServiceError, UserError
from pipelines.io.base import Location, to_json
from pipelines.io.disk import sha256_of
from pipelines.store.formats import check_format, now

Manifest = dict[str, Any]
# Each published table, with the columns that identify one list in it. To add a table, name it
# here and make its rows in `pipelines.scoring.personal.Scorer`.
TABLES: dict[str, tuple[str, ...]] = {
    "next": ("user_id",),
    "discover": ("user_id",),
    "by_time": ("user_id", "slot_start"),
    "popular": ("area",),
}
USER_TABLES = tuple(name for name, keys in TABLES.items() if "user_id" in keys)
MOST_TRIES = 10


def read_latest(root: Location) -> Manifest | None:
    return _read(root / "latest.json")[0]


def move_latest(root: Location, change: Callable[[Manifest | None], Manifest]) -> Manifest:
    """Replace the manifest by `change` of it. If another run gets in between, decide again."""
    location = root / "latest.json"
    for _ in range(MOST_TRIES):
        current, version = _read(location)
        wanted = change(current)
        if wanted == current or location.replace(to_json(wanted).encode(), version):
            return wanted
    raise ServiceError(f"{location} changed {MOST_TRIES} times under this run. Run again.")


def _read(location: Location) -> tuple[Manifest | None, str | None]:
    found = location.read_version()
    if found is None:
        return None, None
    try:
        return check_format(json.loads(found[0]), location), found[1]
    except (ValueError, AttributeError):
        raise UserError(
            f"{location} is damaged. Copy a night's own manifest over it, or delete it."
        ) from None


def replaced(manifest: Manifest) -> Manifest:
    """A night as the history records it."""
    return {**{key: manifest[key] for key in ("run_id", "as_of", "manifest")}, "replaced": now()}


def is_whole(root: Location, file: Manifest) -> bool:
    """Whether a published file is there, with the content that its manifest names."""
    try:
        with (root / file["path"]).reading() as path:
            return sha256_of(path) == file["sha256"]
    except FileNotFoundError:
        return False
