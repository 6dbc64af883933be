"""Synthetic data and settings for the tests."""

import shutil
import sys
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from models.data.histories import Histories, Places, intervals
from models.data.lookups import Ids
from pipelines.config.loading import load_settings
from pipelines.config.settings import RecommendSettings
from pipelines.experiments.synthetic import City
from pipelines.runner import run_stage
from pipelines.scoring.activity import Activity
from pipelines.scoring.catalogue import Catalogue
from pipelines.scoring.users import UserBatch
from pipelines.store.erasures import Erasures
from pipelines.store.exclusions import Exclusions
from pipelines.store.formats import iso, now
from pipelines.store.lineage import opt_out_digest, to_tags
from pipelines.store.manifests import write_table
from pipelines.store.prepared import Prepared
from pipelines.store.summaries import PrepareSummary

ROOT = Path(__file__).parent.parent
NEXTPOI = str(Path(sys.executable).with_name("nextpoi"))
SMALL_CITY = City(users=80, pois=240, checkins=5000, days=60)
FIRST_NIGHT, SECOND_NIGHT = "2024-05-20T18:00:00Z", "2024-05-31T18:00:00Z"
QUICK = {"train.epochs": 1, "train.batch": 8, "model.units": 16, "model.embedding": 8}
# After one epoch on so little, chance would decide whether the model serves `discover`.
FINISHED_NIGHT = {"as_of": FIRST_NIGHT, "promote.rule_tolerance": 0.2}
QUICK_FLAGS = [f"--set={key}={value}" for key, value in QUICK.items()]
HEADER = "user_id,poi_id,timestamp,latitude,longitude\n"
START = 1_333_476_009
needs_s3_server = pytest.mark.skipif(
    not (shutil.which("weed") or shutil.which("micromamba")), reason="needs weed or micromamba"
)


def settings_for(folder, changes=None):
    places = {"input": str(folder / "landing"), "store": str(folder / "store")}
    return load_settings(overrides={**places, **QUICK, **(changes or {})})


def after_the_grace_period(monkeypatch):
    """Retention's clock is a day ahead."""
    clock = SimpleNamespace(time=lambda: time.time() + 25 * 3600)
    monkeypatch.setattr("pipelines.stages.publish.retention.time", clock)


def real_data(name):
    path = ROOT.parent / "shared/data" / name
    if not path.exists():
        pytest.skip(
            "the public check-ins may not be redistributed, and are not beside the checkout"
        )
    return path


def assert_same_lists(ours, theirs):
    """Batches of other sizes give other last bits, so a rare value is rounded the other way."""
    rounded = [name for name in ("score", "by_hour") if name in ours]
    pd.testing.assert_frame_equal(ours.drop(columns=rounded), theirs.drop(columns=rounded))
    for name in rounded:
        one, other = (rows[name].explode().astype(float).fillna(1) for rows in (ours, theirs))
        np.testing.assert_allclose(one, other, rtol=0.011 if name == "score" else 0.5)
        assert (one != other).mean() < 0.002


def copy_of(run, run_id, **prepared):
    """Another run with this one's results, and with changes to its `prepare` summary."""
    other = type(run)(run.store, run_id)
    shutil.copytree(run.folder.path, other.folder.path)
    summary = run.summary
    other.save({**summary, "run_id": run_id, "prepare": summary["prepare"] | prepared})
    return other


def another_night(run, day, tables):
    """A run that is ready to publish some of this one's tables, with scores of its own."""
    made, erasures = run.summary, Erasures.read(run.store.root)
    other, written = type(run)(run.store, f"day-{day}"), {}
    for name in tables:
        (file,) = made["recommend"]["tables"][name]["files"]
        with (run.folder / "tables" / file["path"]).reading() as path:
            rows = pd.read_parquet(path)
            schema = pq.read_schema(path)
        rows = pa.Table.from_pandas(rows.assign(score=float(day)), schema, preserve_index=False)
        path = f"{name}/part-00000.parquet"
        entry = {"path": path, **write_table(rows, other.folder / "tables" / path)}
        written[name] = {"rows": len(rows), "files": [entry]}
    made["recommend"]["tables"] = written
    as_of = iso(datetime(2024, 5, 31, tzinfo=UTC) + timedelta(days=day))
    left_out = opt_out_digest([], erasures.requests)
    made["prepare"] |= {"as_of": as_of, "erasures": erasures.requests, "opted_out_digest": left_out}
    other.save({**made, "run_id": other.id, "started": now()})
    return other


