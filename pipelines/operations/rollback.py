"""Going back to an earlier night and its model, without the rows that may not be shown today."""

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cache, partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from models.data.histories import MOVE_HOURS
from models.data.lookups import Ids
from pipelines.config.settings import RecommendSettings, Settings
from pipelines.errors import ServiceError, UserError
from pipelines.policy.versions import why_not_restore
from pipelines.reader import latest
from pipelines.reading.side_files import read_exclusions
from pipelines.scoring.categories import unmatched
from pipelines.scoring.controls import dismissed_table, latest_policy
from pipelines.scoring.visibility import POLICY_FILE, Facts, Visibility, breaches, coded
from pipelines.store.erasures import Erasures
from pipelines.store.exclusions import Exclusions
from pipelines.store.iceberg import sync_catalog
from pipelines.store.layout import Store, published_location, safe_run_id
from pipelines.store.leases import lease
from pipelines.store.ledger import list_dumps, naming_damaged_files
from pipelines.store.lineage import Situation, opt_out_digest
from pipelines.store.manifests import (
    DISMISSED_TABLE,
    Manifest,
    NightEntry,
    Tables,
    is_whole,
    move_latest,
    read_earlier,
    replaced,
    without_rows,
    write_anew,
    write_manifest,
)
from pipelines.store.places import facts_today
from pipelines.store.prepared import latest_places
from pipelines.store.registry import Registry, Version
from pipelines.store.summaries import NO_VERSION

log = logging.getLogger(__name__)
_PAIR = pa.schema({"user_id": pa.string(), "poi_id": pa.string()})


