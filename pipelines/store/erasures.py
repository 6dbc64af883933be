"""What `forget` keeps in the store: who has been forgotten, and where copies of the data are.

A copy may be on one worker's own disk. The store's note of it lets `forget` say so from any other.
"""

import hmac
import json
import re
import secrets
import socket
import uuid
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.errors import ServiceError, UserError
from pipelines.io import locate
from pipelines.io.ids import clean_id
from pipelines.io.locations import DiskLocation, Location, to_json
from pipelines.store.formats import FORMAT, check_format, digest
from pipelines.store.layout import Store
from pipelines.store.summaries import PublishSummary

FILE = "erasures.json"
ERASED = "[erased]"
_QUOTED = re.compile(r"'([^'\n]*)'|\"([^\"\n]*)\"")
# The pieces of a path that may be an id: the value of a `key=value` folder, and the file's stem.
_PATH_PIECE = re.compile(r"(?P<key>\b\w+=)(?P<value>[^/=]+)(?=/)|(?<=/)[^/.]+(?=\.[^/]*$)")
_HASH_BYTES = 16
# The store's folders of notes.
_DESTINATIONS = "destinations"
_BACKTESTS = "backtests"
_ID_FILE = ".folder-id"  # Two workers may each have a folder of the same path.


@dataclass(frozen=True)
class Erasures:
    """The forgotten users of one store.

    Attributes:
        key: The store's own key of the hashes, in hexadecimal.
        hashes: One for each user.
        requests: How many requests have erased someone's check-ins. Runs and models record the
            number that they were made under, and one with a lower number may have seen such a user.
        is_unfinished: Whether a request has begun to remove things, and has not ended.
        ids_as_written: Whether `7.0` in a text is another id than `7`. It is not stored.
        spared: Pieces of files' names that only look like an id. They are not stored.
    """

    key: str = ""
    hashes: frozenset[str] = frozenset()
    requests: int = 0
    is_unfinished: bool = False
    ids_as_written: bool = False
    spared: frozenset[str] = frozenset()

    @staticmethod
    def read(store: Location, ids_as_written: bool = False) -> "Erasures":
        """Those of the store at this location. It need not exist."""
        return replace(_read(store / FILE)[0], ids_as_written=ids_as_written)

    def adding(self, user_ids: Iterable[str], had_checkins: bool = True) -> "Erasures":
        """A copy with these users too. Users without check-ins do not count as a request."""
        keyed = replace(self, key=self.key or secrets.token_hex(32))
        hashes = self.hashes | set(map(keyed._hash, user_ids))
        if had_checkins and hashes != self.hashes:
            return replace(keyed, hashes=hashes, requests=self.requests + 1)
        return replace(keyed, hashes=hashes)

    def sparing(self, files: Iterable[str]) -> "Erasures":
        """A copy that leaves these files' names alone, because they have other users' rows."""
        pieces = {piece[0] for name in files for piece in _PATH_PIECE.finditer(name)}
        return replace(self, spared=self.spared | pieces)

    def __contains__(self, user_id: str) -> bool:
        """Whether exactly this id is forgotten."""
        return bool(self.hashes) and self._hash(user_id) in self.hashes

    def among(self, user_ids: pa.Array | pa.ChunkedArray) -> np.ndarray:
        """[row] Whether each id is that of a forgotten user."""
        distinct = pc.unique(user_ids).drop_null().to_pylist() if self.hashes else []
        found = pa.array([each for each in distinct if each in self], pa.string())
        return np.asarray(pc.is_in(user_ids, found), bool)

    def among_written(self, user_ids: pa.ChunkedArray) -> np.ndarray:
        """As `among`, for ids that ingest has not cleaned."""
        distinct = pc.unique(user_ids).to_pylist() if self.hashes else []
        found = pa.array(filter(self._is_spelt, distinct), pa.string())
        return np.asarray(pc.is_in(user_ids, found), bool)

    def among_rejected(self, user_ids: pa.Array, texts: pa.Array) -> np.ndarray:
        """[row] Whether each rejected row is theirs. If its user is null, its text decides."""
        is_theirs = self.among(user_ids).copy()
        is_unread = np.asarray(user_ids.is_null(), bool)
        is_theirs[is_unread] = [self.in_line(t or "") for t in texts.filter(is_unread).to_pylist()]
        return is_theirs

    def in_line(self, text: str) -> bool:
        """Whether any field of a line names a forgotten user, whatever its column."""
        fields = re.split(r"[,;\t|\x01\r\n{}\[\]]|\":", text)
        fields += text.split() if len(fields) == 1 else []
        fields += [single or double for single, double in _QUOTED.findall(text)]
        return any(self._is_spelt(field.strip(" \"'=\ufeff")) for field in fields)

    def is_in_name(self, file: str) -> bool:
        """Whether a file's path names a forgotten user, as `7.csv` or `user_id=7/a.csv` do."""
        return _PATH_PIECE.sub(self._redact_piece, file) != file

    def redact(self, value: Any) -> Any:
        """JSON without the rows of forgotten users, or their ids in messages and file names."""
        if not self.hashes or (isinstance(value, dict) and value.get("user_id")):
            return value  # A row of another user stays as it is.
        if isinstance(value, dict):
            if value.get("examples") and self.is_in_name(value.get("file", "")):
                value = {**value, "examples": {}}  # It is the record of their own file.
            return {self.redact(key): self.redact(each) for key, each in value.items()}
        if isinstance(value, list):
            return [self.redact(each) for each in value if not self._is_their_row(each)]
        if not isinstance(value, str):
            return value
        # A message that quotes their id may quote the rest of their row beside it.
        if any(self.in_line(single or double) for single, double in _QUOTED.findall(value)):
            value = _QUOTED.sub(ERASED, value)
        return _PATH_PIECE.sub(self._redact_piece, value)

    def _redact_piece(self, piece: re.Match[str]) -> str:
        if piece[0] in self.spared or not self._is_spelt(piece["value"] or piece[0]):
            return piece[0]
        return (piece["key"] or "") + ERASED

    def _is_their_row(self, row: Any) -> bool:
        if not isinstance(row, dict):
            return False
        if row.get("user_id"):
            return str(row["user_id"]) in self
        return self.in_line(str(row.get("text", "")))

    def _is_spelt(self, text: str) -> bool:
        """Whether text that ingest has not cleaned, such as `101.0`, is a forgotten id."""
        meant = text if self.ids_as_written else clean_id(text)
        return any(each and each in self for each in {text, meant})

    def _hash(self, user_id: str) -> str:
        digest = hmac.digest(bytes.fromhex(self.key), user_id.encode(errors="replace"), "sha256")
        return digest[:_HASH_BYTES].hex()


