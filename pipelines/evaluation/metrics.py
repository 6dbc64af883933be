"""Scoring the rows of any table on its cases. For moves, the rows are the lookup's answers.

Targets are a frame with the table's keys and the column that it lists. Rows that differ only in
that column belong to one case.
"""

from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from models.data.histories import Places
from pipelines.config.tables import MEASURES, SPECS
from pipelines.reader import Night
from pipelines.scoring.after import MoveLists
from pipelines.scoring.users import UserBatch
from pipelines.store.manifests import DISMISSED_TABLE, Near
from pipelines.store.move_lookup import KEYS, CheckIn, Keyed, areas_of, look_up

K = 10  # Only this many entries of a list are scored.
MOVES_AT_ONCE = 10_000
_READ = {"user_id", "from_poi_id", "area", "poi_id", "score", "latitude", "longitude", "by_hour"}


def columns_scored(name: str) -> list[str]:
    """The columns of a table that scoring reads."""
    asked_at = ["from_time"] if MEASURES[name].cases == "moves" else []  # which the lookup adds
    return [*SPECS[name].keys, *asked_at, SPECS[name].listed, "rank"]


def score_cases(
    name: str, targets: pd.DataFrame, parts: Iterable[pa.Table]
) -> tuple[pd.Series, pd.Series]:
    """The metric of each case, in which a missing list scores 0, and the rows of each place."""
    listed = SPECS[name].listed
    counts = [pc.value_counts(pa.array([], pa.string()))]

    def top_of(part: pa.Table) -> pa.Table:
        top = part.select(columns_scored(name)).filter(pc.field("rank") <= K)
        counts.append(pc.value_counts(top[listed].cast(pa.string())))
        return top

    rank = ranks_of(name, targets, map(top_of, parts))
    gain = 1 / np.log2(rank + 1) if MEASURES[name].metric == "ndcg@10" else 1 / rank
    cases = targets.assign(gain=gain).groupby(list(targets.columns.drop(listed)))["gain"]
    # A case of MRR has one target, whose best possible gain is 1 too.
    best_sums = np.cumsum(1 / np.log2(np.arange(1, K + 1) + 1))
    ideal = best_sums[np.minimum(cases.size().to_numpy(), K) - 1]
    by_part = pa.Table.from_struct_array(pa.concat_arrays(counts))
    total = by_part.group_by("values", use_threads=False).aggregate([("counts", "sum")])
    rows = pd.Series(total["counts_sum"].to_numpy(), total["values"].to_pylist(), float)
    return cases.sum() / ideal, rows


def ranks_of(name: str, targets: pd.DataFrame, parts: Iterable[pa.Table]) -> np.ndarray:
    """[target] Its rank in its list, or inf if it is not listed. `parts` hold the table's rows."""
    *keys, _ = columns_scored(name)
    has_a_case = pc.field(keys[0]).isin(pa.array(targets[keys[0]].unique(), pa.string()))
    each = pd.MultiIndex.from_frame(targets[keys])
    wanted = each.unique()  # A user may make the same move twice.
    rank = np.full(len(wanted), np.inf)
    for part in parts:
        rows = part.filter(has_a_case).to_pandas()
        at = wanted.get_indexer(pd.MultiIndex.from_frame(rows[keys]))
        rank[at[at >= 0]] = rows["rank"][at >= 0]
    return rank[wanted.get_indexer(each)]


def looked_up_in(night: Night, places: Places, moves: pd.DataFrame) -> Iterator[pa.Table]:
    """The lookup's answers from a published night, for moves as `Outcomes` has them."""
    users, origins = (pa.array(moves[key].unique(), pa.string()) for key in KEYS["after"])
    from_there = pc.field("from_poi_id").isin(origins)
    theirs = pc.field("user_id").isin(users)
    asked = _checkins(moves, places)
    around = list(set(chain(*areas_of(asked))))
    wanted = {
        "after": theirs & (from_there | pc.field("from_poi_id").is_null()),
        "after_place": from_there,
        "after_area": pc.field("area").isin(pa.array(around, pa.string())),
        DISMISSED_TABLE: theirs,
    }
    published = night.manifest["tables"]
    tables = {
        name: Keyed(name, (_narrow(part).filter(rows) for part in night.parts(name)))
        for name, rows in wanted.items()
        if name in published
    }
    return _answers(asked, tables, published["after"].get("near"))


def looked_up_with(lists: MoveLists, batch: UserBatch, moves: pd.DataFrame) -> Iterator[pa.Table]:
    """The same from the tables that `lists` would make. Only the lists that are asked are made."""
    if moves.empty:
        return iter(())
    places = lists.catalogue.places
    origin = places.ids.get_indexer(moves["from_poi_id"])
    asked = pd.MultiIndex.from_arrays([moves["user"], origin])
    areas = lists.catalogue.for_table("after_area").snapshot.areas
    area = areas.around(places, np.setdiff1d(origin, lists.places))
    made = {
        "after": lists.after(batch, np.unique(moves["user"]), only=asked),
        "after_place": lists.after_place(np.intersect1d(lists.places, origin)),
        "after_area": lists.after_area(np.intersect1d(lists.areas, area)),
    }
    if len(pairs := lists.catalogue.excluded.for_table("after_place").dismissed):
        made[DISMISSED_TABLE] = pa.Table.from_pandas(pairs)
    tables = {name: Keyed(name, [_narrow(rows)]) for name, rows in made.items()}
    return _answers(_checkins(moves, places), tables, lists.near)


def _narrow(rows: pa.Table) -> pa.Table:
    return rows.select([name for name in rows.column_names if name in _READ])


def _checkins(moves: pd.DataFrame, places: Places) -> list[CheckIn]:
    """The distinct ones that the moves start from."""
    keys = [*KEYS["after"], "from_time"]
    moves = moves[keys].drop_duplicates()
    origin = places.ids.get_indexer(moves["from_poi_id"])
    where = places.latitude[origin], places.longitude[origin]
    return list(map(CheckIn, *(moves[key] for key in keys), *where))


def _answers(
    asked: list[CheckIn], tables: dict[str, Keyed], near: Near | None
) -> Iterator[pa.Table]:
    """Rows with `user_id`, `from_poi_id`, `from_time`, `rank` and `poi_id`."""
    times = np.array([each.time for each in asked])
    for begin in range(0, len(asked), MOVES_AT_ONCE):
        rows = look_up(asked[begin : begin + MOVES_AT_ONCE], tables, near)
        time = times[begin + rows["case"].to_numpy()]
        yield rows.append_column("from_time", pa.array(time))
