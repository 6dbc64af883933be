"""What the controls `recommend.dismissed` and `recommend.rotation` read from outside the run."""

from collections.abc import Iterator
from datetime import datetime

import pandas as pd

from pipelines.config.settings import Settings
from pipelines.reader import Night
from pipelines.reading.side_files import read_pairs
from pipelines.store.layout import Store
from pipelines.store.manifests import read_latest


def read_dismissed(settings: Settings) -> pd.DataFrame:
    """The `user_id` and `poi_id` of each dismissed pair. It has no rows if no file is named.

    Raises:
        UserError: If the file is missing or cannot be read.
    """
    url = settings.recommend.dismissed
    roles = ("user_id", "poi_id")
    if not url:
        return pd.DataFrame(columns=roles, dtype=object)
    return read_pairs(url, roles, "recommend.dismissed", settings.ingest).to_pandas()


def served_nights(store: Store) -> Iterator[Night]:
    """The store's published nights, newest first, without those that were rolled back.

    Of several runs for one night, only the one that was published last is given.
    """
    root = store.published
    met = set[datetime]()
    latest = read_latest(root)
    for entry in [latest, *latest.get("history", [])] if latest else []:
        as_of = datetime.fromisoformat(entry["as_of"])
        if entry.get("rolled_back") or as_of in met:
            continue
        met.add(as_of)
        manifest = (root / entry["manifest"]).read_json()
        if manifest and manifest.get("store") == store.id:
            yield Night(root, manifest)
