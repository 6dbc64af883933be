"""Delayed evaluation: score the published tables on the check-ins that have arrived since."""

from datetime import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from models.evaluation.metrics import accuracy
from pipelines.io.base import Location
from pipelines.reader import Night
from pipelines.scoring.context import ServingContext
from pipelines.store.manifests import read_latest
from pipelines.store.summaries import Summary


def evaluate_published(
    published: Location, context: ServingContext, as_of: datetime
) -> Summary | None:
    """Measure how well the published lists predicted what their users did afterwards.

    Only users who had a history at that night's cutoff count. The target for `next` is their first
    check-in since then, and for `discover` their first one at a place new to them.

    Args:
        as_of: The current run's cutoff.

    Returns:
        That night's `run_id`, `as_of` and `model`, with the metrics for `next` and for `discover`.
        None if no night with an earlier cutoff is published.
    """
    manifest = read_latest(published)
    if manifest is None or (night := Night(published, manifest)).as_of >= as_of:
        return None
    histories, since = context.histories, night.as_of.timestamp()
    came_later = (histories.time >= since) & (histories.time[histories.start] < since)
    summary = {key: manifest[key] for key in ("run_id", "as_of", "model")}
    for name, wanted in {"next": True, "discover": histories.visit_number == 1}.items():
        if name not in manifest["tables"]:
            summary[name] = accuracy(np.empty(0))
            continue
        rows = np.flatnonzero(came_later & wanted)
        rows = rows[np.unique(histories.user[rows], return_index=True)[1]]
        truth = pd.DataFrame({
            "user_id": context.user_ids[histories.user[rows]],
            "poi_id": histories.places.ids[histories.place[rows]],
        })  # fmt: skip
        parts = night.parts(name, columns=["user_id", "poi_id", "rank"])
        theirs = pc.field("user_id").isin(pa.array(truth["user_id"], pa.string()))
        lists = (part.filter(theirs).to_pandas() for part in parts)
        hits = np.concatenate([truth.merge(some)["rank"] for some in lists])
        summary[name] = accuracy(np.append(hits, np.full(len(truth) - len(hits), np.inf)))
    return summary
