"""The trigger form, the settings that a filled-in one stands for, and what it may not change."""

import os
import re
import shlex
import tomllib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import takewhile
from operator import attrgetter
from typing import Any

from models.settings import RANKED, RECURRENT
from pipelines.config.loading import flatten, input_label, load_settings, parse_assignments
from pipelines.config.settings import Settings
from pipelines.config.tables import SPECS
from pipelines.errors import UserError, redact
from pipelines.io import locate
from pipelines.store.exclusions import COLUMNS
from pipelines.store.layout import backtest_location, published_location

# These belong to the deployment: they hold secrets, run code, destroy data or switch checks off.
NOT_FROM_THE_FORM = (
    "airflow.",
    "iceberg.",
    "notify.",
    "quality.",
    "retention.",
    "services.",
    "spark.master",
    "spark.options",
    "tracking.",
)
_LIST = {"type": "array", "items": {"type": "string"}}
_COUNT = {"type": "integer", "minimum": 1}
_DISTANCE = {"type": "number", "exclusiveMinimum": 0}
_TEXT = {"type": "string"}
# By the name in the form: its setting, its title, its JSON Schema, and what an unset one means.
_FIELDS: dict[str, tuple[str, str, dict[str, Any], str]] = {
    "input": ("input", "Input", _LIST, "none"),
    "pois": ("pois", "File of places", _TEXT, "none"),
    "store": ("store", "Store", _TEXT, ""),
    "publish": ("publish", "Publish to", _TEXT, ""),
    "as_of": ("as_of", "As of", _TEXT | {"format": "date-time"}, "just after the newest check-in"),
    "model": ("model.name", "Model", {**_TEXT, "enum": [None, *RANKED, *RECURRENT]}, ""),
    "epochs": ("train.epochs", "Epochs", _COUNT, ""),
    "k": ("recommend.k", "List length", _COUNT, ""),
    "radius_km": ("recommend.radius_km", "Radius in km", _DISTANCE, "no limit"),
    "nights": ("backtest.nights", "Nights", _LIST, "three recent ones"),
    "datasets": ("study.datasets", "Data sets", _LIST, "the input"),
    "experiments": ("study.experiments", "Experiments", _LIST, ""),
    "models": ("study.models", "Models", _LIST, "all"),
}
_HINTS = {
    "input": "Files, folders, globs or S3 prefixes, one to a line.",
    "as_of": "The tables' cutoff. A scheduled run takes its own time.",
    "epochs": "The most that training may take.",
    "radius_km": "Only places this near the last check-in.",
    "nights": "Such as `2024-05-01T03:00Z`, one to a line.",
    "datasets": "Each as `name=path`.",
}
NIGHTLY = ("input", "pois", "store", "publish", "as_of", "model", "epochs", "k", "radius_km")
BACKTEST = ("input", "pois", "nights", "model", "epochs", "k", "radius_km")
STUDY = ("input", "pois", "datasets", "store", "experiments", "models", "epochs")
ANYWHERE = "*"  # in `airflow.form_folders`. It lifts every limit of this module.
_READ = ("input", "pois", "friends", *COLUMNS)


def forms(settings: Settings) -> dict[str, dict[str, dict[str, Any]]]:
    """The fields of each DAG's form in a deployment with these settings, by the DAG's id."""
    users = "**Erasing cannot be undone.** One id to a line. Airflow's Audit Log keeps them."
    file = "Its full path or S3 URL, in the store's folder."
    dry_run = {"title": "Dry run", "description": "Only count what would go.", "type": "boolean"}
    return {
        "nextpoi_nightly": form_fields(settings, *NIGHTLY),
        "nextpoi_backtest": form_fields(settings, *BACKTEST),
        "nextpoi_forget": {
            "users": _optional("Users", users, _LIST),
            "file": _optional("File of users", file, {"type": "string"}),
            "dry_run": {"default": False, **dry_run},
            **form_fields(settings, "input", "store", "publish"),
        },
        "nextpoi_study": form_fields(settings, *STUDY),
    }


