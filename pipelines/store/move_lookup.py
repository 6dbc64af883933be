"""The lookup that answers a check-in from the tables `after` and `after_place`."""

import pandas as pd
import pyarrow as pa

PAIR = ["user_id", "from_poi_id"]


def look_up(
    asked: pd.DataFrame,
    after: pd.DataFrame,
    after_place: pd.DataFrame,
    dismissed: pd.DataFrame | None,
) -> pd.DataFrame:
    """Where each user goes on to from each place, as rows of `after`.

    If `after` has a list for the pair, that is the answer. Otherwise the user's list for "anywhere
    else" and the place's list are added up. The place that the user is at is never listed,
    nor one that they have dismissed.

    A place that is in both lists keeps the reason of the one that gave it more. Of equal sums,
    the place that comes first in the user's list wins, and then in the place's list.

    Args:
        asked: Distinct pairs of `user_id` and `from_poi_id`.
        after: Rows with at least those, `rank`, `poi_id` and `score`.
        after_place: The same without `user_id`.
        dismissed: Pairs of `user_id` and `poi_id`.
    """
    own = asked.merge(after, on=PAIR)
    has_own = pd.MultiIndex.from_frame(asked).isin(pd.MultiIndex.from_frame(own[PAIR]))
    elsewhere = after[after["from_poi_id"].isna()].drop(columns="from_poi_id")
    lists = [
        own,
        asked[~has_own].merge(elsewhere, on="user_id"),
        asked[~has_own].merge(after_place, on="from_poi_id"),
    ]
    filled = [rows.sort_values("rank", kind="stable") for rows in lists if len(rows)]
    rows = pd.concat(filled or [own], ignore_index=True)
    rows = rows[rows["poi_id"] != rows["from_poi_id"]]
    if dismissed is not None:
        listed = pd.MultiIndex.from_frame(rows[["user_id", "poi_id"]])
        rows = rows[~listed.isin(pd.MultiIndex.from_frame(dismissed[["user_id", "poi_id"]]))]

    places = rows.groupby([*PAIR, "poi_id"], sort=False)
    if "distance_km" in rows:  # Only the place's list knows where the user is.
        rows = rows.assign(distance_km=places["distance_km"].transform("max"))
    rows = rows.assign(total=places["score"].transform("sum"), order=places.ngroup())
    rows = rows.sort_values("score", ascending=False, kind="stable").drop_duplicates("order")
    rows = rows.sort_values([*PAIR, "total", "order"], ascending=[True, True, False, True])
    rows = rows.assign(score=rows["total"], rank=rows.groupby(PAIR).cumcount() + 1)
    return rows[list(after.columns)].reset_index(drop=True)


def look_up_one(
    user_id: str,
    poi_id: str,
    after: pa.Table | None,
    after_place: pa.Table | None,
    dismissed: pa.Table | None,
) -> pa.Table:
    """`look_up` for one check-in, with all columns. It needs only one of the tables of lists."""
    if after is None:
        assert after_place is not None
        after = after_place.schema.insert(0, pa.field("user_id", pa.string())).empty_table()
    if after_place is None:
        after_place = after.schema.empty_table().drop_columns("user_id")
    asked = pd.DataFrame([[user_id, poi_id]], columns=PAIR)
    rows = look_up(
        asked,
        after.to_pandas(),
        after_place.to_pandas(),
        dismissed.to_pandas() if dismissed else None,
    )
    return pa.Table.from_pandas(rows, after.schema).replace_schema_metadata()
