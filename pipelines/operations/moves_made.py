"""Counting the people behind each move in raw check-ins, where no prepared history is at hand."""

import pandas as pd
import pyarrow as pa
from scipy import sparse

from models.data.histories import MOVE_HOURS
from models.data.ids import Ids
from pipelines.scoring.visibility import coded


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
