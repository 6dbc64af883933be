"""What each command does. Heavy libraries are imported only by the commands that need them."""

import shlex
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from pipelines.cli import printing
from pipelines.config.settings import Settings, UtcTime
from pipelines.errors import UserError, explain
from pipelines.io.base import to_json
from pipelines.io.locations import locate
from pipelines.operations.download import DUMPS
from pipelines.operations.download import download as fetch
from pipelines.operations.forget.receipt import receipt_text
from pipelines.reader import latest
from pipelines.runner import run_all, run_stage
from pipelines.store import ledger
from pipelines.store.exclusions import copy_exclusions
from pipelines.store.layout import Run, Store, published_location
from pipelines.store.manifests import PLACE_TABLES, TABLES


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
    counts = "{read:,} rows read: {accepted:,} accepted, {rejected:,} rejected".format(**summary)
    print(to_json(summary) if arguments.json else counts)


def backtest(settings: Settings, arguments: Namespace) -> None:
    """Replay past nights, and score their tables on what people did next."""
    from pipelines.experiments.backtest.replay import backtest as replay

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
    from pipelines.experiments.study.report import write_report
    from pipelines.experiments.study.trials import plan, run_trial

    for dataset, variant in plan(settings):
        run_trial(settings, dataset, variant)
    print(printing.columns(list(write_report(settings).items())))


def show(settings: Settings, arguments: Namespace) -> None:
    """Print a user's published list, a place's, or where a user goes on to from a place."""
    night = latest(published_location(settings).url)
    table = arguments.table
    key = arguments.user
    missing = f"The table {table or 'next'} has no list for {key!r}"
    listed = printing.user_list
    advice = "for someone new, use the table `popular`"
    if arguments.at is not None:
        if table not in (None, "after"):
            raise UserError("--at reads the tables for moves. Leave --table out.")
        where = arguments.where.split(",") if arguments.where else _location(settings, arguments.at)
        found = night.after(key, arguments.at, when=arguments.when, where=where)
        found = found.drop_columns([] if arguments.json else "from_poi_id")
        missing = f"There is no list for {key!r}, and none for anyone at {arguments.at!r}"
    elif arguments.when or arguments.where:
        raise UserError("--when and --where describe a check-in. Name its place with --at.")
    elif table in PLACE_TABLES:
        found = night.read(table, **{TABLES[table][0]: key})
        advice = "a closed, dormant, private or sensitive place has no list"
        if TABLES[table] == ("poi_id",):  # Its columns describe the place that has the list.
            listed = printing.place_list
    else:
        found = night.read(table or "next", key)
    if not (rows := found.to_pylist()):
        raise UserError(f"{missing}. Ids are exactly as in the dumps; {advice}.")
    text = f"{printing.night_heading(night)}\n{listed(rows)}"
    entry = night.manifest["tables"].get(table)
    if entry and (note := entry.get("note")):
        text += f"\n{note}"
    print(to_json(rows) if arguments.json else text)


def _location(settings: Settings, poi_id: str) -> Any:
    """A place's latitude and longitude in the latest prepared night, if the store has them."""
    from pipelines.store.prepared import latest_places

    if (locate(settings.store) / "store.json").stat() is None:
        return None
    places = latest_places(Store.open(settings), ["latitude", "longitude"]).dropna()
    return tuple(places.loc[poi_id]) if poi_id in places.index else None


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
