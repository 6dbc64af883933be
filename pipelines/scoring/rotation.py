"""Rotation: a place that `discover` has offered lately, and that is still unvisited, sinks."""

from datetime import datetime

import numpy as np
import pandas as pd

from models.data.queries import Kind, Queries
from models.recommenders.scores import Scores
from pipelines.reader import Night
from pipelines.scoring.users import UserBatch, by_candidate

NIGHTS = 7  # An offer is forgotten after this many later nights, so a place comes round again.


def recent_nights(nights: list[Night], as_of: datetime) -> list[Night]:
    """Of published nights, newest first, those whose offers count for the cutoff `as_of`."""
    return [n for n in nights if n.as_of < as_of and "discover" in n.manifest["tables"]][:NIGHTS]


def read_offers(night: Night, user_ids: np.ndarray) -> pd.DataFrame:
    """The `user_id`, `poi_id` and `rank` of these users' rows in a night's `discover`."""
    first = min(user_ids)
    last = max(user_ids)
    table = night.manifest["tables"]["discover"]
    files = [
        file
        for file in table["files"]
        if file.get("first_user", first) <= last and first <= file.get("last_user", last)
    ]
    some = Night(night.root, {**night.manifest, "tables": {"discover": {**table, "files": files}}})
    columns = ["user_id", "poi_id", "rank"]
    parts = [part.to_pandas() for part in some.parts("discover", columns=columns)]
    return pd.concat(parts) if parts else pd.DataFrame(columns=columns).astype({"rank": int})


def exposure_of(offers: list[pd.DataFrame]) -> pd.DataFrame | None:
    """`UserBatch.exposure`, from some nights' offers. One that was lower down counts less."""
    if not offers:
        return None
    rows = pd.concat(offers)
    return rows.assign(exposure=1 / np.log2(1 + rows["rank"]))


def rotate(scores: Scores, queries: Queries, batch: UserBatch, is_heuristic: bool) -> None:
    """Lower the scores of queries for new places by their exposure, in place."""
    if not batch.exposures.nnz:
        return
    block = queries[scores.queries]
    values = scores.values.numpy()
    exposure = by_candidate(batch.exposures[batch.histories.user[block.step]], scores)
    exposure[block.kind != Kind.NEW] = 0
    log_share = np.log1p(-batch.catalogue.rules.rotation) * exposure
    if is_heuristic:  # Its score for an unvisited place is minus the place's rank by visitors.
        values *= np.exp(-log_share)
    else:
        values += log_share
