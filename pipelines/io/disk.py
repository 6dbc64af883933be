"""Files on a local or shared disk."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

from pipelines.io.base import Entry, Location, before_change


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
