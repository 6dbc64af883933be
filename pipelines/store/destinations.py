"""The store's notes of every place that it has published to, so that `forget` reaches them all."""

import socket
from dataclasses import dataclass

from pipelines.errors import ServiceError, UserError
from pipelines.io.base import Location
from pipelines.io.disk import DiskLocation
from pipelines.io.locations import locate
from pipelines.store.digests import digest
from pipelines.store.formats import FORMAT, check_format
from pipelines.store.layout import Store

_NOTES = "destinations"


@dataclass(frozen=True)
class Destination:
    """A publishing folder, and the machine that first published there, if the store has a note."""

    root: Location
    host: str | None = None

    def note_in(self, store: Store) -> Location:
        return store.root / _NOTES / f"{digest(self.root.url)}.json"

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
    for summary in store.summaries():
        if url := summary.get("publish", {}).get("location"):
            is_in_a_store = locate(f"{url.rpartition('/')[0]}/store.json")
            if not (url.endswith("/recommendations") and is_in_a_store.stat()):
                found[locate(url)] = Destination(locate(url))
    for entry in (store.root / _NOTES).files():
        file = store.root / _NOTES / entry.path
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
