"""The version of the store's formats, and how times are written in them."""

from datetime import UTC, datetime
from typing import Any

from pipelines.errors import UserError
from pipelines.io.base import Location

FORMAT = 1


def check_format(stored: dict[str, Any], location: Location) -> dict[str, Any]:
    if stored.get("format") != FORMAT:
        raise UserError(
            f"{location} has format {stored.get('format')}; this release reads format {FORMAT}. "
            "Upgrade nextpoi."
        )
    return stored


def iso(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


def now() -> str:
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
