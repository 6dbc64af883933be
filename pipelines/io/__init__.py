"""Files on a disk or in S3, behind one interface."""

import os

from pipelines.errors import UserError, redact
from pipelines.io.locations import DiskLocation, Location


def locate(where: str | os.PathLike[str]) -> Location:
    """The location of a local path or an `s3://` URL. Any other URL raises a UserError."""
    text = os.fspath(where).removeprefix("file://")
    if text.startswith(("s3://", "s3a://")):
        from pipelines.io.s3 import S3Location

        return S3Location.parse(text)
    if "://" in text:
        raise UserError(f"{redact(text)} is neither a path nor an s3:// URL. Copy it to one.")
    return DiskLocation(os.path.abspath(os.path.expanduser(text)))
