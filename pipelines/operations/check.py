"""`nextpoi check`: trying a set-up before its first night. It leaves everything as it was."""

import os
import re
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import cast

from expectations.wording import counted
from pipelines.config.settings import Settings
from pipelines.errors import UserError, explain, is_expected, redact
from pipelines.io import locate
from pipelines.io.locations import DiskLocation, Location
from pipelines.reading.description import Detected, how_it_was_read
from pipelines.reading.side_files import read_list, read_pairs
from pipelines.reading.sources import check_no_table_format, find_sources
from pipelines.stages.ingest.catalogue import CatalogueIntake, parts_of
from pipelines.stages.ingest.landing import Landing
from pipelines.stages.publish.stage import require_conditional_writes
from pipelines.store.exclusions import COLUMNS, copy_exclusions
from pipelines.store.formats import with_driver
from pipelines.store.layout import PLACES, Run, Store, published_location
from pipelines.store.ledger import Dump, list_dumps
from pipelines.store.manifests import read_latest
from pipelines.store.places import LATEST

READING_SECONDS = 10  # After this long, no further dump is begun.


@dataclass(frozen=True)
class Finding:
    """What was tried, and what was found. A problem's `detail` has its mend."""

    subject: str
    is_ok: bool
    detail: str


def check(settings: Settings) -> Iterator[Finding]:
    """Try everything that a night needs, and go on after a problem."""
    trials: dict[str, Callable[[Settings], str]] = {"store": _store, "publish": _publish}
    named = [key for key in COLUMNS if attrgetter(key)(settings)]
    trials |= {key: partial(_list, key) for key in named}
    optional = {
        "pois": _places,
        "friends": _friends,
        "quality.expectations": _expectations,
        "iceberg.uri": _catalog,
        "notify.urls": _notifiers,
    }
    trials |= {key: trial for key, trial in optional.items() if attrgetter(key)(settings)}
    trials |= {"Java": _java, "GPU": _gpu, "MLflow": _mlflow}
    for subject, trial in trials.items():
        try:
            yield Finding(subject, True, trial(settings))
        except Exception as error:  # Each service has errors of its own.
            yield _problem(subject, error)
    try:
        yield from _input(settings)
    except Exception as error:
        yield _problem("input", error)


def _problem(subject: str, error: Exception) -> Finding:
    if is_expected(error):
        return Finding(subject, False, explain(error))
    setting = "tracking.uri" if subject == "MLflow" else subject
    cause = explain(error).partition("\n")[0][:200]
    return Finding(subject, False, f"{cause}. Check {setting}, and its server.")


def _store(settings: Settings) -> str:
    root = locate(settings.store)
    _try_writing(root)
    if (store := Store.find(settings)) is None:
        return f"{root} can be written. The first run makes the store."
    return f"{root} can be written, and has {counted(len(list_dumps(store)), 'dump')}."


def _publish(settings: Settings) -> str:
    root = published_location(settings)
    _try_writing(root)
    latest = read_latest(root)
    return f"{root} can be written" + (f", and has the night {latest['as_of']}." if latest else ".")


def _try_writing(root: Location) -> None:
    if not isinstance(root, DiskLocation):
        return require_conditional_writes(root)
    nearest = next(path for path in (root.path, *root.path.parents) if os.path.exists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
        raise UserError(f"{nearest} is no folder that this user may write to. Name another one.")


def _list(setting: str, settings: Settings) -> str:
    return f"It has {counted(len(read_list(settings, setting)), 'entry', 'entries')}."


def _places(settings: Settings) -> str:
    return f"It is in {counted(len(parts_of(settings.pois or '')), 'file')}."


def _friends(settings: Settings) -> str:
    pairs = read_pairs(settings.friends or "", ("user_id", "friend_id"), "friends", settings.ingest)
    return f"It has {counted(len(pairs), 'pair')}."


def _expectations(settings: Settings) -> str:
    from pipelines.stages.checks import suites_of

    return f"There are {sum(map(len, suites_of(settings)[0].values()))} checks in all."


def _notifiers(settings: Settings) -> str:
    import apprise

    for number, url in enumerate(settings.notify.urls, 1):
        if not apprise.Apprise().add(url.get_secret_value()):
            raise UserError(f"Apprise does not understand URL number {number}. Correct it.")
    return "Apprise understands every URL. Nothing was sent."


def _java(settings: Settings) -> str:
    from pipelines.spark.session import java_version

    return next(line for line in java_version().splitlines() if 'version "' in line)


def _gpu(settings: Settings) -> str:
    from models.training.devices import pick_device, unusable_gpu

    device = pick_device(settings.train.device, settings.train.processes)
    if settings.train.device == "auto" and (reason := unusable_gpu()):
        raise UserError(f"{reason} Or set train.device=cpu.")
    return f"This machine would train on {device}."


def _mlflow(settings: Settings) -> str:
    from mlflow import MlflowClient

    from pipelines.store.registry import named_uri

    if (uri := named_uri(settings.tracking, locate(settings.store))) is None:
        return "Its database is in the store."
    if not uri.startswith(("http", "arn:")):
        return _database(uri)
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "10")
    MlflowClient(uri, uri).search_registered_models(max_results=1)
    return f"{redact(uri)} answers."


