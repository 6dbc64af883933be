"""`erasures.json`: who has been forgotten, as keyed hashes, and how to recognise their traces."""

import hmac
import json
import re
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.errors import ServiceError, UserError
from pipelines.io.base import Location, to_json
from pipelines.io.ids import clean_id
from pipelines.store.formats import FORMAT, check_format

FILE, ERASED = "erasures.json", "[erased]"
_QUOTED = re.compile(r"'([^'\n]*)'|\"([^\"\n]*)\"")
_PATH_PIECE = re.compile(r"(?<==)[^/=]+(?=/)|(?<=/)[^/.]+(?=\.[^/]*$)")


@dataclass(frozen=True)
class Erasures:
    """The forgotten users of one store.

    Attributes:
        key: The store's own key of the hashes, in hexadecimal.
        hashes: One for each user.
        requests: How many requests have added someone. Runs and models record the number that they
            were made under, and one with a lower number may have seen a forgotten user.
    """

    key: str = ""
    hashes: frozenset[str] = frozenset()
    requests: int = 0

    @staticmethod
    def read(store: Location) -> "Erasures":
        """Those of the store at this location. It need not exist."""
        return _read(store / FILE)[0]

    def adding(self, user_ids: Iterable[str]) -> "Erasures":
        """A copy with these users too."""
        keyed = Erasures(self.key or secrets.token_hex(32))
        hashes = self.hashes | set(map(keyed._hash, user_ids))
        return Erasures(keyed.key, hashes, self.requests + (hashes != self.hashes))

    def __contains__(self, user_id: str) -> bool:
        """It also knows an id as a spreadsheet spoils it, such as `101.0`."""
        return bool(self.hashes) and any(
            each and self._hash(each) in self.hashes for each in {user_id, clean_id(user_id)}
        )

    def among(self, user_ids: pa.Array | pa.ChunkedArray) -> np.ndarray:
        """[row] Whether each id is that of a forgotten user."""
        distinct = pc.unique(user_ids).drop_null().to_pylist() if self.hashes else []
        found = pa.array(
            [each for each in distinct if self._hash(each) in self.hashes], pa.string()
        )
        return np.asarray(pc.is_in(user_ids, found), bool)

    def in_line(self, text: str) -> bool:
        """Whether any field of a rejected row names a forgotten user, whatever its column."""
        fields = re.split(r"[,;\t|\x01\r\n{}\[\]]|\":", text)
        fields += text.split() if len(fields) == 1 else []
        fields += [single or double for single, double in _QUOTED.findall(text)]
        return any(field.strip(" \"'=\ufeff") in self for field in fields)

    def redact(self, value: Any) -> Any:
        """JSON without the rows of forgotten users, or their ids in messages and file names."""
        if not self.hashes:
            return value
        if isinstance(value, dict):
            return {self.redact(key): self.redact(each) for key, each in value.items()}
        if isinstance(value, list):
            return [self.redact(each) for each in value if not self._is_their_row(each)]
        if not isinstance(value, str):
            return value
        # A message that quotes their id may quote the rest of their row beside it.
        if any((single or double) in self for single, double in _QUOTED.findall(value)):
            value = _QUOTED.sub(ERASED, value)
        return _PATH_PIECE.sub(lambda piece: ERASED if piece[0] in self else piece[0], value)

    def _is_their_row(self, row: Any) -> bool:
        if not isinstance(row, dict):
            return False
        return str(row.get("user_id", "")) in self or self.in_line(str(row.get("text", "")))

    def _hash(self, user_id: str) -> str:
        return hmac.digest(bytes.fromhex(self.key), user_id.encode(errors="replace"), "sha256")[
            :16
        ].hex()


def record_erasures(store: Location, user_ids: list[str]) -> Erasures:
    """Add users to a store's file, and return its new content."""
    before, version = _read(store / FILE)
    after = before.adding(user_ids)
    content = {
        "format": FORMAT,
        "key": after.key,
        "requests": after.requests,
        "hashes": sorted(after.hashes),
    }
    if after != before and not (store / FILE).replace(to_json(content).encode(), version):
        raise ServiceError(f"{store / FILE} was changed meanwhile. Run the command again.")
    return after


def copy_erasures(store: Location, other: Location) -> None:
    """Make a store that is derived from `store`, such as a backtest's, keep the same people out."""
    if found := (store / FILE).read_version():
        (other / FILE).write_bytes(found[0])


def _read(location: Location) -> tuple[Erasures, str | None]:
    if (found := location.read_version()) is None:
        return Erasures(), None
    try:
        stored = check_format(json.loads(found[0]), location)
        return Erasures(stored["key"], frozenset(stored["hashes"]), stored["requests"]), found[1]
    except (ValueError, KeyError, AttributeError):
        raise UserError(
            f"{location} is damaged. Restore it from a backup, or forgotten users could return."
        ) from None
