"""What the recommendations page shows of a night: a few users' lists, and the dormant places."""

from typing import NotRequired, TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.scoring.activity import Activity
from pipelines.scoring.after import MoveLists
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.personal import after_table
from pipelines.scoring.users import UserBatch
from pipelines.store.manifests import TableRow

ACTIVITY = (0.9, 0.6, 0.3)  # quantiles of the number of check-ins
RECENT = 300


class NamedPlace(TypedDict):
    poi_id: str
    name: str | None
    category: str | None


class Sample(TypedDict):
    """An entry of a run's `samples.json`.

    Attributes:
        history: The latitude and longitude of the user's recent check-ins, oldest first.
        at: The place where the user is likeliest to be, if the run has lists for moves.
        after: Their list for that place.
    """

    user_id: str
    checkins: int
    history: list[list[float]]
    next: list[TableRow]
    discover: list[TableRow]
    at: NotRequired[NamedPlace]
    after: NotRequired[list[TableRow]]


def samples(
    batch: UserBatch,
    users: range,
    tables: dict[str, pa.Table],
    moves: MoveLists | None = None,
) -> list[Sample]:
    """The recent locations and the lists of a very active, an average and a quiet user.

    Args:
        users: The user indices to choose from.
        tables: Those users' rows, by the table's name.
        moves: With it, each user also has `after`: their list at their likeliest place, `at`.
    """
    histories = batch.histories
    last = batch.last_row[np.asarray(users)]
    counts = last - histories.start[last] + 1
    by_activity = np.argsort(counts, kind="stable")
    found = []
    for at in dict.fromkeys(by_activity[int(share * len(users))] for share in ACTIVITY):
        user_id = batch.user_ids[users[at]]
        place = histories.place[last[at] + 1 - min(counts[at], RECENT) : last[at] + 1]
        spots = np.column_stack(
            [histories.places.latitude[place], histories.places.longitude[place]]
        )
        is_theirs = pc.field("user_id") == user_id
        sample = Sample(
            user_id=user_id,
            checkins=int(counts[at]),
            history=spots[~np.isnan(spots[:, 0])].tolist(),
            next=tables["next"].filter(is_theirs).to_pylist(),
            discover=tables["discover"].filter(is_theirs).to_pylist(),
        )
        if moves:
            _add_likeliest_place(sample, moves, batch, users[at])
        found.append(sample)
    return found


def _add_likeliest_place(sample: Sample, moves: MoveLists, batch: UserBatch, user: int) -> None:
    rows = after_table(moves, batch, np.array([user])).to_pylist()
    rows = [row for row in rows if row["from_poi_id"]]
    if not rows:
        return
    poi_id = rows[0]["from_poi_id"]
    places = batch.catalogue.places
    place = places.ids.get_indexer([poi_id])[0]
    name = None if places.name is None else places.name[place]
    sample["at"] = NamedPlace(poi_id=poi_id, name=name, category=places.category[place])
    sample["after"] = [row for row in rows if row["from_poi_id"] == poi_id]


class DormantPlace(TypedDict):
    """An entry of a run's `dormant.json`. `last_visit` is a date."""

    poi_id: str
    name: str | None
    category: str | None
    visitors: int
    last_visit: str


def dormant_places(catalogue: Catalogue, activity: Activity) -> list[DormantPlace]:
    """The places that only their silence keeps from strangers' lists, the best known first."""
    places = catalogue.places
    visitors = catalogue.place_stats.visitors
    found = np.flatnonzero(
        catalogue.is_open & catalogue.is_public & catalogue.popularity.is_dormant
    )
    return [
        {
            "poi_id": places.ids[place],
            "name": None if places.name is None else places.name[place],
            "category": places.category[place],
            "visitors": int(visitors[place]),
            "last_visit": str(np.datetime64(int(activity.last_day[place]), "D")),
        }
        for place in found[np.argsort(-visitors[found], kind="stable")]
    ]