def form_fields(settings: Settings, *names: str) -> dict[str, dict[str, Any]]:
    """The arguments of Airflow's `Param` for the named fields, and for `settings`.

    A field that is left empty keeps the deployment's value, which its description gives.
    """
    params = {}
    for name in names:
        setting, title, schema, if_unset = _FIELDS[name]
        value = attrgetter(setting)(settings)
        if name == "publish" and value is None:
            value = published_location(settings).url
        text = ", ".join(map(str, value)) if isinstance(value, list) else str(value or "")
        # Such a location follows the form's input.
        text = redact(text).replace(input_label(settings.input), "<the input's name>")
        if "enum" in schema:
            schema = {**schema, "values_display": {"null": f"{text}, as deployed"}}
        usual = f"`` {text} ``" if text else if_unset
        params[name] = _optional(
            title, f"{_HINTS.get(name, '')}\n\nIf empty: {usual}.".strip(), schema
        )
    advice = "Any other settings, one to a line, such as `ingest.day_first=true`."
    return {**params, "settings": _optional("Other settings", advice, _LIST)}


def settings_from(values: Mapping[str, Any]) -> Settings:
    """The deployment's settings, overridden by the values of a DAG run's form.

    Raises:
        UserError: If a field is unknown, or a setting is invalid or not allowed in the form.
    """
    if unknown := set(values) - {*_FIELDS, "settings"}:
        raise UserError(f"The form has no field {min(unknown)!r}. Put KEY=VALUE under `settings`.")
    chosen = _other_settings([line for line in values.get("settings") or [] if line.strip()])
    for key in chosen:
        if key.startswith(NOT_FROM_THE_FORM):
            raise UserError(
                f"{key} cannot be set from the form. Set it in the workers' environment."
            )
    for name, (setting, *_) in _FIELDS.items():
        value = values.get(name)
        if isinstance(value, list):
            value = [each for each in value if each.strip()]
        if value:
            chosen[setting] = value
    wanted = load_settings(overrides=chosen)
    check_limits(load_settings(), wanted, load_settings(overrides={"input": wanted.input}))
    return wanted


def _other_settings(lines: list[str]) -> dict[str, Any]:
    """The field `settings`. It takes what the messages advise: flags, and a last part in TOML.

    >>> _other_settings(["k=5", "[ingest.columns]", 'user_id = "Who"'])
    {'k': '5', 'ingest.columns.user_id': 'Who'}
    """
    plain = list(takewhile(lambda line: not line.lstrip().startswith("["), lines))
    try:
        in_toml = dict(flatten(tomllib.loads("\n".join(lines[len(plain) :]))))
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"The lines from {lines[len(plain)]} on are not TOML: {error}.") from None
    return parse_assignments(each for line in plain for each in _assignments(line)) | in_toml


def _assignments(line: str) -> list[str]:
    """A line as `KEY=VALUE`, or the flags of a command line as such.

    >>> _assignments("--set 'ingest.time_format=%d %H' --as-of 2024-05-01 --set=a=b")
    ['ingest.time_format=%d %H', 'as_of=2024-05-01', 'a=b']
    """
    if not line.lstrip().startswith("--"):
        return [line]
    try:
        words = shlex.split(re.sub(r"(^|\s)(--[a-z-]+)=", r"\1\2 ", line))
        pairs = list(zip(words[::2], words[1::2], strict=True))
    except ValueError:
        raise UserError(f"{line!r} cannot be read. Write KEY=VALUE, one to a line.") from None
    keys = (flag.removeprefix("--").replace("-", "_") for flag, _ in pairs)
    return [v if key == "set" else f"{key}={v}" for key, (_, v) in zip(keys, pairs, strict=True)]


def _optional(title: str, description: str, schema: dict[str, Any]) -> dict[str, Any]:
    schema = {**schema, "type": ["null", schema["type"]]}
    return {"default": None, "title": title, "description_md": description, **schema}


