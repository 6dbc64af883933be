"""The `nextpoi` command: its arguments, and how it ends. `commands.py` does the work."""

import argparse
import io
import logging
import sys
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pipelines.cli import commands
from pipelines.config.loading import parse_assignments, read_settings
from pipelines.errors import UserError, explain, is_expected
from pipelines.operations.download import DUMPS
from pipelines.store.exclusions import COLUMNS, OPTED_OUT
from pipelines.store.manifests import PLACE_TABLES, USER_TABLES

# A flag whose `dest` begins with this sets the setting that follows it.
SETTING = "setting:"
FLAGS: dict[str, dict[str, Any]] = {
    "--input": {
        "dest": SETTING + "input",
        "nargs": "+",
        "action": "extend",
        "metavar": "PATH",
        "help": "files, folders, globs or s3:// prefixes of check-ins",
    },
    "--pois": {"dest": SETTING + "pois", "metavar": "PATH", "help": "a separate file of places"},
    "--store": {"dest": SETTING + "store", "metavar": "DIR", "help": "where everything is kept"},
    "--publish": {"dest": SETTING + "publish", "metavar": "URL", "help": "where the tables are"},
    "--as-of": {"dest": SETTING + "as_of", "metavar": "TIME", "help": "the tables' moment"},
    "--model": {"dest": SETTING + "model.name", "metavar": "NAME", "help": "such as st-clstm"},
    "--dataset": {
        "dest": SETTING + "study.datasets",
        "action": "append",
        "metavar": "NAME=PATH",
        "help": "one of several dumps, instead of --input",
    },
    "--experiments": {
        "dest": SETTING + "study.experiments",
        "metavar": "A,B",
        "help": "of models, gates, heads, leak, units and batch",
    },
    "--models": {"dest": SETTING + "study.models", "metavar": "A,B", "help": "only these models"},
    "--nights": {
        "dest": SETTING + "backtest.nights",
        "nargs": "+",
        "action": "extend",
        "metavar": "TIME",
        "help": "such as 2024-05-01T03:00Z; recent ones, if not given",
    },
    "--trials": {"dest": SETTING + "tune.trials", "metavar": "N", "help": "20, if not given"},
    "--minutes": {"dest": SETTING + "tune.minutes", "metavar": "N", "help": "60, if not given"},
    "--output": {"default": "tuned.toml", "metavar": "FILE", "help": "tuned.toml, if not given"},
    "--query-time": {"action": "store_true", "help": "tell the model when the target happens"},
    "--cases": {"metavar": "FILE", "help": "check-ins to predict, instead of the per-user split"},
    "--train-before": {"metavar": "TIME", "help": "with --cases: where training data ends"},
    "--json": {"action": "store_true", "help": "print the result as JSON"},
    "--prometheus": {"action": "store_true", "help": "print it for a textfile collector"},
    "--max-age": {"type": float, "default": 48, "metavar": "HOURS", "help": "48, if not given"},
    "--table": {"choices": [*USER_TABLES, *PLACE_TABLES, "popular"], "help": "next, if not given"},
    "--at": {"metavar": "PLACE", "help": "the place that the user has just checked in at"},
    "--when": {"metavar": "TIME", "help": "with --at: the time of that check-in"},
    "--where": {"metavar": "LAT,LON", "help": "with --at or popular: the user's location"},
    "--to": {"metavar": "RUN_OR_DATE", "help": "the night before, if not given"},
    "--dags-folder": {"required": True, "type": Path, "metavar": "DIR", "help": "Airflow's"},
    "--plugins-folder": {"type": Path, "metavar": "DIR", "help": "Airflow's, for a run's tabs"},
    "--into": {"default": "landing", "metavar": "DIR", "help": "landing, if not given"},
    "--url": {"help": "a mirror to fetch from"},
    "--config": {"metavar": "FILE", "help": "a TOML file of settings, or the preset `paper`"},
    "--set": {"action": "append", "default": [], "metavar": "KEY=VALUE", "help": "one setting"},
    "user": {
        "nargs": "?",
        "help": "a user's id; a place's for similar, audience and after_place; an area for popular",
    },
    "users": {"nargs": "*", "metavar": "USER", "help": "users' ids"},
    "user_ids": {"nargs": "+", "metavar": "USER", "help": "users' ids"},
    "setting": {
        "choices": ["pois", *(key for key in COLUMNS if key != OPTED_OUT)],
        "metavar": "SETTING",
        "help": "pois, prepare.bots, recommend.closed_places, recommend.dismissed or a table's",
    },
    "--file": {"metavar": "FILE", "help": "a file of users' ids, one to a line"},
    "--dry-run": {"action": "store_true", "help": "only count what would be removed"},
    "name": {"choices": DUMPS},
    "action": {"choices": ["list", "withdraw", "readmit"]},
    "dump": {"nargs": "?", "help": "a dump's id or file name"},
}
COMMANDS = {
    commands.check: "--input --pois --store --publish --json",
    commands.run: "--input --pois --store --publish --as-of --json",
    commands.status: "--store --publish --max-age --json --prometheus",
    commands.ingest: "--input --pois --store --json",
    commands.backtest: "--input --pois --store --nights --model --json",
    commands.tune: "--input --pois --store --trials --minutes --output --model --json",
    commands.evaluate: "--input --pois --store --model --query-time --cases --train-before --json",
    commands.study: "--input --pois --dataset --store --experiments --models",
    commands.show: "user --at --when --where --table --store --publish --json",
    commands.rollback: "--to --store --publish",
    commands.forget: "users --file --dry-run --store --publish --json",
    commands.opt_in: "user_ids --store",
    commands.accept_list: "setting --pois --store",
    commands.dumps: "action dump --store --json",
    commands.airflow: "--dags-folder --plugins-folder --input --pois --store --publish --json",
    commands.download: "name --into --url",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command that `argv` names, and return the exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    if "--where" in words[:-1]:  # argparse would take a southern latitude for a flag.
        at = words.index("--where")
        words[at : at + 2] = ["=".join(words[at : at + 2])]
    arguments = _parser().parse_args(words)
    show_progress()
    flags = {
        key.removeprefix(SETTING): value
        for key, value in vars(arguments).items()
        if key.startswith(SETTING) and value is not None
    }

    def work() -> None:
        arguments.given = parse_assignments(arguments.set) | flags
        settings, arguments.faults = read_settings(arguments.config, arguments.given)
        if arguments.faults and arguments.command is not commands.check:
            raise UserError("\n".join(arguments.faults))
        arguments.command(settings, arguments)

    return guarded(work)


def guarded(work: Callable[[], None]) -> int:
    """Call `work` and return an exit code. An expected error is printed without a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack an id's letters
    try:
        work()
    except KeyboardInterrupt:
        print("Stopped. Run the command again to go on.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        return 141
    except Exception as error:
        if not is_expected(error):
            raise
        print(f"error: {explain(error)}", file=sys.stderr)
        return 1
    return 0


def show_progress() -> None:
    """Send nextpoi's log to stderr, and leave the logs of other libraries as they are."""
    log = logging.getLogger("pipelines")
    log.handlers = [logging.StreamHandler()]
    log.propagate = False
    log.setLevel(logging.INFO)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("nextpoi", description="From check-in dumps to next places.")
    parser.add_argument("--version", action="version", version=f"nextpoi {version('nextpoi')}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")
    for command, flags in COMMANDS.items():
        each = choices.add_parser(
            command.__name__.replace("_", "-"), help=command.__doc__, description=command.__doc__
        )
        each.set_defaults(command=command)
        for flag in [*flags.split(), "--config", "--set"]:
            each.add_argument(flag, **FLAGS[flag])
    return parser
