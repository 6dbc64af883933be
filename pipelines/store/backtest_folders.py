"""The store's notes of the folders in which backtests keep copies of its users' check-ins.

Such a folder may be on one worker's own disk. The note lets `forget` say so from any other.
"""

import socket
import uuid
from dataclasses import asdict, dataclass

from pipelines.io.base import Location
from pipelines.io.locations import locate
from pipelines.store.formats import FORMAT, check_format

_NOTES = "backtests"
_ID_FILE = ".folder-id"  # Two workers may each have a folder of the same path.


@dataclass(frozen=True)
class BacktestFolder:
    """One folder, with the random id that it holds and the machine that first worked in it."""

    id: str
    path: str
    host: str

    def note_in(self, store: Location) -> Location:
        return store / _NOTES / f"{self.id}.json"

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
    for entry in (store / _NOTES).files():
        file = store / _NOTES / entry.path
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
