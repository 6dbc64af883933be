"""Users' text files, in whatever encoding they were saved."""

import re
from functools import partial
from itertools import islice
from pathlib import Path

import chardet

from pipelines.errors import UserError
from pipelines.io.locations import Location

ENCODINGS = [
    *("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp874"),
    *("cp932", "gb18030", "cp949", "big5hkscs"),
]
BLOCK = 1 << 18
MOST_BLOCKS = 4  # with other letters than ASCII's, that are looked at


def detect_encoding(path: Path) -> str | None:
    """The encoding, or None if the file is no text."""
    found = chardet.detect(
        _sample(path), include_encodings=ENCODINGS, compat_names=False, no_match_encoding=None
    )
    return found["encoding"]


def _sample(path: Path) -> bytes:
    """The words of a file. Among a table's ids and numbers, a few names would count for nothing."""
    with path.open("rb") as file:
        head = file.read(1000)
        if b"\0" in head[:100]:  # Its characters have several bytes, so it cannot be cut up.
            return head
        file.seek(0)
        blocks = (each for each in iter(partial(file.read, BLOCK), b"") if not each.isascii())
        text = b"".join(islice(blocks, MOST_BLOCKS)).removeprefix(b"\xef\xbb\xbf")
    words = list(dict.fromkeys(re.split(rb"[\0-\x1f,;\"0-9:]+", text)))
    accented = [word for word in words if not word.isascii()]
    # A name that was cut within a letter costs its own row, and must not decide for the others.
    whole = [word for word in accented if word.decode(errors="ignore").encode() == word]
    header = [word for word in words[:8] if word.isascii() and accented]
    return b" ".join(header + (whole if 2 * len(whole) >= len(accented) else accented))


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
