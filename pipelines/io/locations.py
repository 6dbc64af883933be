"""The interface of a file or a folder, and those on a disk. Every write is all or nothing.

A guard, such as a lease, must pass just before this process changes anything that others share.
Files, S3, MLflow and the Iceberg catalog all ask here, so no stage can forget to.
"""

import hashlib
import json
import os
import shutil
import threading
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, is_dataclass
from pathlib import Path
from typing import Any, BinaryIO, Self

import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock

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

    def read_parquet(self, columns: list[str] | None = None) -> pa.Table:
        """The rows of this one file. Raises FileNotFoundError."""
        with self.reading() as path:
            return pq.read_table(path, columns=columns, partitioning=None)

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


class DiskLocation(Location):
    """A path on a local or shared disk."""

    @property
    def path(self) -> Path:
        return Path(self.url)

    def stat(self) -> Entry | None:
        return _entry(self.path, self.name) if self.path.is_file() else None

    def files(self) -> list[Entry]:
        def fail(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError | NotADirectoryError):
                raise error

        found = []
        for folder, _, names in os.walk(self.path, onerror=fail):
            for path in (Path(folder, name) for name in names):
                with suppress(FileNotFoundError):  # renamed by another run since it was listed
                    found.append(_entry(path, path.relative_to(self.path).as_posix()))
        return sorted(found, key=lambda entry: entry.path)

    @contextmanager
    def reading(self) -> Iterator[Path]:
        self.path.stat()
        yield self.path

    @contextmanager
    def writing(self) -> Iterator[Path]:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # Arrow and Spark pass over names that begin with a dot.
        draft = self.path.with_name(f".{uuid.uuid4().hex}.draft")
        try:
            yield draft
            _flush(draft)
            before_change()
            draft.replace(self.path)
            _flush(self.path.parent)
        finally:
            draft.unlink(missing_ok=True)

    def read_version(self) -> tuple[bytes, str] | None:
        try:
            content = self.path.read_bytes()
        except FileNotFoundError:
            return None
        return content, hashlib.sha256(content).hexdigest()

    def replace(self, content: bytes, version: str | None) -> bool:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path.with_name(f".{self.name}.lock")):
            found = self.read_version()
            if (found[1] if found else None) != version:
                return False
            self.write_bytes(content)
            return True

    def touch(self) -> bool:
        try:
            os.utime(self.path)
        except FileNotFoundError:
            return False
        return True

    def delete(self) -> None:
        before_change()
        with suppress(FileNotFoundError):
            if self.path.is_dir():
                shutil.rmtree(self.path)
            else:
                self.path.unlink()

    def make_private(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        if not any(self.path.iterdir()):
            with suppress(PermissionError):  # Someone else owns it, and has chosen who may enter.
                self.path.chmod(self.path.stat().st_mode & ~0o007)

    def remove(self, paths: list[str]) -> None:
        super().remove(paths)
        for folder in sorted(
            {up for path in paths for up in Path(path).parents[:-1]}, reverse=True
        ):
            with suppress(OSError):  # not empty
                (self.path / folder).rmdir()


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _entry(path: Path, name: str) -> Entry:
    status = path.stat()
    # A copy can keep the size and the modification time, but not the change time.
    stamp = f"{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"
    return Entry(name, status.st_size, status.st_mtime, stamp)


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
