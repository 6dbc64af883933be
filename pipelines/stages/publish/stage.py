"""The publish stage: upload, verify, and only then move `latest.json`.

Each store first finds out whether its S3 server honours conditional writes. One that ignores them
reports every write as a success, and of two runs the last one wins.
"""

import shutil
import uuid
from dataclasses import replace
from datetime import datetime
from typing import cast

from pipelines.config.settings import Settings
from pipelines.errors import ServiceError, UserError, explain
from pipelines.io.locations import DiskLocation, Location
from pipelines.policy.versions import why_not_restore
from pipelines.stages.publish.retention import expire_models, expire_raw_rows, kept_history, sweep
from pipelines.store.erasures import Erasures, note_destinations
from pipelines.store.formats import FORMAT, digest
from pipelines.store.iceberg import sync_catalog
from pipelines.store.layout import Run, Store
from pipelines.store.lineage import Situation
from pipelines.store.manifests import (
    NAME_DIGITS,
    FileEntry,
    Manifest,
    Tables,
    is_whole,
    move_latest,
    read_latest,
    retained,
    write_manifest,
)
from pipelines.store.registry import Registry
from pipelines.store.summaries import (
    NO_VERSION,
    PrepareSummary,
    PromoteSummary,
    PublishSummary,
    RecommendSummary,
)

_WRONG_VERSION = f'"{"0" * 32}"'


def publish(settings: Settings, run: Run) -> PublishSummary:
    """Upload the run's tables, make them current, and remove old files.

    If a night with a later cutoff is published already, `latest.json` is left as it is.

    Raises:
        ServiceError: If an uploaded file does not match its checksum, or MLflow or the Iceberg
            catalog fails. Running the stage again completes what is missing.
    """
    check_conditional_writes(run.store)
    note_destinations(run.store)
    warnings = []
    alerts = []
    root = run.store.published
    folder = f"{run.as_of:%Y-%m-%d}/{run.id}"
    prepared = run.summary_of(PrepareSummary)
    serving = run.summary_of(PromoteSummary).serving
    made = run.summary_of(RecommendSummary)
    manifest = Manifest(
        format=FORMAT,
        run_id=run.id,
        as_of=prepared.as_of,
        newest=prepared.newest,
        model={"name": serving.name, "version": serving.version},
        store=run.store.id,
        erasures=prepared.erasures,
        tables={
            name: {**table, "files": [_upload(run, file, folder) for file in table["files"]]}
            for name, table in cast(Tables, made.tables).items()
        },
        control_share=made.control_share,
        manifest="",
        history=[],
        catalog=bool(settings.iceberg.uri),
        rolling_back=False,
    )
    manifest = write_manifest(root, folder, manifest)

    def change(current: Manifest | None) -> Manifest:
        if current and datetime.fromisoformat(current["as_of"]) > run.as_of:
            return current
        if current and current["manifest"] == manifest["manifest"]:
            return {**manifest, "history": current["history"]}
        return {**manifest, "history": kept_history(retained(current), settings.retention)}

    before = read_latest(root)
    latest = move_latest(root, change)
    if latest["run_id"] == run.id:
        _settle_champion(settings, run)
    else:
        warnings.append(f"Not published: {root} already holds the later night {latest['as_of']}.")
    if before and before["catalog"] and not latest["catalog"]:
        alerts.append(
            "iceberg.uri is not set, so the Iceberg catalog stays at an earlier night, whose files "
            "retention will remove. Set it again, or drop the catalog's tables."
        )
    if Erasures.read(run.store.root).is_unfinished:
        alerts.append("An erasure has not finished. Run `nextpoi forget` again with its ids.")
    try:
        warnings += sync_catalog(settings, run.store)
    except (UserError, ServiceError):
        # The catalog may still name any night's files. All else must expire in time.
        _expire(settings, run, spare_tables=True)
        raise
    if problem := _expire(settings, run, spare_tables=False):
        alerts.append(f"Old files were not removed. {problem}")
    return PublishSummary(
        published=latest["run_id"] == run.id,
        location=root.url,
        warnings=warnings + alerts,
        alerts=alerts,
    )


def _expire(settings: Settings, run: Run, spare_tables: bool) -> str | None:
    """Apply retention. Return why it has failed, if it has."""
    try:
        sweep(run.store, settings.retention, spare_tables)
        expire_raw_rows(run.store, settings.retention, run.as_of)
        expire_models(settings, run.store)
    except (UserError, ServiceError, OSError) as error:
        return explain(error)
    return None


def _settle_champion(settings: Settings, run: Run) -> None:
    """Give the alias back to this night's model, if another run or a rollback has moved it."""
    registry = Registry(settings, run.store)
    number = run.summary_of(PromoteSummary).serving.version
    champion = registry.champion()
    if number == NO_VERSION or (
        champion and (champion.number == number or champion.lineage.as_of > run.as_of)
    ):
        return
    version = registry.version(number)
    if version and not why_not_restore(version.lineage, Situation.of(run)):
        registry.set_standing(number, replace(version.lineage.standing, is_rolled_back=False))
        registry.set_champion(version)


def _upload(run: Run, file: FileEntry, folder: str) -> FileEntry:
    # The digest in the name keeps a repeated run from overwriting a file that is being read.
    name = file["path"].replace(".parquet", f"-{file['sha256'][:NAME_DIGITS]}.parquet")
    root = run.store.published
    published: FileEntry = {**file, "path": f"{folder}/{name}"}
    if is_whole(root, published):
        return published
    source = run.folder / "tables" / file["path"]
    target = root / published["path"]
    with source.reading() as local, target.writing() as draft:
        shutil.copyfile(local, draft)
    if not is_whole(root, published):
        raise ServiceError(
            f"{target} does not hold what was written. Check the storage, and run again."
        )
    return published


def check_conditional_writes(store: Store) -> None:
    """Raise a UserError if the server of the store or of its tables ignores a condition."""
    for root in (store.root, store.published):
        if not isinstance(root, DiskLocation):
            from pipelines.io.s3 import S3Location
            from pipelines.io.s3_connection import s3_client

            assert isinstance(root, S3Location)
            # Only a pass is remembered, so a server that has been mended is noticed too.
            passed = store.root / "probes" / digest(s3_client().meta.endpoint_url, root.bucket)
            if passed.stat() is None:
                require_conditional_writes(root)
                passed.write_bytes(b"")


def require_conditional_writes(root: Location) -> None:
    """Write and remove a file there, and raise a UserError if a condition is ignored."""
    probe = root / f".{uuid.uuid4().hex}.draft"  # Retention removes a draft that is left behind.
    try:
        probe.replace(b"first", None)
        if probe.replace(b"second", None) or probe.replace(b"third", _WRONG_VERSION):
            raise UserError(
                f"The S3 server of {root} ignores If-Match or If-None-Match, so one run could "
                "overwrite another's work unnoticed. Use a server that honours them, or a folder."
            )
    finally:
        probe.delete()
