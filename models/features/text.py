"""A place's text as hashed words, so that it can borrow from places with the same words."""

import re
import zlib
from dataclasses import dataclass

import numpy as np

from models.data.histories import Places

BUCKETS = 1 << 14
MOST_WORDS = 12


@dataclass(frozen=True)
class Words:
    """The words of each place's category, name and description."""

    text: np.ndarray  # [place]: a row of `buckets`. Places with the same text share one.
    buckets: np.ndarray  # [text, MOST_WORDS], padded with 0

    @staticmethod
    def of(places: Places) -> "Words":
        fields = [f for f in (places.category, places.name, places.description) if f is not None]
        rows: dict[tuple[str | None, ...], int] = {}
        text = np.array([rows.setdefault(each, len(rows)) for each in zip(*fields, strict=True)])
        buckets = np.zeros((len(rows), MOST_WORDS), np.int64)
        for row, each in enumerate(rows):
            found = hashed_words(" ".join(filter(None, each)))
            buckets[row, : len(found)] = found
        return Words(text, buckets)


def hashed_words(text: str) -> list[int]:
    """The buckets, from 1, of a text's first different words. They are stored data.

    >>> hashed_words("Café, CAFÉ & bar")
    [9588, 10416]
    """
    words = list(dict.fromkeys(re.findall(r"\w+", text.casefold())))[:MOST_WORDS]
    return [1 + zlib.crc32(word.encode(errors="replace")) % (BUCKETS - 1) for word in words]
