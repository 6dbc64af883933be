"""Go back to an earlier night and its model."""

from datetime import datetime

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.reader import latest
from pipelines.store.layout import Store, published_location, safe_run_id
from pipelines.store.manifests import Manifest, is_whole, move_latest, replaced
from pipelines.store.registry import Registry


def rollback(settings: Settings, to: str | None = None) -> Manifest:
    """Publish an earlier night's tables again, and move the champion alias to its model.

    Args:
        to: A run id, or a date such as `2024-05-20`. By default it is the most recent earlier night
            that was not itself rolled back.

    Returns:
        The new content of `latest.json`.

    Raises:
        UserError: If there is no such night, if its files or its model are gone, if it came from
            another store, or if a run publishes at the same time.
    """
    current = latest(published_location(settings).url).manifest
    store = Store.open(settings)
    entry = _choose(current.get("history", []), to)
    target = (store.published / entry["manifest"]).read_json()
    files = [file for table in (target or {}).get("tables", {}).values() for file in table["files"]]
    if not target or not all(is_whole(store.published, file) for file in files):
        raise UserError(
            f"Files of run {entry['run_id']} are missing or changed. Name another with --to."
        )
    if target["store"] != store.id:
        raise UserError(f"Run {entry['run_id']} came from another store. Give that one as --store.")
    registry, number = Registry(settings, store), target["model"]["version"]
    version = None if number == "rule" else registry.version(number)
    if version is None and number != "rule":
        raise UserError(
            f"Version {number} is not in MLflow. Check tracking.uri, or name another run."
        )

    def change(found: Manifest | None) -> Manifest:
        if found != current:
            raise UserError("A run has just published. Look at its tables, then roll back again.")
        others = [night for night in current["history"] if night != entry]
        return {**target, "history": [{**replaced(current), "rolled_back": True}, *others]}

    restored = move_latest(store.published, change)
    if (champion := registry.champion()) and champion.number != number:
        registry.tag(champion, "rolled_back", "yes")
    if version:
        registry.tag(version, "rolled_back", "no")
    registry.set_champion(version)
    return restored


def _choose(history: list[Manifest], to: str | None) -> Manifest:
    for night in history:
        names = night["run_id"], f"{datetime.fromisoformat(night['as_of']):%Y-%m-%d}"
        if safe_run_id(to) in names if to else not night.get("rolled_back"):
            return night
    kept = ", ".join(f"{night['run_id']} ({night['as_of']})" for night in history) or "none"
    raise UserError(f"There is no such earlier night to go back to. Nights kept: {kept}.")