def with_own_model(run, registry):
    """Give a run a model version of its own, which is a copy of the newest one."""
    summary, prepared = run.summary, run.summary_of(PrepareSummary)
    from mlflow import MlflowClient

    client = MlflowClient(registry.uri, registry.uri)
    newest = registry.versions()[-1]
    knew = {"erasures": prepared.erasures, "opted_out": prepared.opted_out_digest}
    sources = replace(newest.lineage.sources, **knew)
    tags = to_tags(replace(newest.lineage, as_of=prepared.cutoff, sources=sources))
    source = client.get_model_version(registry.name, newest.number).source
    version = client.create_model_version(registry.name, source, newest.run_id, tags)
    summary["train"]["version"] = str(version.version)
    (run.folder / "made.json").write_json(summary["recommend"])
    run.save({key: value for key, value in summary.items() if key != "promote"})
    return run


def promote_and_publish(settings, run):
    """What is left of these stages for a run of `with_own_model`, whose tables are made already."""
    if not run.progress.has_finished("promote"):
        run_stage("promote", settings, run)
    run.save({**run.summary, "recommend": (run.folder / "made.json").read_json()})
    run_stage("publish", settings, run)
    return run.summary


def make_places(count, seed=0):
    north, east = np.random.default_rng(seed).normal([[40.7], [-74]], 0.02, (2, count))
    ids = np.array([f"p{n:04}" for n in range(count)], object)
    kinds = np.array([["Coffee Shop", "Bar", "Park"][n % 3] for n in range(count)], object)
    return Places(Ids(ids), north, east, kinds, np.ones(count, bool))


def make_histories(place, time, places):
    """From arrays [user, step], split 60/10/30."""
    users, steps = place.shape
    user, place, time = np.arange(users).repeat(steps), place.ravel(), time.ravel().astype(np.int64)
    part = np.tile(np.searchsorted([0.6 * steps, 0.7 * steps], np.arange(steps), "right"), users)
    gaps = intervals(places, user, place, time, np.arange(len(user)))
    offset, kept = np.zeros(len(user), np.int32), places.kept[place]
    return Histories(places, user, place, time, offset, *gaps, part.astype(np.int8), kept)


def habitual(users=40, steps=50, count=60, seed=0):
    """Each user mostly goes round a few places of their own."""
    random = np.random.default_rng(seed)
    own = (random.integers(count // 4, size=(users, 1)) * 4 + np.arange(steps) % 4) % count
    place = np.where(random.random(own.shape) < 0.85, own, random.integers(count, size=own.shape))
    time = START + random.integers(600, 12 * 3600, own.shape).cumsum(1)
    return make_histories(place, time, make_places(count))


def read_frame(location):
    return pd.read_parquet(location.url)


def prepared_of(checkins, places):
    """From rows of a user's id, a place's number and an epoch second. All places are in UTC."""
    ids, place, time = map(np.array, zip(*sorted(checkins, key=lambda c: c[::2]), strict=True))
    ids, user = np.unique(ids.astype(object), return_inverse=True)
    known, zeros = make_places(places), np.zeros(len(user), np.int32)
    gaps = intervals(known, user, place, time, np.arange(len(user)))
    rows = Histories(known, user, place, time, zeros, *gaps, zeros.astype(np.int8), zeros == 0)
    return Prepared(rows, ids, np.full(places, "UTC", object))


def excluding(pairs=None, closed=()):
    return Exclusions(closed_places=list(closed), **({} if pairs is None else {"dismissed": pairs}))


def batch_of(histories, user_ids, excluded=None, is_published=False, **rules):
    """These users under some settings `recommend.*`."""
    activity = Activity.of(histories) if is_published else None
    catalogue = Catalogue.of(histories, RecommendSettings(**rules), None, excluded, None, activity)
    return UserBatch(catalogue, histories, user_ids)
