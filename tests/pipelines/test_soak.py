"""Hundreds of operations on a real S3 server that fails, while a reader keeps reading.

`SOAK_SEED` and `SOAK_OPERATIONS` choose another soak. With `pytest -s` it prints what it survived.
"""

import multiprocessing
import os
import random
import signal
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pandas as pd
import polars as pl
import pytest

from infra.components import free_ports
from infra.storage import s3_server, s3_variables
from pipelines.io import locate
from pipelines.reader import latest
from pipelines.runner import run_stage
from pipelines.stages.publish.retention import is_ours
from pipelines.store.erasures import Erasures
from pipelines.store.iceberg.catalog import open_catalog
from pipelines.store.layout import Run
from pipelines.store.registry import Registry
from tests import soak
from tests.made import another_night, needs_s3_server, read_frame, settings_for, with_own_model
from tests.servers import http_server

SEED, OPERATIONS = int(os.environ.get("SOAK_SEED", 0)), int(os.environ.get("SOAK_OPERATIONS", 300))
WHERE, TABLES, NIGHTS = "s3://nextpoi/tables", ["next", "popular"], 3
LIBRARIES = ("alembic", "boto", "mlflow", "pipelines", "pyiceberg", "s3transfer", "sqlalchemy")


class Soak:
    def __init__(self, night, settings, proxy, proxy_url):
        self.settings, self.proxy, self.random = settings, proxy, random.Random(SEED)
        self.variables = {**os.environ, "AWS_ENDPOINT_URL": proxy_url, "AWS_MAX_ATTEMPTS": "2"}
        self.store = replace(night.store, published=locate(WHERE))
        self.registry, self.day = Registry(settings, self.store), 10
        self.users = set(latest(night.store.published.url).read()["user_id"].to_pylist())
        self.asked_to_forget, self.done = set(), Counter()
        self.run = another_night(replace(night, store=self.store), self.day, TABLES)
        run_stage("publish", settings, self.run)
        night.folder.delete()
        # Each try is forked from a process that has loaded the libraries already.
        self.processes = multiprocessing.get_context("forkserver")
        loaded = [name for name in list(sys.modules) if name.startswith(LIBRARIES)]
        self.processes.set_forkserver_preload([*loaded, "tests.soak"])

    def step(self):
        before, champion = latest(WHERE).manifest, self.champion()
        earlier = [night for night in before["history"] if not night.get("rolled_back")]
        kind = self.random.choices(["publish", "backfill", "rollback", "forget"], [9, 1, 6, 3])[0]
        wanted, left = before["run_id"], sorted(self.users - self.asked_to_forget)
        if kind == "rollback" and earlier and not before.get("rolling_back"):
            wanted, argument = earlier[0]["run_id"], None
        elif kind == "rollback" and before.get("rolling_back"):
            argument = None
        elif kind == "forget" and len(left) > 5:
            self.asked_to_forget.add(argument := self.random.choice(left))
        else:
            kind, self.day = kind if kind == "backfill" else "publish", self.day + 1
            day = self.day if kind == "publish" else 1 / self.day
            self.run = with_own_model(another_night(self.run, day, TABLES), self.registry)
            argument = self.run.id
            wanted = argument if kind == "publish" else wanted
        for tries in range(4):
            code = self.attempt(kind, argument, with_faults=tries < 3)
            assert code in (0, soak.FAILED, -signal.SIGKILL)
            assert self.proxy.unleased == []
            self.assert_whole(self.in_catalog())
            if code == 0:
                break
            now = latest(WHERE).manifest
            if kind == "rollback" and code < 0 and not now.get("rolling_back"):
                argument = wanted  # Killed, it may have finished. Then a retry has to say `--to`.
            self.done["retries"] += 1
        assert code == 0
        self.done[kind] += 1
        self.assert_settled(kind, wanted, champion)

    def attempt(self, kind, argument, with_faults):
        faults = self.random.choice([0, 1, 1, 2, 3]) * with_faults
        writes = {"rollback": 6, "backfill": 6}.get(kind, 20)
        plan = {
            self.random.randrange(writes): self.random.choice(soak.ON_A_REQUEST)
            for _ in range(faults)
        }
        commit = self.random.randrange(30) if faults and self.random.random() < 0.2 else None
        self.proxy.begin(plan)
        arguments = self.settings, self.variables, commit, kind, argument
        self.proxy.victim = process = self.processes.Process(target=soak.attempt, args=arguments)
        kills = self.proxy.faults["killed"]
        process.start()
        process.join()
        if process.exitcode == -signal.SIGKILL and kills == self.proxy.faults["killed"]:
            self.proxy.faults[soak.ON_A_COMMIT] += 1
        return process.exitcode

    def in_catalog(self):
        with open_catalog(self.settings.iceberg, self.store.published) as catalog:
            return pl.scan_iceberg(catalog.load_table("nextpoi.next")).collect().to_pandas()

    def assert_whole(self, rows):
        """One night's rows, with a full list for everyone who has not asked to be forgotten."""
        lengths = rows["user_id"].value_counts()
        assert (rows["score"].nunique(), set(lengths)) == (1, {20})
        assert self.users - set(lengths.index) <= self.asked_to_forget

    def champion(self):
        return (found := self.registry.champion()) and found.number

    def assert_settled(self, kind, run_id, champion_before):
        night, champion = latest(WHERE), self.champion()
        manifest, rows = night.manifest, night.read().to_pandas()
        assert manifest["run_id"] == run_id
        if manifest["erasures"] == Erasures.read(self.store.root).requests:
            assert champion == manifest["model"]["version"]
        else:  # Its model knew someone who is forgotten. The next promotion or rollback retires it.
            assert champion == (champion_before if kind == "forget" else None)
        assert self.in_catalog().equals(rows)
        assert not self.asked_to_forget & set(rows["user_id"])
        if kind == "publish":
            kept = {entry.path.split("/")[1] for entry in night.root.files() if is_ours(entry)}
            assert kept == {each["run_id"] for each in [manifest, *manifest["history"]]}
            assert len(kept) <= NIGHTS + 1

    def keep_reading(self, stop):
        while not stop.wait(0.25):
            night = latest(WHERE)
            rows, popular = (night.read(name).to_pandas() for name in TABLES)
            self.assert_whole(rows)
            assert len(popular) == night.manifest["tables"]["popular"]["rows"]
            day = float(night.manifest["run_id"].removeprefix("day-"))
            assert {*rows["score"], *popular["score"]} == {day}
            self.done["reads"] += 1


