"""Go back to an earlier night and its model."""

import logging
from contextlib import suppress
from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.settings import Settings
from pipelines.errors import ServiceError, UserError
from pipelines.io.locations import locate
from pipelines.io.text_files import read_ids
from pipelines.operations.forget.published import rows_of
from pipelines.reader import latest
from pipelines.stages.recommend.controls import read_dismissed
from pipelines.store.erasures import Erasures
from pipelines.store.iceberg import catalog_mark, require_catalog, sync_catalog
from pipelines.store.layout import Store, published_location, safe_run_id
from pipelines.store.leases import lease
from pipelines.store.manifests import Manifest, is_whole, move_latest, replaced
from pipelines.store.registry import Registry, Version
from pipelines.store.rewriting import Unwanted, without_rows, write_manifest

log = logging.getLogger(__name__)


def rollback(settings: Settings, to: str | None = None) -> Manifest:
    """Publish an earlier night's tables again, and move the champion alias to its model.

    The tables lose the rows of today's opt-outs, bots, closed places and dismissed pairs. A model
    that has learnt from a forgotten user does not come back: there is then no champion until the
    next run. If a rollback was cut short, the next call completes it and goes no further back.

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
        current, registry = latest(store.published.url).manifest, Registry(settings, store)
        require_catalog(settings, current)
        if current.get("rolling_back") and (not to or _is_named(current, to)):
            log.warning("An earlier rollback was cut short. This one only completes it.")
        elif entry := _choose(current, to):
            current = _go_back(settings, store, registry, current, entry)
        return _complete(settings, store, registry, current)


def _go_back(
    settings: Settings, store: Store, registry: Registry, current: Manifest, entry: Manifest
) -> Manifest:
    """Check the night of this entry of the history, and move `latest.json` to it."""
    target = (store.published / entry["manifest"]).read_json()
    files = [file for table in (target or {}).get("tables", {}).values() for file in table["files"]]
    if not target or not all(is_whole(store.published, file) for file in files):
        raise UserError(
            f"Files of run {entry['run_id']} are missing or changed. Name another with --to."
        )
    _model_of(target, store, registry)
    unwanted = _not_allowed(settings, Erasures.read(store.root))
    tables = without_rows(store.published, target["tables"], unwanted)
    if tables != target["tables"]:
        folder = target["manifest"].rpartition("/")[0]
        target = write_manifest(store.published, folder, {**target, "tables": tables})

    def change(found: Manifest | None) -> Manifest:
        if found != current:
            raise UserError("A run has just published. Look at its tables, then roll back again.")
        others = [night for night in current["history"] if night != entry]
        history = [{**replaced(current), "rolled_back": True}, *others]
        return {**target, "history": history, "rolling_back": True, **catalog_mark(settings)}

    return move_latest(store.published, change)


def _complete(settings: Settings, store: Store, registry: Registry, restored: Manifest) -> Manifest:
    """Make the champion and the catalog follow `latest.json`, and then note that they have."""
    version, champion = _model_of(restored, store, registry), registry.champion()
    if champion and champion.number != (version and version.number):
        registry.tag(champion, "rolled_back", "yes")
    if version:
        registry.tag(version, "rolled_back", "no")
    registry.set_champion(version)
    sync_catalog(settings, store)
    done = {key: value for key, value in restored.items() if key != "rolling_back"}
    # The work is done. An error here would lead to a retry, which might go back another night.
    with suppress(ServiceError, OSError):
        move_latest(store.published, lambda found: found if found and found != restored else done)
    return done


def _model_of(night: Manifest, store: Store, registry: Registry) -> Version | None:
    """The version that is to be the champion while this night is published."""
    if night["store"] != store.id:
        raise UserError(f"Run {night['run_id']} came from another store. Give that one as --store.")
    number = night["model"]["version"]
    if number == "rule" or night.get("erasures", 0) < Erasures.read(store.root).requests:
        return None
    if (version := registry.version(number)) is None:
        raise UserError(
            f"Version {number} is not in MLflow. Check tracking.uri, or name another run."
        )
    return version


def _not_allowed(settings: Settings, erasures: Erasures) -> Unwanted:
    """Finds the rows that tonight's tables could not have, for their user or their place."""

    def listed(url: str | None, role: str, setting: str) -> list[str]:
        return read_ids(locate(url), role, setting) if url else []

    users = listed(settings.prepare.opted_out, "user_id", "prepare.opted_out")
    users += listed(settings.prepare.bots, "user_id", "prepare.bots")
    places = listed(settings.recommend.closed_places, "poi_id", "recommend.closed_places")
    ids = {"user_id": users, "poi_id": places, "similar_poi_id": places}
    pair, dismissed = ["user_id", "poi_id"], pd.MultiIndex.from_frame(read_dismissed(settings))

    def is_unwanted(rows: pa.Table) -> np.ndarray:
        unwanted = rows_of(erasures)(rows)
        for role in set(ids) & set(rows.column_names):
            unwanted = unwanted | np.asarray(pc.is_in(rows[role], pa.array(ids[role], pa.string())))
        if len(dismissed) and "user_id" in rows.column_names:
            unwanted |= pd.MultiIndex.from_frame(rows.select(pair).to_pandas()).isin(dismissed)
        return unwanted

    return is_unwanted


def _choose(current: Manifest, to: str | None) -> Manifest | None:
    """The entry of the history to go back to, or None if `to` names the current night."""
    history = current.get("history", [])
    for night in history:
        if _is_named(night, to) if to else not night.get("rolled_back"):
            return night
    if to and _is_named(current, to):
        return None
    kept = ", ".join(f"{night['run_id']} ({night['as_of']})" for night in history) or "none"
    raise UserError(f"There is no such earlier night to go back to. Nights kept: {kept}.")


def _is_named(night: Manifest, name: str) -> bool:
    day = f"{datetime.fromisoformat(night['as_of']):%Y-%m-%d}"
    return safe_run_id(name) in (night["run_id"], day)
