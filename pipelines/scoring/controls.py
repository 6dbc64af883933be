"""What the rules on lists read from outside the run: the policy, dismissed pairs, past nights."""

from collections.abc import Iterator
from datetime import datetime

import pyarrow as pa
import pyarrow.compute as pc

from pipelines.config.settings import Settings
from pipelines.reader import Night
from pipelines.scoring.visibility import POLICY_FILE, Visibility
from pipelines.store.erasures import Erasures
from pipelines.store.exclusions import Exclusions
from pipelines.store.formats import FORMAT
from pipelines.store.layout import Store
from pipelines.store.manifests import read_earlier, read_latest, retained
from pipelines.store.places import facts_today


def latest_policy(settings: Settings, store: Store, excluded: Exclusions) -> Visibility:
    """Today's policy, with what the catalogue and the latest night's check-ins show."""
    policy = Visibility.of(settings.recommend, excluded.closed_places)
    if (facts := facts_today(store)) is not None:
        gone = facts["poi_id"].filter(facts["is_gone"]).to_pylist()
        is_sensitive = policy.is_sensitive(facts["all_categories"].to_numpy())
        policy = Visibility.of(settings.recommend, excluded.closed_places, gone)
        policy = policy.hiding(facts["poi_id"].to_numpy()[is_sensitive])
    for run in store.latest_first():
        if stored := (run.folder / POLICY_FILE).read_json():
            return policy.hiding(stored["private_places"])
    return policy


def dismissed_table(settings: Settings, store: Store, excluded: Exclusions) -> pa.Table | None:
    """The table `dismissed`, without the users who are left out. None if it is not in use."""
    pairs = excluded.for_table("after_place").dismissed
    if not settings.recommend.dismissed and pairs.empty:
        return None
    schema = pa.schema(dict.fromkeys(pairs, pa.string()))
    rows = pa.Table.from_pandas(pairs, schema, preserve_index=False)
    left_out = pa.array(excluded.opted_out + excluded.bots, pa.string())
    rows = rows.filter(~pc.field("user_id").isin(left_out))
    rows = rows.filter(~Erasures.read(store.root).among(rows["user_id"]))
    rows = rows.sort_by([(name, "ascending") for name in rows.column_names])
    return rows.replace_schema_metadata({"nextpoi.format": str(FORMAT)})


def served_nights(store: Store) -> Iterator[Night]:
    """The store's published nights, newest first, without those that were rolled back.

    Of several runs for one night, only the one that was published last is given.
    """
    root = store.published
    met = set[datetime]()
    for entry in retained(read_latest(root)):
        as_of = datetime.fromisoformat(entry["as_of"])
        if entry["rolled_back"] or as_of in met:
            continue
        met.add(as_of)
        manifest = read_earlier(root, entry)
        if manifest and manifest["store"] == store.id:
            yield Night(root, manifest)