def _catalog(settings: Settings) -> str:
    from pipelines.store.iceberg.catalog import open_catalog

    assert settings.iceberg.uri
    uri = with_driver(settings.iceberg.uri.get_secret_value())
    if not re.match("https?://|glue$", uri):
        return _database(uri)
    open_catalog(settings.iceberg, published_location(settings)).list_namespaces()
    return f"{redact(uri)} answers."


def _database(uri: str) -> str:
    """MLflow and pyiceberg would make their tables on opening it, and SQLite its file."""
    from sqlalchemy import create_engine, make_url

    if uri.startswith("sqlite"):
        _try_writing(locate(Path(make_url(uri).database or "").parent))
        return f"{uri} can be written."
    with create_engine(uri).connect():
        return f"{redact(uri)} answers."


def _input(settings: Settings) -> Iterator[Finding]:
    """Ingest new dumps into a temporary store that knows what the real one does, the last first."""
    real = locate(settings.store)
    sources, passed_over = find_sources(settings.input, [real, published_location(settings)])
    check_no_table_format(passed_over)
    earlier = []
    with suppress(Exception):  # The finding for the store has the cause.
        # Without their names no dump is taken for a correction, which would need their rows.
        stored = list_dumps(Store.existing(settings))
        earlier = [dump.model_copy(update={"file": ""}) for dump in stored]
    try:
        if settings.pois:
            parts_of(settings.pois)
    except UserError:  # That is a finding of its own, and the dumps can still be tried.
        settings = settings.model_copy(update={"pois": None})

    with tempfile.TemporaryDirectory(prefix="nextpoi-") as scratch:
        run = Run.open(settings.model_copy(update={"store": scratch}))
        if earlier:
            copy_exclusions(real, run.store.root)
            for path in ("raw/seen.json", f"{PLACES}/{LATEST}"):
                if content := (real / path).read_bytes():
                    (run.store.root / path).write_bytes(content)
        catalogue = CatalogueIntake(settings, run.store)
        landing = Landing(settings, run, earlier, passed_over, catalogue)
        deadline = time.monotonic() + READING_SECONDS
        left = sources.copy()
        while left and time.monotonic() < deadline:
            yield from (_reading(dump) for dump in landing.take_in([left.pop()]) if dump.file)
        if not landing.known:
            where = ", ".join(settings.input)
            raise UserError(f"No dump was found in {where}. Put one there, or correct the input.")
        untried = f" {len(left):,} were left untried, to save time." if left else ""
        yield Finding("input", True, f"It has {counted(len(sources), 'file')}.{untried}")
        if places := catalogue.take_in().summary:
            read = " ".join(how_it_was_read(places["detected"]))
            yield Finding("pois", True, f"It has {counted(places['places'], 'place')}. {read}")


def _reading(dump: Dump) -> Finding:
    if dump.error:
        return Finding("input", False, f"{dump.file} would be refused. {dump.error}")
    counts = f"{dump.file}: {counted(dump.accepted, 'row')} accepted, {dump.rejected:,} rejected."
    sentences = [counts, *how_it_was_read(cast(Detected, dump.detected)), *dump.warnings]
    return Finding("input", True, "\n".join(sentences))
