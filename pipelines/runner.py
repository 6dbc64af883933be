"""Run the stages and record their summaries. Importing this module loads none of the stages."""

import gc
import importlib
import logging
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any, TypedDict

import psutil

from pipelines.config.settings import Settings
from pipelines.errors import LeaseLost, Outdated, UserError, explain, is_expected
from pipelines.notification import notify
from pipelines.processes import release_freed_memory
from pipelines.stages import IMPORTING
from pipelines.store.erasures import Erasures
from pipelines.store.layout import Run, new_run_id
from pipelines.store.leases import lease
from pipelines.store.ledger import list_dumps, naming_damaged_files
from pipelines.store.lineage import has_lost_a_dump
from pipelines.store.summaries import STAGES, PrepareSummary, Progress, StageSummary, Summary
from pipelines.terminal import showing_progress

log = logging.getLogger(__name__)
# The stages that change what all runs on a store share, and so take turns.
LEASES = {"ingest": "ingest", "promote": "champion", "publish": "champion"}
READ_PREPARED = ("validate", "train", "promote", "recommend", "publish")
# Those of them whose results outlast the run. Only they read the ledger, which may be long.
KEEP_RESULTS = ("train", "promote", "publish")


def run_stage(name: str, settings: Settings, run: Run, **options: Any) -> Summary:
    """Run one stage, and record its result or its failure in the run's `summary.json`.

    The recorded results of all later stages are dropped, because they are now out of date. If
    what the prepare stage read or decided no longer holds, the run starts again from that stage.

    Args:
        name: One of `STAGES`.
        options: Further arguments for the stage's function.

    Returns:
        The stage's summary as a dict, with `seconds` and `peak_memory_mb` added.

    Raises:
        UserError: If an earlier stage has not finished. The stage's own errors are passed on too.
    """
    has_lost_a_lease = False
    while True:
        try:
            with lease(run.store.root, LEASES.get(name, "stage")):
                erasures = Erasures.read(run.store.root, settings.ingest.ids_as_written)
                _refuse_if_outdated(name, run, erasures)
                return _run(name, settings, run, erasures, options)
        except LeaseLost as error:
            if has_lost_a_lease:
                # With a new turn, so that the report can give the cause.
                with suppress(Exception), lease(run.store.root, "stage"):
                    run.save({**run.summary, name: {"error": explain(error)}, "status": "failed"})
                raise
            # This also clears what Spark has written meanwhile, which no lease can stop.
            log.warning("%s lost its lease in a stall, so it starts again.", name)
            has_lost_a_lease = True
            continue
        except Outdated as reason:
            log.warning("%s So the run starts again from prepare.", reason)
        for earlier in STAGES[STAGES.index("prepare") : STAGES.index(name)]:
            run_stage(earlier, settings, run)


def _refuse_if_outdated(name: str, run: Run, erasures: Erasures) -> None:
    """Raise Outdated if this stage would work on data that is gone or was taken back."""
    if name not in READ_PREPARED or (prepared := run.progress.result(PrepareSummary)) is None:
        return
    if run.has_only_reports:
        raise Outdated("Retention has removed this run's copy of the data.")
    if prepared.erasures < erasures.requests:
        raise Outdated("Someone was forgotten since this run read its data.")
    read = prepared.dumps_read
    if name in KEEP_RESULTS and read and has_lost_a_dump(read, list_dumps(run.store)):
        raise Outdated("A dump was withdrawn or read anew since this run read it.")


def _run(name: str, settings: Settings, run: Run, erasures: Erasures, options: Summary) -> Summary:
    earlier = STAGES[: STAGES.index(name)]
    outdated = STAGES[STAGES.index(name) :]
    summary = {key: value for key, value in run.summary.items() if key not in outdated}
    if name != "report":
        progress = Progress(summary)
        if unfinished := [stage for stage in earlier if not progress.has_finished(stage)]:
            raise UserError(
                f"{name} needs {unfinished[0]}, which has not finished. Run that first."
            )
        summary["status"] = "running"
    run.save(summary)
    log.info("%s: started", name)
    release_freed_memory()
    result: Summary = {}
    try:
        with _measured() as cost, showing_progress(name):
            stage = getattr(_imported(name), name)
            with naming_damaged_files(run.store):
                typed: StageSummary = stage(settings, run, **options)
            result = typed.to_dict()
            result = _redacted(result, erasures, run) if name == "ingest" else result
    except (Outdated, LeaseLost):
        raise
    except Exception as error:
        result = {**getattr(error, "summary", {}), "error": explain(error)}
        with suppress(Exception):  # a store that cannot be written must not hide the cause
            result = _redacted(result, erasures, run)
            run.save({**run.summary, name: {**result, **cost}, "status": "failed"})
        raise
    run.save({**run.summary, name: {**result, **cost}})
    for warning in result.get("warnings", []):
        log.warning("warning: %s", warning)
    log.info("%s: done in %.1f s, peak memory %s MB", name, cost["seconds"], cost["peak_memory_mb"])
    return {**result, **cost}


