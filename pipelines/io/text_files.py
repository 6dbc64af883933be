"""Users' text files, in whatever encoding they were saved."""

import codecs
import re
from pathlib import Path

from pipelines.errors import UserError
from pipelines.io.base import Location

CHUNK = 1 << 22
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]


def detect_encoding(path: Path) -> str | None:
    """The encoding, or None for a code page that cannot be told from others."""
    with path.open("rb") as file:
        head = file.read(4096)
        for mark, name in _MARKS:
            if head.startswith(mark):
                return name
        even = head[::2].count(0)
        odd = head[1::2].count(0)
        if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
        file.seek(0)
        good = 0
        bad = 0
        in_runs = 0
        while (chunk := file.read(CHUNK) + file.readline(CHUNK)) and good + bad < 100_000:
            if not chunk.isascii():
                text = chunk.decode("utf-8", "surrogateescape")
                broken = len(text) - len(chunk.decode("utf-8", "ignore"))
                bad += broken
                good += len(text) - broken - len(chunk.decode("ascii", "ignore"))
                if broken:
                    in_runs += sum(
                        map(len, re.findall(rb"(?:[\x80-\xff]{3,}|[\x81\x8d-\x90\x9d])", chunk))
                    )
    if bad <= good:
        return "utf-8"
    # Western text has an accent here and there. Whole words of high bytes are another script.
    return "cp1252" if in_runs < bad / 4 else None


def read_text(location: Location, setting: str) -> str:
    """A small file that `setting` names, with plain line ends."""
    if location.stat() is None:
        raise UserError(f"There is no file {location}. Correct {setting}.")
    with location.reading() as path:
        try:
            return decoded(path)
        except UnicodeError:
            raise UserError(
                f"{location} ({setting}) is not readable text. Save it as UTF-8."
            ) from None


def decoded(path: Path) -> str:
    """A local file's text, without the marks that Windows programs put at its two ends."""
    return path.read_text(detect_encoding(path) or "utf-8").lstrip("\ufeff").rstrip("\x1a")
