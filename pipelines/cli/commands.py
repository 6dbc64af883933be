"""What each command does. Heavy libraries are imported only by the commands that need them."""

import logging
import shlex
import sys
import tempfile
from argparse import Namespace
from itertools import chain
from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from expectations.wording import counted
from pipelines.cli import printing
from pipelines.config.settings import Settings, UtcTime
from pipelines.errors import UserError, explain
from pipelines.io import locate
from pipelines.io.locations import to_json
from pipelines.operations.download import DUMPS
from pipelines.operations.download import download as fetch
from pipelines.operations.forget import receipt_text
from pipelines.runner import run_all, run_stage
from pipelines.store import ledger
from pipelines.store.exclusions import copy_exclusions
from pipelines.store.layout import Run, Store


def check(settings: Settings, arguments: Namespace) -> None:
    """Try the settings, the files and the services, and change nothing."""
    from pipelines.operations.check import Finding
    from pipelines.operations.check import check as try_out

    logging.getLogger("pipelines").setLevel(logging.ERROR)  # The findings say it all.
    of_settings = [Finding("settings", False, fault) for fault in arguments.faults]
    findings = []
    for finding in chain(of_settings or [Finding("settings", True, "")], try_out(settings)):
        findings.append(finding)
        if not arguments.json:
            print(printing.finding(finding), flush=True)
    if arguments.json:
        print(to_json(findings))
    if problems := sum(not finding.is_ok for finding in findings):
        raise UserError(f"{counted(problems, 'problem was', 'problems were')} found.")


def status(settings: Settings, arguments: Namespace) -> None:
    """Show what is published and how the last nights went. Fail if all is not well."""
    from pipelines.operations.status import as_prometheus
    from pipelines.operations.status import status as look

    if arguments.json and arguments.prometheus:
        raise UserError("Give either --json or --prometheus.")
    found = look(settings, arguments.max_age)
    if arguments.prometheus:
        print(as_prometheus(found))
    else:
        print(to_json(found) if arguments.json else printing.status(found))
    if found.problems:
        raise UserError(" ".join(found.problems))


def run(settings: Settings, arguments: Namespace) -> None:
    """Run every stage, without a scheduler."""
    done = run_all(settings)
    print(
        to_json(done.summary)
        if arguments.json
        else printing.closing_words(done, sys.stdout.isatty())
    )


def ingest(settings: Settings, arguments: Namespace) -> None:
    """Take dumps into the store, and do no more."""
    try:
        summary = run_stage("ingest", settings, Run.open(settings))
    except UserError as error:
        if arguments.json:
            print(to_json({**error.summary, "error": explain(error)}))
        raise
    counts = "{accepted:,} accepted, {rejected:,} rejected".format(**summary)
    counts = f"{counted(summary['read'], 'row')} read: {counts}"
    print(to_json(summary) if arguments.json else counts)


def backtest(settings: Settings, arguments: Namespace) -> None:
    """Replay past nights, and score their tables on what people did next."""
    from pipelines.experiments.backtest import backtest as replay

    result = replay(settings)
    print(to_json(result) if arguments.json else printing.backtest(result))


def tune(settings: Settings, arguments: Namespace) -> None:
    """Search for better settings on past nights, and write them to a file."""
    from pipelines.experiments.tune import tune as search

    result = search(settings, arguments.output)
    print(to_json(result) if arguments.json else printing.tuning(result))


def evaluate(settings: Settings, arguments: Namespace) -> None:
    """Train one model and score it."""
    if bool(arguments.cases) != bool(arguments.train_before):
        raise UserError("--cases and --train-before go together. Give both.")
    from pipelines.experiments.evaluate import Benchmark
    from pipelines.experiments.evaluate import evaluate as train_and_score

    benchmark = None
    if arguments.cases:
        try:
            cutoff = TypeAdapter(UtcTime).validate_python(arguments.train_before)
        except ValidationError:
            raise UserError(
                "--train-before is no time. Write it like 2012-11-09T21:54:47Z."
            ) from None
        benchmark = Benchmark(arguments.cases, cutoff)
    with tempfile.TemporaryDirectory(prefix="nextpoi-") as scratch:
        # A configured store holds other dumps, and this input must not end up in it.
        if not getattr(arguments, "setting:store"):
            copy_exclusions(locate(settings.store), locate(scratch))
            settings = settings.model_copy(update={"store": scratch, "publish": None})
        result = train_and_score(settings, arguments.query_time, benchmark)
    print(to_json(result) if arguments.json else printing.evaluation(result))


