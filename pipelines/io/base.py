"""The interface that files on a disk and in S3 share. Every write is all or nothing.

A guard, such as a lease, must pass just before this process changes anything that others share.
Files, S3, MLflow and the Iceberg catalog all ask here, so no stage can forget to.
"""

import json
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

import pyarrow as pa

from pipelines.errors import UserError, is_disk_full

_guards: list[Callable[[], None]] = []
_thread = threading.local()
DAMAGE = FileNotFoundError, pa.ArrowInvalid  # what reading a lost or cut file raises


@contextmanager
def guarding(check: Callable[[], None]) -> Iterator[None]:
    """Within the block, call `check` before each change, in any thread. It refuses by raising."""
    _guards.append(check)
    try:
        yield
    finally:
        _guards.remove(check)


def before_change() -> None:
    """Run the checks. A change that a check itself makes is not checked."""
    if getattr(_thread, "is_checking", False):
        return
    _thread.is_checking = True
    try:
        for check in list(_guards):
            check()
    finally:
        _thread.is_checking = False


@dataclass(frozen=True)
class Entry:
    """A file in a listing."""

    path: str  # relative to the folder that was listed, with forward slashes
    size: int
    modified: float
    stamp: str  # changes whenever the content does


@dataclass(frozen=True)
class Location(ABC):
    """An absolute path or an `s3://` URL."""

    url: str

    def __truediv__(self, path: str) -> Self:
        return type(self)(f"{self.url.rstrip('/')}/{path}")

    def __str__(self) -> str:
        return self.url

    @property
    def name(self) -> str:
        return self.url.rpartition("/")[2]

    @abstractmethod
    def stat(self) -> Entry | None:
        """This file's entry, or None if there is no such file."""

    @abstractmethod
    def files(self) -> list[Entry]:
        """Every file below this folder, sorted; none if there is no such folder."""

    @abstractmethod
    def reading(self) -> AbstractContextManager[Path]:
        """The file on the local disk. Raises FileNotFoundError."""

    def opening(self) -> AbstractContextManager[Path | BinaryIO]:
        """The file for Arrow to read a part of. From S3, only the bytes that it reads are fetched.

        Raises:
            FileNotFoundError: If there is no such file.
        """
        return self.reading()

    @abstractmethod
    def writing(self) -> AbstractContextManager[Path]:
        """A local path to fill. It becomes this file if the block ends without an error."""

    @abstractmethod
    def read_version(self) -> tuple[bytes, str] | None:
        """The content, and the version to give to `replace`; None if there is no such file."""

    @abstractmethod
    def replace(self, content: bytes, version: str | None) -> bool:
        """Write `content` only if the file is unchanged, and return whether it was written.

        Args:
            version: What `read_version` gave, or None if the file must not exist yet.
        """

    @abstractmethod
    def touch(self) -> bool:
        """Set an empty file's time to now. If it is gone, return False, and never make it again."""

    @abstractmethod
    def delete(self) -> None:
        """Remove this file, or this folder and all in it, if it is there."""

    def make_private(self) -> None:  # noqa: B027
        """If this folder is new or empty, close it to all but its owner and their group."""

    def remove(self, paths: list[str]) -> None:
        """Remove these files below this folder."""
        for path in paths:
            (self / path).delete()

    def read_bytes(self) -> bytes | None:
        """The content, or None if there is no such file."""
        found = self.read_version()
        return found[0] if found else None

    def read_json(self) -> Any:
        """The parsed content, or None if there is no such file."""
        found = self.read_version()
        try:
            return json.loads(found[0]) if found else None
        except ValueError as error:
            raise UserError(f"{self} is damaged ({error}). Restore it or delete it.") from None

    def write_bytes(self, content: bytes) -> None:
        with self.writing() as path:
            path.write_bytes(content)

    def write_json(self, value: Any) -> None:
        self.write_bytes(to_json(value).encode())


def to_json(value: Any) -> str:
    """Format a value as indented JSON. Records become objects, and NaN raises a ValueError."""
    return json.dumps(value, indent=2, default=_plain, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    return vars(value) if is_dataclass(value) else str(value)


def copy_to_arrow(content: bytes) -> pa.Buffer:
    """A copy of the bytes in Arrow's own memory, for its threads to read.

    Those threads may let go of a file after the read has returned. If Python owns the bytes, they
    need the interpreter for that, and a program that is just ending aborts.
    """
    stream = pa.BufferOutputStream()
    stream.write(content)
    return stream.getvalue()


@contextmanager
def unless_damaged() -> Iterator[None]:
    """Leave the block quietly if it reads such a file. One that may not be read is an error."""
    try:
        yield
    except DAMAGE:
        pass
    except OSError as error:
        # Arrow reports garbled bytes as an OSError too, but with no error number of the system.
        if error.errno is not None or is_disk_full(error):
            raise
