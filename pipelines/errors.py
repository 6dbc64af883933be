"""The errors that users can act on, and how any error is turned into a message."""

import errno
import os
import re
from typing import Any

from models.settings import TrainingError

_URL_PASSWORD = re.compile(r"(?<=://)([^/\s:@]*):[^\s@]+@")
_SECRET_NAME = re.compile(r"SECRET|PASSWORD|TOKEN|ACCESS_KEY|FERNET")


class UserError(Exception):
    """A mistake in the input or the settings. Retrying will not help.

    The message names the cause and the remedy.

    Attributes:
        summary: The stage's results up to the failure, as plain JSON values. The runner writes them
            to `summary.json`, so that the report can show them.
    """

    def __init__(self, message: str, summary: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.summary = summary or {}


class ServiceError(Exception):
    """A service that the run needs did not answer. Trying again may help."""


class LeaseLost(ServiceError):
    """This process stalled for so long that another may have taken its turn on the store."""


class Outdated(Exception):
    """What the prepare stage wrote or decided no longer holds. The runner starts again from it."""


def explain(error: BaseException) -> str:
    """One message for the log, the report and the notifier, with no secret in it."""
    if is_disk_full(error):
        return (
            "The disk is full. Free space in the store and in the temporary folder (TMPDIR), "
            "then run again: nothing half-written will be read."
        )
    if isinstance(error, UserError | TrainingError | ServiceError):
        return redact(str(error))
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}. Check the path and its permissions."
    return redact(f"{type(error).__name__}: {str(error)[:2000]}")


def is_expected(error: BaseException) -> bool:
    """Whether the message from `explain` is enough, so that no traceback needs to be shown."""
    has_path = isinstance(error, OSError) and bool(error.filename)
    return (
        isinstance(error, UserError | TrainingError | ServiceError)
        or has_path
        or is_disk_full(error)
    )


def is_final(error: BaseException) -> bool:
    """Whether a retry is certain to fail in the same way."""
    return isinstance(error, UserError | TrainingError)


def is_disk_full(error: BaseException) -> bool:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return True
    # Spark, Arrow and SQLite pass the fault on as text.
    words = "No space left on device|database or disk is full"
    return not isinstance(error, UserError) and re.search(words, str(error)) is not None


def redact(text: str) -> str:
    """Hide passwords in URLs, and the values of variables that hold secrets.

    >>> redact("cannot reach postgresql://app:hunter2@db/mlflow")
    'cannot reach postgresql://app:***@db/mlflow'
    """
    for name, value in os.environ.items():
        if len(value) >= 8 and _SECRET_NAME.search(name):
            text = text.replace(value, "***")
    return _URL_PASSWORD.sub(r"\1:***@", text)
