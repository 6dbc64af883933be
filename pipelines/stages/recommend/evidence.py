"""What a night's tables are checked on: the columns for the suite, and lists that match nothing.

The columns are computed from a table's rows alone, so that a fault in scoring cannot hide itself.
"""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from models.data.histories import Places
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.categories import unmatched
from pipelines.scoring.visibility import Facts, Visibility, breaches, coded
from pipelines.store.manifests import LISTED, TABLES

FEWEST_LISTS = 20  # with fewer, equal lists are no sign of a fault


def with_evidence(
    name: str, table: pa.Table, catalogue: Catalogue, facts: Facts, all_columns: bool = True
) -> pd.DataFrame:
    """The rows of the published table `name`, with the columns for the checks added.

    `is_exposed` marks a private or sensitive place that is shown to someone who has not been there.
    `commonest_list_share` is the share of users who have the most frequent `next` list.

    Args:
        catalogue: Under that table's filters, as the `facts` are.
        all_columns: If false, there are only the columns that the built-in checks read.
    """
    lists_users = LISTED[name] == "user_id"
    own = (
        table.append_column("table", pa.repeat(name, len(table)))
        if all_columns
        else table.select([])
    )
    codes = {key: coded(table[key]) for key in {*TABLES[name], LISTED[name]}}
    in_list = np.zeros(len(table), np.int64)
    for values, code in map(codes.__getitem__, TABLES[name]):
        in_list = in_list * len(values) + code
    found = breaches(catalogue.visibility, table, facts)
    listed, code = codes[LISTED[name]]
    lists = pd.Series(code).groupby(in_list, sort=False)
    commonest = np.nan
    position = lists.cumcount().to_numpy() + 1
    if name == "next" and lists.ngroups >= FEWEST_LISTS and catalogue.is_open.sum() > FEWEST_LISTS:
        whole = np.full((lists.ngroups, position.max()), -1)
        whole[in_list, position - 1] = code
        commonest = np.unique(whole, axis=0, return_counts=True)[1].max() / len(whole)
    evidence = {
        "rank": table["rank"].to_numpy().astype(int),  # An int32 would be checked row by row.
        "row_in_list": position,
        "is_repeat": pd.Series(in_list * len(listed) + code).duplicated(),
        "is_known": ~found.is_unknown,
        "is_finite": np.isfinite(table["score"].to_numpy()),
        "is_closed": found.is_closed,
        "is_exposed": found.is_exposed,
        "is_dormant": found.is_dormant,
        "is_dismissed": found.is_dismissed,
        "exceeds_category_cap": not lists_users and _exceeds_cap(in_list, listed, code, catalogue),
        "is_own_similar": LISTED[name] == "similar_poi_id" and _is_itself(table, "similar_poi_id"),
        "is_origin": "from_poi_id" in TABLES[name] and _is_itself(table, "from_poi_id"),
        "reveals_move": found.reveals_move,
        "commonest_list_share": commonest,
    }
    rows = own.to_pandas(split_blocks=True)
    for column, values in evidence.items():
        rows[column] = values
    return rows


def _is_itself(table: pa.Table, column: str) -> np.ndarray:
    """Whether each row's place in that column is also its `poi_id`."""
    return pc.equal(table["poi_id"], table[column]).fill_null(False).to_numpy()


def _exceeds_cap(
    in_list: np.ndarray, ids: np.ndarray, code: np.ndarray, catalogue: Catalogue
) -> np.ndarray | bool:
    if catalogue.rules.max_per_category is None:
        return False
    category = catalogue.category_code[catalogue.places.ids.get_indexer(ids)[code]]
    earlier = pd.Series(category).groupby([in_list, category]).cumcount().to_numpy()
    return (category >= 0) & (earlier >= catalogue.rules.max_per_category)


def about_unmatched_lists(policy: Visibility, places: Places, dismissed: pd.DataFrame) -> list[str]:
    """A warning for each list of categories, places or pairs that seems to be mistyped."""
    filters = unmatched(places.category, policy.categories + policy.exclude_categories)
    warnings = [f"No place has the category {name!r}." for name in filters]
    warnings += [
        f"No place has the sensitive category {name!r}. Check its spelling."
        for name in unmatched(_every_category(places), policy.sensitive_categories)
    ]
    closed = policy.closed_places
    if closed and not places.ids.isin(closed).any():
        warnings.append(
            "No place in recommend.closed_places is known, so it has no effect. Check that the "
            "file spells ids as the dumps do."
        )
    if len(dismissed) and not places.ids.isin(dismissed["poi_id"]).any():
        warnings.append(
            "No place in recommend.dismissed is known, so it has no effect. Its columns are "
            "user_id and poi_id, in that order."
        )
    return warnings


def about_no_sensitive_place(policy: Visibility, places: Places) -> list[str]:
    """A warning if the default words find no place, as with categories in another language."""
    category = _every_category(places)
    if not policy.by_words or policy.is_sensitive(category).any():
        return []
    found = "No place has one of them" if any(category) else "No place has a category"
    return [
        f"The sensitive categories protect nobody. {found}. Name those that your data has for "
        "clinics and the like in recommend.also_sensitive. If it has no such places, set "
        "recommend.sensitive_categories to []."
    ]


def _every_category(places: Places) -> np.ndarray:
    return places.category if places.all_categories is None else places.all_categories
