"""The lists that an app would have shown on some moves, for the evaluation to score."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.reader import Night
from pipelines.scoring.after import MoveLists
from pipelines.scoring.users import UserBatch
from pipelines.store.manifests import DISMISSED_TABLE
from pipelines.store.move_lookup import PAIR, look_up

_ROWS = pa.schema(
    {
        "user_id": pa.string(),
        "from_poi_id": pa.string(),
        "rank": pa.int32(),
        "poi_id": pa.string(),
        "score": pa.float64(),
    }
)
_PLACE_ROWS = _ROWS.remove(0)


def looked_up_in(night: Night, moves: pd.DataFrame) -> pa.Table:
    """The lookup's answers from a published night, for moves as `Outcomes` has them."""
    users, origins = (pa.array(moves[key].unique(), pa.string()) for key in PAIR)
    from_there = pc.field("from_poi_id").isin(origins)
    theirs = pc.field("user_id").isin(users) & (from_there | pc.field("from_poi_id").is_null())

    def read(table: str, schema: pa.Schema, wanted: pc.Expression) -> list[pa.Table]:
        if moves.empty or table not in night.manifest["tables"]:
            return []
        return [part.filter(wanted) for part in night.parts(table, columns=schema.names)]

    after = read("after", _ROWS, theirs)
    has_dismissed = DISMISSED_TABLE in night.manifest["tables"]
    dismissed = night.read(DISMISSED_TABLE).to_pandas() if has_dismissed else None
    return _answers(moves, after, read("after_place", _PLACE_ROWS, from_there), dismissed)


def looked_up_with(lists: MoveLists, batch: UserBatch, moves: pd.DataFrame) -> pa.Table:
    """The same from the tables that `lists` would make. Only the lists that are asked are made."""
    if moves.empty:
        return _answers(moves, [], [], None)
    origin = lists.catalogue.places.position.get_indexer(moves["from_poi_id"])
    asked = pd.MultiIndex.from_arrays([moves["user"], origin])
    after = lists.after(batch, np.unique(moves["user"]), only=asked)
    after_place = lists.after_place(lists.places[np.isin(lists.places, origin)])
    return _answers(
        moves, [after], [after_place], lists.catalogue.excluded.for_table("after_place").dismissed
    )


def _answers(
    moves: pd.DataFrame,
    after: list[pa.Table],
    after_place: list[pa.Table],
    dismissed: pd.DataFrame | None,
) -> pa.Table:
    def frame(parts: list[pa.Table], schema: pa.Schema) -> pd.DataFrame:
        parts = [schema.empty_table(), *(part.select(schema.names) for part in parts)]
        return pa.concat_tables(parts).to_pandas()

    asked = moves[PAIR].drop_duplicates()
    rows = look_up(asked, frame(after, _ROWS), frame(after_place, _PLACE_ROWS), dismissed)
    return pa.Table.from_pandas(rows, _ROWS)
