"""The columns that the suite `recommendations` checks.

They are computed from a table's rows alone, so that a fault in scoring cannot hide itself.
"""

import numpy as np
import pandas as pd
import pyarrow as pa

from pipelines.scoring.context import ServingContext
from pipelines.store.manifests import TABLES

FEWEST_LISTS = 20  # with fewer, equal lists are no sign of a fault


def with_evidence(name: str, table: pa.Table, context: ServingContext) -> pd.DataFrame:
    """The rows of the published table `name`, with the columns for the checks added.

    `is_exposed` marks a private or sensitive place that is shown to someone who has not been there.
    `commonest_list_share` is the share of users who have the most frequent `next` list.
    """
    rows = table.to_pandas(split_blocks=True)
    in_list, listed = np.zeros(len(table), np.int64), {}
    for key in [*TABLES[name], "poi_id"]:  # Numbers are far quicker to group than text.
        encoded = table[key].combine_chunks().dictionary_encode(null_encoding="encode")
        listed[key] = encoded.dictionary.to_numpy(zero_copy_only=False), encoded.indices.to_numpy()
    for values, code in map(listed.__getitem__, TABLES[name]):
        in_list = in_list * len(values) + code
    ids, code = listed["poi_id"]
    place = context.histories.places.position.get_indexer(ids)[code]
    is_exposed = ~context.is_public[place] & (place >= 0)
    if "user_id" in listed and is_exposed.any():
        user = pd.Index(context.user_ids).get_indexer(listed["user_id"][0])[listed["user_id"][1]]
        is_exposed[is_exposed] = context.visits[user[is_exposed], place[is_exposed]] == 0
    lists, commonest = pd.Series(code).groupby(in_list, sort=False), np.nan
    position = lists.cumcount().to_numpy() + 1
    if name == "next" and lists.ngroups >= FEWEST_LISTS and context.is_open.sum() > FEWEST_LISTS:
        whole = np.full((lists.ngroups, position.max()), -1)
        whole[in_list, position - 1] = code
        commonest = np.unique(whole, axis=0, return_counts=True)[1].max() / len(whole)
    evidence = {
        "rank": rows["rank"].astype(int),  # Great Expectations checks an int32 row by row.
        "table": name,
        "row_in_list": position,
        "is_repeat": pd.Series(in_list * len(ids) + code).duplicated(),
        "is_known": place >= 0,
        "is_finite": np.isfinite(rows["score"]),
        "is_exposed": is_exposed,
        "commonest_list_share": commonest,
    }
    for column, values in evidence.items():
        rows[column] = values
    return rows
