"""The version of the store's formats, and how times and the addresses of databases are written."""

import re
from datetime import UTC, datetime
from typing import Any

from pipelines.errors import UserError
from pipelines.io.base import Location

FORMAT = 1


def check_format(stored: dict[str, Any], location: Location) -> dict[str, Any]:
    """Return the JSON read from `location`, or raise a UserError if it has another format."""
    if stored.get("format") != FORMAT:
        raise UserError(
            f"{location} has format {stored.get('format')}; this release reads format {FORMAT}. "
            "Upgrade nextpoi."
        )
    return stored


def iso(time: datetime) -> str:
    """A time as ISO 8601 text in UTC, ending in `Z`."""
    return time.astimezone(UTC).isoformat().replace("+00:00", "Z")


def now() -> str:
    """The current time as ISO 8601 text of a fixed width, so that it sorts correctly."""
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


def with_driver(uri: str) -> str:
    """Name the PostgreSQL driver that nextpoi installs, since SQLAlchemy 2.1 expects another.

    >>> with_driver("postgresql://db/lake"), with_driver("sqlite:///lake.db")
    ('postgresql+psycopg2://db/lake', 'sqlite:///lake.db')
    """
    return re.sub(r"^postgres(ql)?://", "postgresql+psycopg2://", uri)
