"""Finding the rows of an earlier night that may not be shown today."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy import sparse

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.io.base import Location
from pipelines.operations.moves_made import people_by_move
from pipelines.scoring.visibility import Facts, Visibility, breaches, coded
from pipelines.stages import has_finished
from pipelines.stages.left_out import LeftOut
from pipelines.stages.recommend.controls import read_dismissed
from pipelines.stages.recommend.unmatched import about_sensitive_categories
from pipelines.store.erasures import Erasures
from pipelines.store.layout import Run, Store
from pipelines.store.ledger import list_dumps
from pipelines.store.rewriting import Unwanted

log = logging.getLogger(__name__)
_PAIR = pa.schema({"user_id": pa.string(), "poi_id": pa.string()})


def hidden_today(settings: Settings, store: Store, as_of: datetime) -> Unwanted:
    """Finds the rows of users who are left out, and those that break today's visibility policy.

    Args:
        as_of: The night's cutoff. As in scoring, only earlier check-ins count as visits.

    Raises:
        UserError: If a file that the settings name cannot be read, or the store has no check-ins.
    """
    policy = Visibility.of(settings.recommend)
    erasures = Erasures.read(store.root)
    listed = LeftOut.read(settings.prepare)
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
    facts = _facts(visits, store, read_dismissed(settings))
    if any(facts.category):  # Without a prepared run, only the rows give the categories.
        for warning in about_sensitive_categories(policy, facts.category):
            log.warning("warning: %s", warning)

    @cache
    def with_moves() -> Facts:
        checkins = pa.concat_tables(_checkins(store, as_of), promote_options="permissive")
        checkins = checkins.filter(~is_left_out(checkins))
        return replace(facts, moves=people_by_move(checkins, facts.places))

    def is_hidden(rows: pa.Table) -> np.ndarray:
        known = with_moves() if "from_poi_id" in rows.column_names else facts
        return is_left_out(rows) | breaches(policy, rows, known).any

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


def _facts(visits: pa.Table, store: Store, dismissed: pd.DataFrame) -> Facts:
    users, user = coded(visits["user_id"])
    places, place = coded(visits["poi_id"])
    described = _categories(store)
    return Facts(
        places=pd.Index(places),
        category=np.array([described.get(each) for each in places], object),
        visitors=np.bincount(place),
        users=pd.Index(users),
        visits=sparse.csr_array(
            (np.ones(len(visits), bool), (user, place)), (len(users), len(places))
        ),
        dismissed=dismissed,
    )


def _categories(store: Store) -> dict[str, str | None]:
    """Each place's category in the latest night that is prepared, if its run is still there."""
    prepared = [summary for summary in store.summaries() if has_finished(summary, "prepare")]
    prepared.sort(key=lambda summary: summary["prepare"]["as_of"])
    for summary in reversed(prepared):
        folder = Run(store, summary["run_id"]).prepared / "pois"
        if files := [entry.path for entry in folder.files() if entry.path.startswith("part-")]:
            rows = pa.concat_tables(_read(folder / path, ["poi_id", "category"]) for path in files)
            return dict(zip(rows["poi_id"].to_pylist(), rows["category"].to_pylist(), strict=True))
    return {}


def _read(file: Location, columns: list[str]) -> pa.Table:
    with file.reading() as path:
        return pq.read_table(path, columns=columns, partitioning=None)