def record_erasures(
    store: Location, user_ids: list[str], had_checkins: bool = True, is_unfinished: bool = False
) -> Erasures:
    """Add users to a store's file, and return its new content."""
    before, version = _read(store / FILE)
    after = replace(before.adding(user_ids, had_checkins), is_unfinished=is_unfinished)
    content = {
        "format": FORMAT,
        "key": after.key,
        "requests": after.requests,
        "unfinished": after.is_unfinished,
        "hashes": sorted(after.hashes),
    }
    if after != before and not (store / FILE).replace(to_json(content).encode(), version):
        raise ServiceError(f"{store / FILE} was changed meanwhile. Run the command again.")
    return after


def _read(location: Location) -> tuple[Erasures, str | None]:
    if (found := location.read_version()) is None:
        return Erasures(), None
    try:
        stored = check_format(json.loads(found[0]), location)
        erasures = Erasures(
            key=stored["key"],
            hashes=frozenset(stored["hashes"]),
            requests=stored["requests"],
            is_unfinished=stored.get("unfinished", False),
        )
    except (ValueError, KeyError, AttributeError):
        raise UserError(
            f"{location} is damaged. Restore it from a backup, or forgotten users could return."
        ) from None
    return erasures, found[1]


@dataclass(frozen=True)
class Destination:
    """A publishing folder, and the machine that first published there, if the store has a note."""

    root: Location
    host: str | None = None

    def note_in(self, store: Store) -> Location:
        return store.root / _DESTINATIONS / f"{digest(self.root.url)}.json"

    @property
    def is_out_of_reach(self) -> bool:
        """Whether it is out of reach. A folder that its own machine no longer sees is deleted."""
        try:
            is_empty = not self.root.files()
        except (OSError, ServiceError, UserError):
            return True
        is_foreign = self.host not in (None, socket.gethostname())
        return is_empty and is_foreign and isinstance(self.root, DiskLocation)


def destinations(store: Store) -> list[Destination]:
    """Every place that may hold the store's tables, beginning with tonight's."""
    found = {root: Destination(root) for root in (store.published, _own_folder(store))}
    # A store that is older than its notes has only its runs' summaries.
    for run in store.kept_runs():
        if published := run.result(PublishSummary):
            url = published.location
            is_in_a_store = locate(f"{url.rpartition('/')[0]}/store.json")
            if not (url.endswith("/recommendations") and is_in_a_store.stat()):
                found[locate(url)] = Destination(locate(url))
    for entry in (store.root / _DESTINATIONS).files():
        file = store.root / _DESTINATIONS / entry.path
        if entry.path.endswith(".json") and (note := file.read_json()):
            root = locate(check_format(note, file)["url"])
            found[root] = Destination(root, note["host"])
    return list(found.values())


def note_destinations(store: Store) -> None:
    """Note those that have no note. The store's own folder needs none, and moves with it."""
    for each in destinations(store):
        if each.host is None and each.root != _own_folder(store):
            note = {"format": FORMAT, "url": each.root.url, "host": socket.gethostname()}
            each.note_in(store).write_json(note)


def _own_folder(store: Store) -> Location:
    return store.root / "recommendations"


@dataclass(frozen=True)
class BacktestFolder:
    """One folder, with the random id that it holds and the machine that first worked in it."""

    id: str
    path: str
    host: str

    def note_in(self, store: Location) -> Location:
        return store / _BACKTESTS / f"{self.id}.json"

    @property
    def is_here(self) -> bool:
        """Whether this machine sees that very folder."""
        return _id_of(locate(self.path)) == self.id

    @property
    def is_elsewhere(self) -> bool:
        """If the machine that made it no longer sees it, it has been deleted."""
        return not self.is_here and self.host != socket.gethostname()


def note_backtest_folder(store: Location, folder: Location) -> None:
    """Note a folder in a store, if that exists, before any check-in is copied there."""
    (folder / _ID_FILE).replace(uuid.uuid4().hex.encode(), None)
    noted = BacktestFolder(str(_id_of(folder)), folder.url, socket.gethostname())
    if (store / "store.json").stat() and not noted.note_in(store).stat():
        noted.note_in(store).write_json({"format": FORMAT, **asdict(noted)})


def backtest_folders(store: Location) -> list[BacktestFolder]:
    """The folders that are noted in a store."""
    found = []
    for entry in (store / _BACKTESTS).files():
        file = store / _BACKTESTS / entry.path
        if entry.path.endswith(".json") and (note := file.read_json()):
            check_format(note, file)
            found.append(BacktestFolder(note["id"], note["path"], note["host"]))
    return found


def _id_of(folder: Location) -> str | None:
    try:
        found = (folder / _ID_FILE).read_version()
    except OSError:
        return None
    return found[0].decode() if found else None
