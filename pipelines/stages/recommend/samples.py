"""A few users' histories and lists, for the recommendations page."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.scoring.after import MoveLists
from pipelines.scoring.context import ServingContext
from pipelines.store.summaries import Summary

ACTIVITY = (0.9, 0.6, 0.3)  # quantiles of the number of check-ins
RECENT = 300


def samples(
    context: ServingContext,
    users: range,
    tables: dict[str, pa.Table],
    moves: MoveLists | None = None,
) -> list[Summary]:
    """The recent locations and the lists of a very active, an average and a quiet user.

    Args:
        users: The user indices to choose from.
        tables: Those users' rows, by the table's name.
        moves: With it, each user also has `after`: their list at their likeliest place, `at`.
    """
    histories = context.histories
    last = context.last_row[np.asarray(users)]
    counts = last - histories.start[last] + 1
    by_activity = np.argsort(counts, kind="stable")
    found = []
    for at in dict.fromkeys(by_activity[int(share * len(users))] for share in ACTIVITY):
        user_id = context.user_ids[users[at]]
        place = histories.place[last[at] + 1 - min(counts[at], RECENT) : last[at] + 1]
        spots = np.column_stack(
            [histories.places.latitude[place], histories.places.longitude[place]]
        )
        lists = {
            name: tables[name].filter(pc.field("user_id") == user_id).to_pylist()
            for name in ("next", "discover")
        }
        if moves:
            lists |= _at_likeliest_place(moves, users[at])
        history = spots[~np.isnan(spots[:, 0])].tolist()
        found.append({"user_id": user_id, "checkins": int(counts[at]), "history": history, **lists})
    return found


def _at_likeliest_place(moves: MoveLists, user: int) -> Summary:
    rows = [row for row in moves.after(np.array([user])).to_pylist() if row["from_poi_id"]]
    if not rows:
        return {}
    poi_id = rows[0]["from_poi_id"]
    places = moves.context.histories.places
    place = places.position.get_loc(poi_id)
    name = None if places.name is None else places.name[place]
    return {
        "at": {"poi_id": poi_id, "name": name, "category": places.category[place]},
        "after": [row for row in rows if row["from_poi_id"] == poi_id],
    }
