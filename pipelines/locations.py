"""A file or folder, on disk or in S3, behind one interface. Every write is all or nothing."""

import hashlib
import json
import os
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from filelock import FileLock

from pipelines.errors import UserError, redact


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

    @abstractmethod
    def writing(self) -> AbstractContextManager[Path]:
        """A local path to fill. It becomes this file if the block ends without an error."""

    @abstractmethod
    def read_version(self) -> tuple[bytes, str] | None:
        """The content, and the version to give to `replace`; None if there is no such file."""

    @abstractmethod
    def replace(self, content: bytes, version: str | None) -> bool:
        """Write only if the file is still at `version` (None: still absent)."""

    @abstractmethod
    def delete(self) -> None:
        """Remove this file, or this folder and all in it, if it is there."""

    def remove(self, paths: list[str]) -> None:
        """Remove these files below this folder."""
        for path in paths:
            (self / path).delete()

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

    def delete(self) -> None:
        with suppress(FileNotFoundError):
            if self.path.is_dir():
                shutil.rmtree(self.path)
            else:
                self.path.unlink()

    def remove(self, paths: list[str]) -> None:
        super().remove(paths)
        for folder in sorted(
            {up for path in paths for up in Path(path).parents[:-1]}, reverse=True
        ):
            with suppress(OSError):  # not empty
                (self.path / folder).rmdir()


def locate(where: str | os.PathLike[str]) -> Location:
    """The location that a user's path or URL names."""
    text = os.fspath(where).removeprefix("file://")
    if text.startswith(("s3://", "s3a://")):
        from pipelines.s3 import S3Location

        return S3Location.parse(text)
    if "://" in text:
        raise UserError(f"{redact(text)} is neither a path nor an s3:// URL. Copy it to one.")
    return DiskLocation(os.path.abspath(os.path.expanduser(text)))


def to_json(value: Any) -> str:
    return json.dumps(value, indent=2, default=str, allow_nan=False) + "\n"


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
