"""Go back to an earlier night and its model."""

from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.io.locations import locate
from pipelines.io.text_files import read_ids
from pipelines.operations.forget.published import rows_of
from pipelines.reader import latest
from pipelines.store.erasures import Erasures
from pipelines.store.layout import Store, published_location, safe_run_id
from pipelines.store.leases import lease
from pipelines.store.manifests import Manifest, is_whole, move_latest, replaced
from pipelines.store.registry import Registry
from pipelines.store.rewriting import Unwanted, without_rows, write_manifest


def rollback(settings: Settings, to: str | None = None) -> Manifest:
    """Publish an earlier night's tables again, and move the champion alias to its model.

    The tables lose the rows of today's opt-outs and closed places. A model that has learnt from a
    forgotten user does not come back: there is then no champion until the next run.

    Args:
        to: A run id, or a date such as `2024-05-20`. By default it is the most recent earlier night
            that was not itself rolled back.

    Returns:
        The new content of `latest.json`.

    Raises:
        UserError: If there is no such night, if its files or its model are gone, if it came from
            another store, or if a run publishes at the same time.
    """
    latest(published_location(settings).url)  # Its error is the one to give for a wrong location.
    store = Store.open(settings)
    with lease(store.root, "champion"):
        return _go_back(settings, store, to)


def _go_back(settings: Settings, store: Store, to: str | None) -> Manifest:
    current, erasures = latest(store.published.url).manifest, Erasures.read(store.root)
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
    if target.get("erasures", 0) < erasures.requests:
        number = "rule"  # Its model has learnt from someone who is now forgotten.
    version = None if number == "rule" else registry.version(number)
    if version is None and number != "rule":
        raise UserError(
            f"Version {number} is not in MLflow. Check tracking.uri, or name another run."
        )

    tables = without_rows(store.published, target["tables"], _not_allowed(settings, erasures))
    if tables != target["tables"]:
        folder = target["manifest"].rpartition("/")[0]
        target = write_manifest(store.published, folder, {**target, "tables": tables})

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


def _not_allowed(settings: Settings, erasures: Erasures) -> Unwanted:
    """Finds the rows of users who have opted out or been forgotten, and of closed places."""
    files = {
        "user_id": (settings.prepare.opted_out, "prepare.opted_out"),
        "poi_id": (settings.recommend.closed_places, "recommend.closed_places"),
    }
    ids = {
        role: read_ids(locate(url), role, setting) for role, (url, setting) in files.items() if url
    }

    def is_unwanted(rows: pa.Table) -> np.ndarray:
        unwanted = rows_of(erasures)(rows)
        for role in set(ids) & set(rows.column_names):
            unwanted = unwanted | np.asarray(pc.is_in(rows[role], pa.array(ids[role], pa.string())))
        return unwanted

    return is_unwanted


def _choose(history: list[Manifest], to: str | None) -> Manifest:
    for night in history:
        names = night["run_id"], f"{datetime.fromisoformat(night['as_of']):%Y-%m-%d}"
        if safe_run_id(to) in names if to else not night.get("rolled_back"):
            return night
    kept = ", ".join(f"{night['run_id']} ({night['as_of']})" for night in history) or "none"
    raise UserError(f"There is no such earlier night to go back to. Nights kept: {kept}.")
