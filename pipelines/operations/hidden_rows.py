"""Finding the rows of an earlier night that may not be shown today."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy import sparse

from models.data.histories import MOVE_HOURS
from models.data.ids import Ids
from pipelines.config.settings import RecommendSettings
from pipelines.errors import UserError
from pipelines.io.base import Location
from pipelines.scoring.categories import unmatched
from pipelines.scoring.visibility import Facts, Visibility, breaches, coded
from pipelines.store.erasures import Erasures
from pipelines.store.exclusions import Exclusions
from pipelines.store.layout import Store
from pipelines.store.ledger import list_dumps
from pipelines.store.places import facts_today
from pipelines.store.prepared import latest_places

log = logging.getLogger(__name__)
_PAIR = pa.schema({"user_id": pa.string(), "poi_id": pa.string()})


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
            rows = _read(store.checkins / f"{dump.id}.parquet", [*_PAIR.names, "timestamp"])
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


def _read(file: Location, columns: list[str]) -> pa.Table:
    with file.reading() as path:
        return pq.read_table(path, columns=columns, partitioning=None)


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
