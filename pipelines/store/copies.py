"""The store's notes of where its data has been published or copied, so that `forget` finds it.

A folder may be on one worker's own disk. The note lets `forget` say so from any other.
"""

import socket
import uuid
from dataclasses import asdict, dataclass

from pipelines.errors import ServiceError, UserError
from pipelines.io.base import Location
from pipelines.io.disk import DiskLocation
from pipelines.io.locations import locate
from pipelines.store.digests import digest
from pipelines.store.formats import FORMAT, check_format
from pipelines.store.layout import Store
from pipelines.store.summaries import PublishSummary

# The store's folders of notes.
_DESTINATIONS = "destinations"
_BACKTESTS = "backtests"
_ID_FILE = ".folder-id"  # Two workers may each have a folder of the same path.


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