def rollback(settings: Settings, to: str | None = None) -> Manifest:
    """Publish an earlier night's tables again, and move the champion alias to its model.

    The tables lose the rows that may not be shown today. A model that has learnt from data which
    was taken back does not return: there is then no champion until the next run. If a rollback was
    cut short, the next call completes it and goes no further back.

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
    with lease(store.root, "champion"), naming_damaged_files(store):
        current = latest(store.published.url).manifest
        registry = Registry(settings, store)
        if current["catalog"] and not settings.iceberg.uri:
            raise UserError(
                "These tables are in an Iceberg catalog, which must change with them. Set "
                "iceberg.uri as the nightly run has it."
            )
        if current["rolling_back"] and (not to or _is_named(current, to)):
            log.warning("An earlier rollback was cut short. This one only completes it.")
        elif entry := _choose(current, to):
            current = _go_back(settings, store, registry, current, entry)
        return _complete(settings, store, registry, current)


def _go_back(
    settings: Settings, store: Store, registry: Registry, current: Manifest, entry: NightEntry
) -> Manifest:
    """Check the night of this entry of the history, and move `latest.json` to it."""
    target = read_earlier(store.published, entry)
    if not target or not all(
        is_whole(store.published, file) for t in target["tables"].values() for file in t["files"]
    ):
        raise UserError(
            f"Files of run {entry['run_id']} are missing or changed. Name another with --to."
        )
    _model_of(target, settings, store, registry)  # Its errors must come before any change.
    excluded = read_exclusions(settings, remember=True)
    policy = latest_policy(settings, store, excluded)
    as_of = datetime.fromisoformat(target["as_of"])
    hidden = hidden_today(store, settings.recommend, policy, excluded, as_of)
    tables: Tables = {}
    for name, table in target["tables"].items():
        if name != DISMISSED_TABLE:
            tables |= without_rows(store.published, {name: table}, partial(hidden, name))
    folder = target["manifest"].rpartition("/")[0]
    if (pairs := dismissed_table(settings, store, excluded)) is not None:
        file = write_anew(store.published, f"{folder}/{DISMISSED_TABLE}/part-00000.parquet", pairs)
        tables[DISMISSED_TABLE] = {"rows": len(pairs), "files": [file]}
    if tables != target["tables"]:
        target = write_manifest(store.published, folder, {**target, "tables": tables})

    def change(found: Manifest | None) -> Manifest:
        if found != current:
            raise UserError("A run has just published. Look at its tables, then roll back again.")
        others = [night for night in current["history"] if night != entry]
        history = [replaced(current, rolled_back=True), *others]
        return {
            **target,
            "history": history,
            "rolling_back": True,
            "catalog": bool(settings.iceberg.uri),
        }

    return move_latest(store.published, change)


def _complete(settings: Settings, store: Store, registry: Registry, restored: Manifest) -> Manifest:
    """Make the champion and the catalog follow `latest.json`, and then note that they have."""
    version, why_none = _model_of(restored, settings, store, registry)
    champion = registry.champion()
    if champion and champion.number != restored["model"]["version"]:
        standing = replace(champion.lineage.standing, is_rolled_back=True)
        registry.set_standing(champion.number, standing)
    if version:
        excluded = read_exclusions(settings)
        of_next = settings.recommend.for_table("next"), excluded.for_table("next").closed_places
        policy = latest_policy(settings, store, excluded).filtering(*of_next)
        registry.put_beside_weights(version, POLICY_FILE, policy.model_dump_json())
        standing = replace(version.lineage.standing, is_rolled_back=False)
        registry.set_standing(version.number, standing)
    else:
        log.warning("warning: %s There is no champion until the next run.", why_none)
    registry.set_champion(version)
    sync_catalog(settings, store)
    done: Manifest = {**restored, "rolling_back": False}
    # The work is done. An error here would lead to a retry, which might go back another night.
    with suppress(ServiceError, OSError):
        move_latest(store.published, lambda found: found if found and found != restored else done)
    return done


def _model_of(
    night: Manifest, settings: Settings, store: Store, registry: Registry
) -> tuple[Version | None, str | None]:
    """The version that is to be the champion while this night is published, or why none may be."""
    if night["store"] != store.id:
        raise UserError(f"Run {night['run_id']} came from another store. Give that one as --store.")
    number = night["model"]["version"]
    erasures = Erasures.read(store.root).requests
    if number == NO_VERSION:
        return None, "The baseline made that night's tables."
    if (version := registry.version(number)) is None:
        if night["erasures"] < erasures:
            return None, f"Version {number} was deleted, since someone was forgotten."
        raise UserError(
            f"Version {number} is not in MLflow. Check tracking.uri, or name another run."
        )
    now = Situation(
        as_of=datetime.fromisoformat(night["as_of"]),
        opted_out=opt_out_digest(read_exclusions(settings).opted_out, erasures),
        erasures=erasures,
        dumps=list_dumps(store),
    )
    reason = why_not_restore(version.lineage, now)
    return (None, reason) if reason else (version, None)


def _choose(current: Manifest, to: str | None) -> NightEntry | None:
    """The entry of the history to go back to, or None if `to` names the current night."""
    history = current["history"]
    for night in history:
        if _is_named(night, to) if to else not night["rolled_back"]:
            return night
    if to and _is_named(current, to):
        return None
    kept = ", ".join(f"{night['run_id']} ({night['as_of']})" for night in history) or "none"
    raise UserError(f"There is no such earlier night to go back to. Nights kept: {kept}.")


def _is_named(night: Manifest | NightEntry, name: str) -> bool:
    day = f"{datetime.fromisoformat(night['as_of']):%Y-%m-%d}"
    return safe_run_id(name) in (night["run_id"], day)


def hidden_today(
    store: Store, rules: RecommendSettings, policy: Visibility, listed: Exclusions, as_of: datetime
) -> Callable[[str, pa.Table], np.ndarray]:
    """Finds a table's rows of users who are left out, and those that break today's policy.

    Args:
        as_of: The night's cutoff. As in scoring, only earlier check-ins count as visits.

    Raises:
        UserError: If the store has no check-ins.
    """
    erasures = Erasures.read(store.root)
    left_out = pa.array(listed.opted_out + listed.bots, pa.string())

    def is_left_out(rows: pa.Table) -> np.ndarray:
        if "user_id" not in rows.column_names:
            return np.zeros(len(rows), bool)
        return erasures.among(rows["user_id"]) | np.asarray(pc.is_in(rows["user_id"], left_out))

    visits = _visits(store, as_of)
    visits = visits.filter(~is_left_out(visits))
    if not len(visits):
        raise UserError(
            "The store has no check-ins from before that night, so none of its rows may be shown. "
            "Ingest or readmit a dump first, and check prepare.opted_out and prepare.bots."
        )
    places = latest_places(store, ["category", "all_categories", "latitude", "longitude"])
    policy = policy.hiding(places.index[policy.is_sensitive(places["all_categories"].to_numpy())])
    catalogued = facts_today(store) if rules.public_places else None
    venues = pd.Index(catalogued["poi_id"].to_numpy() if catalogued else [], object)
    facts = _facts(visits, places, venues)
    for name in unmatched(facts.category, policy.sensitive_categories):
        log.warning("warning: No place has the sensitive category %r. Check its spelling.", name)

    @cache
    def with_moves() -> Facts:
        checkins = pa.concat_tables(_checkins(store, as_of), promote_options="permissive")
        checkins = checkins.filter(~is_left_out(checkins))
        return replace(facts, moves=people_by_move(checkins, facts.places))

    def is_hidden(table: str, rows: pa.Table) -> np.ndarray:
        known = with_moves() if "from_poi_id" in rows.column_names else facts
        own = listed.for_table(table)
        filtering = policy.filtering(rules.for_table(table), own.closed_places)
        found = breaches(filtering, rows, replace(known, dismissed=own.dismissed))
        return is_left_out(rows) | found.any

    return is_hidden


def _checkins(store: Store, before: datetime) -> Iterator[pa.Table]:
    """The `user_id`, `poi_id` and `timestamp` of each accepted dump's rows."""
    for dump in list_dumps(store):
        if dump.status == "accepted":
            rows = (store.checkins / f"{dump.id}.parquet").read_parquet([*_PAIR.names, "timestamp"])
            yield rows.filter(pc.less(rows["timestamp"], before))


