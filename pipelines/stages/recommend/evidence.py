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

    `is_exposed` marks a place with few visitors that is shown to someone who has not been there.
    `commonest_list_share` is the share of users who have the most frequent `next` list.
    """
    rows = table.to_pandas()
    keys = list(TABLES[name])
    lists = rows.groupby(keys, sort=False)
    place = context.histories.places.position.get_indexer(rows["poi_id"])
    is_exposed = ~context.is_public[place] & (place >= 0)
    if "user_id" in rows and is_exposed.any():
        user = pd.Index(context.user_ids).get_indexer(rows["user_id"][is_exposed])
        is_exposed[is_exposed] = context.visits[user, place[is_exposed]] == 0
    commonest = np.nan
    if name == "next" and lists.ngroups >= FEWEST_LISTS and context.is_open.sum() > FEWEST_LISTS:
        commonest = lists["poi_id"].agg(tuple).value_counts(normalize=True).max()
    return rows.assign(
        table=name,
        row_in_list=lists.cumcount() + 1,
        is_repeat=rows.duplicated([*keys, "poi_id"]),
        is_known=place >= 0,
        is_finite=np.isfinite(rows["score"]),
        is_exposed=is_exposed,
        commonest_list_share=commonest,
    )