def _redacted(result: Summary, erasures: Erasures, run: Run) -> Summary:
    """The result without traces of forgotten users. A name that the ledger has kept is none."""
    if not erasures.hashes:
        return result
    return erasures.sparing(dump.file for dump in list_dumps(run.store)).redact(result)


def run_all(settings: Settings) -> Run:
    """Run every stage in a new run. After a failure, write the report and raise the error."""
    from pipelines.spark.session import kept_open

    run_id = new_run_id()
    try:
        run = Run.open(settings, run_id)
        run_stage("ingest", settings, run)
        with kept_open():
            with _importing_later_stages():
                run_stage("prepare", settings, run)
            run_stage("validate", settings, run)
        for name in ("train", "promote", "recommend", "publish"):
            run_stage(name, settings, run)
    except Exception as error:
        conclude(settings, run_id, explain(error))
        raise
    if cause := conclude(settings, run_id):
        raise UserError(cause)
    return run


def conclude(
    settings: Settings, run_id: str, cause: str | None = None, link: str | None = None
) -> str | None:
    """Write the reports, and notify the operator if the run failed or has alerts.

    The notification is sent even when the store cannot be written.

    Args:
        cause: Why the run failed, if the caller knows. Otherwise it is read from the summary.
        link: The report's URL for the notification. By default it is its place in the store.

    Returns:
        The cause of the failure, or None if the run succeeded.
    """
    report = None
    alerts = []
    try:
        run = Run.open(settings, run_id)
        if stopped := run.progress.failure:
            cause = cause or f"{stopped[0]}: {stopped[1]}"
        alerts = run.progress.alerts
        report = run_stage("report", settings, run)["quality"]
        alerts = run.progress.alerts  # with those of the scorecard
        log.info("quality report: %s", report)
    except Exception as error:
        log.warning("The report could not be written.", exc_info=not is_expected(error))
        cause = cause or f"report: {explain(error)}"
    if cause:
        notify(settings, run_id, cause, link or report)
    elif alerts:
        notify(settings, run_id, "\n".join(alerts), link or report, "needs attention")
    return cause


def _imported(stage: str) -> ModuleType:
    """Import a stage, and keep the garbage collector off its libraries.

    They make millions of objects that never become garbage. Looking through them again and again
    would take seconds: during the import, in the stage, and as Python exits.
    """
    module = f"pipelines.stages.{stage}.stage"
    if module in sys.modules or not gc.isenabled():
        return importlib.import_module(module)
    gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _importing_later_stages() -> Iterator[None]:
    """Load the later stages' libraries, which takes ten seconds, while Python waits for Spark."""
    _imported("prepare")

    def load() -> None:
        # The stage itself will meet any error, and report it.
        with IMPORTING, suppress(Exception):
            for stage in STAGES:
                _imported(stage)

    loader = threading.Thread(target=load)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(0.0002)  # Or each call to Spark would wait 5 ms for its turn.
    loader.start()
    try:
        yield
    finally:
        loader.join()
        sys.setswitchinterval(interval)


class _Cost(TypedDict):
    seconds: float
    peak_memory_mb: int


@contextmanager
def _measured() -> Iterator[_Cost]:
    """Wall time, and the peak resident memory of this process and its children, such as the JVM."""
    cost = _Cost(seconds=0.0, peak_memory_mb=0)
    started = time.perf_counter()
    done = threading.Event()
    process = psutil.Process()

    def watch() -> None:
        while True:
            with suppress(psutil.Error):
                used = sum(
                    p.memory_info().rss for p in [process, *process.children(recursive=True)]
                )
                cost["peak_memory_mb"] = max(cost["peak_memory_mb"], used // 2**20)
            if done.wait(0.25):
                return

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield cost
    finally:
        done.set()
        watcher.join()
        cost["seconds"] = round(time.perf_counter() - started, 1)
