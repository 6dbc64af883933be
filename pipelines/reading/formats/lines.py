"""A text file as blocks of whole lines in UTF-8, whatever its encoding and line ends."""

import codecs
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from pipelines.errors import UserError
from pipelines.io.text_files import detect_encoding

BLOCK_BYTES = 1 << 22
MOST_LINE_BYTES = 1 << 20
# Marks bytes that the encoding does not allow. Not U+FFFD, which real dumps hold as a character.
BAD_BYTES = "\ufdd0"
codecs.register_error("nextpoi", lambda error: (BAD_BYTES, error.end))


def choose_encoding(path: Path, setting: str | None) -> str:
    """The encoding that was set, or else the one that the bytes show."""
    encoding = setting or detect_encoding(path)
    if encoding is None:
        raise UserError(
            "It is no text in a usual encoding. If it is a text file, name its encoding, "
            "as in --set ingest.encoding=koi8-r."
        )
    return encoding


def line_blocks(path: Path, encoding: str) -> Iterator[pa.StringArray]:
    """The file's lines, about `BLOCK_BYTES` at a time. Every line ends in one line feed."""
    decoder = codecs.getincrementaldecoder(encoding)("nextpoi")
    is_ascii_superset = codecs.lookup(encoding).name in ("utf-8", "cp1252")
    rest = b""
    with path.open("rb") as file:
        while True:
            chunk = file.read(BLOCK_BYTES)
            at_end = not chunk
            if not (is_ascii_superset and chunk.isascii() and not decoder.getstate()[0]):
                try:
                    chunk = decoder.decode(chunk, at_end).replace("\ufeff", "").encode()
                except UnicodeError as error:
                    raise UserError(
                        f"It is not {encoding} ({error}). Correct ingest.encoding."
                    ) from None
            data = (rest + chunk).rstrip(b"\x1a") + b"\n" if at_end else rest + chunk
            if b"\r" in data:  # the last one may be half of a CRLF, so it waits for the next block
                data = data.replace(b"\r\n", b"\n")
                data = data[:-1].replace(b"\r", b"\n") + data[-1:]
            ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
            offsets = np.concatenate([[0], ends]).astype(np.int32)
            rest = data[offsets[-1] :]
            if max(len(rest), np.diff(offsets).max(initial=0)) > MOST_LINE_BYTES:
                raise UserError(
                    "It has a line beyond the limit of 1 MB. Give one check-in to a line."
                )
            if len(ends):
                yield pa.StringArray.from_buffers(
                    len(ends), pa.py_buffer(offsets), pa.py_buffer(data)
                )
            if at_end:
                return