def check_limits(own: Settings, wanted: Settings, own_for_input: Settings) -> None:
    """Raise a UserError if the form's settings go beyond what the deployment allows.

    Args:
        own: The deployment's settings.
        own_for_input: The same with the form's input, which `{input}` in a location stands for.
    """
    if ANYWHERE in own.airflow.form_folders:
        return
    readable = [path for key in _READ for path in _paths(own, key)]
    for key in _READ:
        check_within(own, key, _paths(wanted, key), readable)
    datasets = [each.partition("=")[2] for each in {*wanted.study.datasets} - {*own.study.datasets}]
    check_within(own, "study.datasets", datasets, readable)
    # Each kind of output stays where its kind is, since other people can read the tables' folder.
    check_within(own, "store", [wanted.store], [own_for_input.store])
    check_within(own, "publish", _paths(wanted, "publish"), [published_location(own_for_input).url])
    backtests = backtest_location(own_for_input).url
    check_within(own, "backtest.folder", _paths(wanted, "backtest.folder"), [backtests])
    is_other_store = locate(wanted.store) != locate(own_for_input.store)
    if is_other_store and published_location(wanted) == published_location(own_for_input):
        raise UserError(
            "Another store does not know whom this one leaves out, so the form cannot let it "
            "publish the deployment's tables. Give another place to publish to as well."
        )
    if loosened := _loosened(own, wanted):
        raise UserError(
            f"The form can only tighten privacy, and this {loosened[0]} would loosen it."
        )


def check_within(own: Settings, key: str, paths: Iterable[str], usual: Collection[str]) -> None:
    """Raise a UserError unless each path is at or below a `usual` one or a folder for the form."""
    folders = [*usual, *own.airflow.form_folders]
    for path in paths if ANYWHERE not in folders else ():
        if not any(_resolved(path).startswith(_resolved(folder)) for folder in folders):
            raise UserError(
                f"The form cannot use {path} as {key}. Whoever runs the deployment can allow a "
                "folder in airflow.form_folders."
            )


def _loosened(own: Settings, wanted: Settings) -> list[str]:
    before = own.recommend
    after = wanted.recommend
    sensitive = before.sensitive_categories, after.sensitive_categories
    holds = {
        "recommend.min_visitors": after.min_visitors >= before.min_visitors,
        "recommend.sensitive_categories": sensitive[0] == sensitive[1]
        or (None not in sensitive and {*(sensitive[0] or ())} <= {*(sensitive[1] or ())}),
        "recommend.also_sensitive": {*before.also_sensitive} <= {*after.also_sensitive},
        "recommend.public_places": after.public_places <= before.public_places,
        "recommend.exclude_categories": all(
            {*before.for_table(name).exclude_categories}
            <= {*after.for_table(name).exclude_categories}
            for name in SPECS
        ),
        "recommend.tables": "audience" in before.tables or "audience" not in after.tables,
        **{key: _paths(own, key) in ([], _paths(wanted, key)) for key in COLUMNS},
    }
    return [key for key, is_kept in holds.items() if not is_kept]


def _paths(settings: Settings, key: str) -> list[str]:
    value = attrgetter(key)(settings)
    return [value] if isinstance(value, str) else value or []


def _resolved(path: str) -> str:
    """With a last slash, and without `..` or links. Some S3 servers resolve `..` too."""
    url = locate(path).url
    return (os.path.normpath(url) if url.startswith("s3://") else os.path.realpath(url)).rstrip(
        "/"
    ) + "/"


@dataclass(frozen=True)
class DagRun:
    """What a task needs to know of its DAG run. `conf` holds the values of the form."""

    run_id: str
    conf: Mapping[str, Any]
    run_type: str = "manual"
    logical_date: datetime | None = None
    state: str | None = None  # Airflow's, which only a request for a page has

    def without_request(self) -> "DagRun":
        """A run of the DAG that erases, with only those values of its form that are settings."""
        conf = {k: v for k, v in self.conf.items() if k not in ("users", "file", "dry_run")}
        return replace(self, conf=conf)

    def settings(self) -> Settings:
        """A scheduled or backfill run's cutoff is its logical date."""
        settings = settings_from(self.conf)
        if self.run_type in ("scheduled", "backfill"):
            return settings.model_copy(update={"as_of": self.logical_date})
        return settings
