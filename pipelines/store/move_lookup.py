"""The lookup that answers a check-in from the tables for moves. docs/tables.md has its steps."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import chain, pairwise
from typing import Annotated

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import Field, TypeAdapter, ValidationError

from models.data.geography import distance_km, geohash, points_km
from pipelines.config.settings import UtcTime
from pipelines.errors import UserError
from pipelines.store.manifests import DISMISSED_TABLE, MOVE_TABLES, TABLES, Near

DAY = 86_400  # seconds
LONGEST_GEOHASH = 12
# The columns by which the lookup finds rows in each table that it reads.
KEYS = {name: TABLES[name] for name in MOVE_TABLES} | {DISMISSED_TABLE: ("user_id", "poi_id")}
_TIME = TypeAdapter(UtcTime)
_LOCATION = TypeAdapter(
    tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=180)]]
)


@dataclass(frozen=True)
class CheckIn:
    """What an app knows. `time` is in epoch seconds, and what is unknown is NaN."""

    user_id: str
    poi_id: str
    time: float = np.nan
    latitude: float = np.nan
    longitude: float = np.nan

    @staticmethod
    def of(
        user_id: str, poi_id: str, when: datetime | str | None, where: Sequence[float | str] | None
    ) -> "CheckIn":
        """From what a person gives. Raise a UserError if the time or the location is not valid."""
        try:
            time = _TIME.validate_python(when).timestamp() if when is not None else np.nan
        except ValidationError:
            raise UserError(f"Give the time as in 2024-05-20T12:30Z, not {when!r}.") from None
        try:
            location = _LOCATION.validate_python(where) if where is not None else ()
        except ValidationError:
            raise UserError(
                f"Give the location as latitude and longitude in degrees, not {where!r}."
            ) from None
        return CheckIn(user_id, poi_id, time, *location)


class Keyed:
    """Rows of one table in memory, of which each key's are together and are found at once."""

    def __init__(self, table: str, parts: Iterable[pa.Table]) -> None:
        rows = pa.concat_tables(parts).combine_chunks()
        keys = [rows[name].fill_null("") for name in KEYS[table]]
        differs = np.any([pc.not_equal(key[1:], key[:-1]) for key in keys], axis=0)
        starts = np.flatnonzero(np.append(True, differs)[: len(rows)])
        values = zip(*(rows[name].take(starts).to_pylist() for name in KEYS[table]), strict=True)
        spans = (range(*ends) for ends in pairwise([*starts.tolist(), len(rows)]))
        self.rows = rows.drop_columns(list(KEYS[table]))
        self.at = dict(zip(values, spans, strict=True))


def look_up(asked: Sequence[CheckIn], tables: Mapping[str, Keyed], near: Near | None) -> pa.Table:
    """Where people go on to from each check-in, as rows of `after`, with its position as `case`.

    A place that is in two lists keeps the reason of the one that gave it more. Of equal sums, the
    place that comes first in the user's list wins, and then in the shared one. The scores have
    been multiplied by `by_hour`, which is left out, and a place that gets 0 is too.

    Args:
        tables: Any of those in `KEYS`, but at least one with lists.
    """
    time, latitude, longitude = np.reshape(
        [(each.time, each.latitude, each.longitude) for each in asked], (-1, 3)
    ).T
    rows, case, is_elsewhere = _listed(asked, tables)
    score = rows["score"].to_numpy() * _factors(rows, time[case])
    there = points_km(rows["latitude"].to_numpy(), rows["longitude"].to_numpy())
    km = distance_km(points_km(latitude, longitude)[case], there)
    if near:
        score *= np.where(is_elsewhere & ~np.isnan(km), near["scale"] / (1 + km / near["km"]), 1)

    ids = rows["poi_id"].to_pylist()
    dismissed = tables[DISMISSED_TABLE].at if DISMISSED_TABLE in tables else {}
    firsts: dict[tuple[int, str], int] = {}
    first = np.empty(len(ids), int)  # for each row, the first one of its case with its place
    for row, (at, poi_id) in enumerate(zip(case.tolist(), ids, strict=True)):
        first[row] = firsts.setdefault((at, poi_id), row)
        if poi_id == asked[at].poi_id or (asked[at].user_id, poi_id) in dismissed:
            score[row] = 0
    total = np.bincount(first, score)[first].astype(float)
    if "distance_km" in rows.column_names:  # Without `where`, the place's list knows the distance.
        stated = np.full(len(ids), np.nan)
        np.fmax.at(stated, first, rows["distance_km"].to_numpy())
        km = np.where(np.isnan(km), stated[first], km)
    order = np.lexsort((-score, first, -total, case))
    order = order[(np.diff(first[order], prepend=-1) != 0) & (total[order] > 0)]

    case = case[order]
    rows = rows.take(order)
    columns = {
        "case": case,
        "user_id": pa.array([each.user_id for each in asked], pa.string()).take(case),
        "from_poi_id": pa.array([each.poi_id for each in asked], pa.string()).take(case),
        **{name: rows[name] for name in rows.column_names if name != "by_hour"},
        "rank": (np.arange(len(case)) - np.searchsorted(case, case) + 1).astype(np.int32),
        "score": total[order],
        "distance_km": pa.array(km[order], mask=np.isnan(km[order])),
    }
    return pa.table(columns)