@pytest.mark.slow
@needs_s3_server
def test_no_fault_shows_a_partial_night_or_parts_the_pointer_from_the_champion(
    night, tmp_path, monkeypatch
):
    keys, stop = (free_ports(1)[0], "a-test-key", "a-test-secret"), threading.Event()
    for name, value in s3_variables(*keys).items():
        monkeypatch.setenv(name, value)
    settings = settings_for(
        tmp_path,
        {
            "publish": WHERE,
            "iceberg.uri": f"sqlite:///{tmp_path}/catalog.db",
            "retention.runs": 2,
            "retention.nights": NIGHTS,
            "retention.models": 2,
            "retention.forget_wait_seconds": 0,
        },
    )
    # Three people who are never forgotten have been everywhere, so a rollback hides no place.
    places = read_frame(night.store.checkins).drop_duplicates("poi_id").iloc[:, :5]
    regulars = pd.concat(places.assign(user_id=f"regular-{n}") for n in range(3))
    regulars.to_csv(tmp_path / "landing/regulars.csv", index=False)
    run_stage("ingest", settings, ingested := Run.open(settings))
    ingested.folder.delete()
    proxy = soak.Proxy(os.environ["AWS_ENDPOINT_URL"], night.store.root)
    monkeypatch.setattr("pipelines.store.leases.STALE_SECONDS", soak.QUICK_LEASES["STALE_SECONDS"])
    with s3_server(tmp_path, *keys), http_server(proxy) as url, ThreadPoolExecutor(1) as thread:
        site = Soak(night, settings, proxy, url)
        reader = thread.submit(site.keep_reading, stop)
        try:
            for _ in range(OPERATIONS):
                if not reader.done():
                    site.step()
        finally:
            stop.set()
        reader.result()
    print(f"\n{dict(site.done)}\n{proxy.faults.total()} faults: {dict(proxy.faults)}")
    assert set(proxy.faults) == {*soak.ON_A_REQUEST, soak.ON_A_COMMIT}
    assert site.done["reads"] > OPERATIONS
