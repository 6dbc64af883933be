"""Scoring the rows of any table on its cases, by the metric of its specification.

Targets are a frame with the table's keys and the column that it lists. Rows that differ only in
that column belong to one case.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.tables import MEASURES, SPECS

K = 10  # Only this many entries of a list are scored.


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