def areas_of(asked: Sequence[CheckIn]) -> list[list[str]]:
    """For each check-in, the geohashes of its location, longest first. It may have none."""
    latitude, longitude = np.reshape([(each.latitude, each.longitude) for each in asked], (-1, 2)).T
    cells = geohash(np.nan_to_num(latitude), np.nan_to_num(longitude), LONGEST_GEOHASH)
    cells[np.isnan(latitude)] = ""
    return [[cell[:letters] for letters in range(len(cell), 0, -1)] for cell in cells]


def _listed(
    asked: Sequence[CheckIn], tables: Mapping[str, Keyed]
) -> tuple[pa.Table, np.ndarray, np.ndarray]:
    """The rows that are added up, the check-in of each, and whether it is for "anywhere else"."""
    own, of_place, of_area = (tables[name].at if name in tables else {} for name in MOVE_TABLES)
    spans: dict[str, list[range]] = {name: [] for name in MOVE_TABLES}
    has_own = np.zeros(len(asked), bool)
    nothing = range(0)
    for at, (each, cells) in enumerate(zip(asked, areas_of(asked), strict=True)):
        pair = own.get((each.user_id, each.poi_id))
        has_own[at] = pair is not None
        place = nothing if pair else of_place.get((each.poi_id,), nothing)
        areas = (of_area.get((cell,)) for cell in cells)
        spans["after"].append(pair or own.get((each.user_id, None), nothing))
        spans["after_place"].append(place)
        spans["after_area"].append(nothing if pair or place else next(filter(None, areas), nothing))

    spans = {name: found for name, found in spans.items() if name in tables}
    pieces = [
        tables[name].rows.take(np.fromiter(chain(*found), int)) for name, found in spans.items()
    ]
    sizes = [len(span) for found in spans.values() for span in found]
    case = np.tile(np.arange(len(asked)), len(spans)).repeat(sizes)
    is_users = np.repeat([name == "after" for name in spans], [len(piece) for piece in pieces])
    rows = pa.concat_tables(pieces, promote_options="default")
    if "arm" in rows.column_names:  # Shared lists have none, and come after the user's own.
        _, first, same = np.unique(case, return_index=True, return_inverse=True)
        rows = rows.drop_columns("arm").append_column("arm", rows["arm"].take(first[same]))
    return rows, case, is_users & ~has_own[case]


def _factors(rows: pa.Table, time: np.ndarray) -> np.ndarray:
    """Each row's `by_hour` at its `time`. It is 1 where either is missing."""
    factor = np.ones(len(rows))
    if "by_hour" in rows.column_names:
        parts = pc.list_value_length(rows["by_hour"]).fill_null(0).to_numpy()
        at = (parts > 0) & ~np.isnan(time)
        part = (time[at] % DAY * parts[at] // DAY).astype(int)
        factor[at] = pc.list_flatten(rows["by_hour"]).to_numpy()[
            (parts.cumsum() - parts)[at] + part
        ]
    return factor
