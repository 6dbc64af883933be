"""What whoever triggers a DAG may change: no path beyond the deployment's, and no less privacy."""

import os
from collections.abc import Collection, Iterable
from operator import attrgetter

from pipelines.config.settings import Settings
from pipelines.config.tables import SPECS
from pipelines.errors import UserError
from pipelines.io.locations import locate
from pipelines.store.exclusions import COLUMNS
from pipelines.store.layout import backtest_location, published_location

ANYWHERE = "*"  # in `airflow.form_folders`. It lifts every limit of this module.
_READ = ("input", "pois", "friends", *COLUMNS)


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