def _visits(store: Store, before: datetime) -> pa.Table:
    """Each distinct pair of `user_id` and `poi_id` in the accepted dumps."""
    pairs = [_PAIR.empty_table()]
    for rows in _checkins(store, before):
        pairs.append(rows.group_by(_PAIR.names).aggregate([]).cast(_PAIR))
    return pa.concat_tables(pairs).group_by(_PAIR.names).aggregate([])


def _facts(visits: pa.Table, described: pd.DataFrame, venues: pd.Index) -> Facts:
    users, user = coded(visits["user_id"])
    visited, place = coded(visits["poi_id"])
    places = pd.Index(visited).append(venues.difference(visited))
    described = described.reindex(places)
    return Facts(
        places=places,
        category=described["category"].to_numpy(object, na_value=None),
        location=(described["latitude"].to_numpy(float), described["longitude"].to_numpy(float)),
        visitors=np.bincount(place, minlength=len(places)),
        is_venue=places.isin(venues),
        users=pd.Index(users),
        visits=sparse.csr_array(
            (np.ones(len(visits), bool), (user, place)), (len(users), len(places))
        ),
    )


def people_by_move(checkins: pa.Table, places: Ids | pd.Index) -> sparse.csr_array:
    """[origin, destination]: how many people have made each move.

    A user's check-ins at the same instant have no order here. Each counts as before and after the
    others, so a move is never missed that `prepare` found.

    Args:
        checkins: Rows of `user_id`, `poi_id` and `timestamp`, in any order.
        places: The ids that the result is indexed by. It has every place of the check-ins.
    """
    ids, place = coded(checkins["poi_id"])
    rows = pd.DataFrame(
        {
            "user": coded(checkins["user_id"])[1],
            "place": places.get_indexer(ids)[place],
            "time": checkins["timestamp"].to_numpy().astype("M8[s]"),
        }
    ).drop_duplicates()
    rows["instant"] = rows.groupby("user")["time"].rank("dense")
    starts = pd.concat([rows, rows.assign(instant=rows["instant"] + 1)])
    moves = starts.merge(rows, on=["user", "instant"], suffixes=("_from", ""))
    is_soon = moves["time"] - moves["time_from"] <= pd.Timedelta(hours=MOVE_HOURS)
    moves = moves[is_soon & (moves["place"] != moves["place_from"])]
    people = moves.groupby(["place_from", "place"], as_index=False)["user"].nunique()
    pairs = people["place_from"], people["place"]
    return sparse.csr_array((people["user"], pairs), (len(places), len(places)))
