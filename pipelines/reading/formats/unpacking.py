"""Compressed files and archives, known by their first bytes, become plain local files."""

import bz2
import gzip
import lzma
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from pipelines.errors import UserError, is_disk_full
from pipelines.reading.sources import why_passed_over

MOST_LAYERS = 4
# Real dumps pack about 10 to 1. The first 64 MB are free of the limit, for the sake of small files.
MOST_RATIO = 300
FREE_BYTES = 64 << 20
_DAMAGED = (
    OSError,
    EOFError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
    pa.ArrowException,
)
_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path: pa.input_stream(str(path), compression="zstd"),
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}


class CannotUnpack(UserError):
    """An archive is damaged, or beyond a limit."""


def unpack(path: Path, name: str, most_gb: float) -> Iterator[tuple[str, Path]]:
    """Each plain file within, with its name. A file lasts until the next one is asked for.

    Members are copied to names of our own, so their paths and links lead nowhere.
    """
    room = min(most_gb * 1e9, FREE_BYTES + MOST_RATIO * path.stat().st_size)

    too_large = CannotUnpack(
        f"It unpacks to more than the limit of {most_gb:g} GB (ingest.max_unpacked_gb). Raise that."
        if room == most_gb * 1e9
        else f"It unpacks to more than the limit of {MOST_RATIO} times its size plus "
        f"{FREE_BYTES >> 20} MB. If it is a real dump, unpack it first."
    )

    def walk(path: Path, name: str, depth: int) -> Iterator[tuple[str, Path]]:
        nonlocal room
        size = _workbook_size(path)
        if size is not None and size > room:
            raise too_large
        members = _members(path, name) if size is None else None
        if members is None:
            yield name, path
            return
        if depth == MOST_LAYERS:
            raise CannotUnpack(
                f"It is packed beyond the limit of {MOST_LAYERS} layers. Unpack it first."
            )
        for inner_name, stream in members:
            with tempfile.TemporaryDirectory(prefix="nextpoi-") as folder:
                inner = Path(folder, "unpacked")
                with stream, inner.open("wb") as out:
                    while chunk := stream.read(1 << 20):
                        room -= len(chunk)
                        if room < 0:
                            raise too_large
                        out.write(chunk)
                yield from walk(inner, inner_name, depth + 1)

    try:
        yield from walk(path, name, 0)
    except _DAMAGED as error:
        if is_disk_full(error) or getattr(error, "filename", None):
            raise
        raise CannotUnpack(
            f"It cannot be unpacked ({error}). It may be cut short or encrypted: copy it again."
        ) from None


def _members(path: Path, name: str) -> Iterator[tuple[str, Any]] | None:
    with path.open("rb") as file:
        head = file.read(512)
    for magic, opener in _STREAMS.items():
        if head.startswith(magic):
            return iter([(name, opener(path))])
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return _zip_members(path, name)
    if head[257:263] in (b"ustar\0", b"ustar "):
        return _tar_members(path, name)
    return None


def _workbook_size(path: Path) -> int | None:
    """The unpacked bytes of a zip file that is a spreadsheet, and is read as it is; else None."""
    with path.open("rb") as file:
        if file.read(4) != b"PK\3\4":
            return None
    with zipfile.ZipFile(path) as archive:
        is_workbook = {"[Content_Types].xml", "mimetype"} & set(archive.namelist())
        return sum(member.file_size for member in archive.infolist()) if is_workbook else None


def _zip_members(path: Path, name: str) -> Iterator[tuple[str, Any]]:
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.file_size and not why_passed_over(member.filename.removeprefix("./")):
                yield f"{name}!{member.filename}", archive.open(member)


def _tar_members(path: Path, name: str) -> Iterator[tuple[str, Any]]:
    with tarfile.open(path, "r:") as archive:
        for member in archive:
            inner = member.name.removeprefix("./")
            if member.isfile() and member.size and not why_passed_over(inner):
                yield f"{name}!{inner}", archive.extractfile(member)