def study(settings: Settings, arguments: Namespace) -> None:
    """Run the paper's experiments, or go on with them."""
    from pipelines.experiments.study import plan, run_trial
    from pipelines.experiments.study_report import write_report

    for dataset, variant in plan(settings):
        run_trial(settings, dataset, variant)
    print(printing.columns(list(write_report(settings).items())))


def show(settings: Settings, arguments: Namespace) -> None:
    """Print a user's published list, a place's, or where a user goes on to from a place."""
    from pipelines.cli.showing import shown

    print(shown(settings, arguments))


def rollback(settings: Settings, arguments: Namespace) -> None:
    """Go back to an earlier night's tables and model."""
    from pipelines.operations.rollback import rollback as go_back

    manifest = go_back(settings, arguments.to)
    print(f"Run {manifest['run_id']}, as of {manifest['as_of']}, is published again.")


def forget(settings: Settings, arguments: Namespace) -> None:
    """Erase users from the store and the published tables, for good."""
    from pipelines.operations.forget.erase import forget as erase

    result = erase(settings, arguments.users, arguments.file, arguments.dry_run)
    print(to_json(result) if arguments.json else receipt_text(result))


def opt_in(settings: Settings, arguments: Namespace) -> None:
    """Let users who have opted out back in."""
    from pipelines.operations.exclusions import opt_in as let_in

    let_in(settings, arguments.user_ids)
    print("Done. The next run trains on their check-ins, and makes lists for them.")


def accept_list(settings: Settings, arguments: Namespace) -> None:
    """Take the file of places, bots, closed places or dismissed pairs, although it has shrunk."""
    from pipelines.operations import exclusions

    if arguments.setting == "pois":
        exclusions.accept_places(settings)
        print("Done. The next run uses this file of places.")
        return
    entries = exclusions.accept_list(settings, arguments.setting)
    print(f"Done. Entries of {arguments.setting} from now on: {entries:,}.")


def dumps(settings: Settings, arguments: Namespace) -> None:
    """List the dumps in the store, withdraw one, or let one be read anew."""
    store = Store.existing(settings)
    if arguments.action == "list":
        found = [dump.model_dump() for dump in ledger.list_dumps(store)]
        names = ["id", "status", "ingested", "read", "accepted", "rejected", "file"]
        rows = [names, *([dump[name] for name in names] for dump in found)]
        print(to_json(found) if arguments.json else printing.columns(rows))
        return
    if not arguments.dump:
        raise UserError(f"Name the dump to {arguments.action}: see `nextpoi dumps list`.")
    change = ledger.withdraw if arguments.action == "withdraw" else ledger.readmit
    dump = change(store, arguments.dump)
    done = f"Done: {dump.file}. The next run takes it into account."
    print(to_json(dump.model_dump()) if arguments.json else done)


def airflow(settings: Settings, arguments: Namespace) -> None:
    """Write the files that run this installation from an existing Airflow."""
    from pipelines.tasks.setup import write_airflow_files

    folders = arguments.dags_folder, arguments.plugins_folder
    files = write_airflow_files(settings, arguments.config, arguments.given, *folders)
    pool = shlex.quote(settings.airflow.train_pool)
    steps = [
        f'Create the pool for training: airflow pools set {pool} 1 "One training at a time"',
        f"With Celery, let a worker listen on the queue {settings.airflow.train_queue}.",
    ]
    if arguments.plugins_folder:
        steps.append("Restart Airflow's API server, which loads the plugin.")
    steps.append("Start the schedule: airflow dags unpause nextpoi_nightly")
    lines = [*(f"Wrote {file}" for file in files), "", "Next:", *(f"  {step}" for step in steps)]
    print(to_json({"files": files, "next": steps}) if arguments.json else "\n".join(lines))


def download(settings: Settings, arguments: Namespace) -> None:
    """Fetch a public dump from its publisher."""
    path = fetch(arguments.name, Path(arguments.into), arguments.url)
    print(f"{path}\nIf you publish results on it, cite: {DUMPS[arguments.name].citation}")
