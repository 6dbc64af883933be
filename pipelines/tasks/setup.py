"""`nextpoi airflow`: the files of `dags`, joined into two, with this installation filled in."""

import ast
import json
import os
import pprint
import sys
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from pipelines.config.loading import CONFIG_VARIABLE, fields, load_settings, variable_of
from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.io import locate
from pipelines.io.locations import DiskLocation
from pipelines.tasks.connections import connection_names
from pipelines.tasks.form import ANYWHERE, forms

_BLANK = "WRITTEN: dict[str, Any] = {}"
_SCHEDULING = {"schedule", "train_pool", "train_queue", "train_hours", "task_hours"}
# The modules of `dags` that each file is made of. Each comes after those that it imports.
_DAG_MODULES = [
    "deployment",
    "operators",
    "nextpoi_nightly",
    "nextpoi_backtest",
    "nextpoi_forget",
    "nextpoi_study",
    "nextpoi_consumer",
]
_PLUGIN_MODULES = ["deployment", "nextpoi_plugin"]
_HEADING = """\
# `nextpoi airflow` has written this file. To change a setting in it, run that command again.
# It needs only Airflow: the work is done in nextpoi's own Python environment.
"""
_PATHS = [
    "input",
    "store",
    "publish",
    "pois",
    "friends",
    "prepare.opted_out",
    "prepare.bots",
    "recommend.closed_places",
    "recommend.dismissed",
    "quality.expectations",
    "backtest.folder",
    "airflow.form_folders",
]


def process_setup(settings: Settings, variables: Mapping[str, str]) -> dict[str, Any]:
    """How Airflow starts `python -m pipelines.tasks`, and which Connections it sends along."""
    return {
        "command": [sys.executable, "-m", "pipelines.tasks"],
        # Otherwise a folder `models` in Airflow's working folder would be imported as ours.
        "variables": {"PYTHONSAFEPATH": "1", **variables},
        "connections": connection_names(settings.airflow),
    }


def installed_deployment() -> dict[str, Any]:
    """The fields of `dags.deployment.Deployment`, for nextpoi in Airflow's own environment."""
    path = {name: value for name, value in os.environ.items() if name == "PYTHONPATH"}
    return _deployment(load_settings(), path)


def write_airflow_files(
    settings: Settings,
    config: str | None,
    given: Mapping[str, Any],
    dags: Path,
    plugins: Path | None,
) -> list[Path]:
    """Write the DAG file, and the plugin if it has a folder. Return their paths.

    Args:
        config: The settings file. The tasks read it each time, so it may hold secrets.
        given: The settings from flags, by dotted key. They and the `NEXTPOI_*` variables are
            written into the files.

    Raises:
        UserError: If a path is relative, or a secret would be written into the files.
    """
    _check_paths(settings)
    variables = _variables(config or os.environ.get(CONFIG_VARIABLE), given)
    deployment = _deployment(settings, variables)
    files = {dags / "nextpoi_dags.py": _joined(_DAG_MODULES, deployment)}
    if plugins:
        files[plugins / "nextpoi_pages.py"] = _joined(_PLUGIN_MODULES, deployment | {"forms": {}})
    for path, text in files.items():
        DiskLocation(str(path.absolute())).write_bytes(text.encode())
    return list(files)


def _deployment(settings: Settings, variables: Mapping[str, str]) -> dict[str, Any]:
    scheduling = settings.airflow.model_dump(include=_SCHEDULING)
    return process_setup(settings, variables) | scheduling | {"forms": forms(settings)}


def _joined(modules: list[str], deployment: dict[str, Any]) -> str:
    """The modules as one file, with the deployment written in."""
    written = _BLANK.removesuffix("{}") + pprint.pformat(deployment, width=100, sort_dicts=False)
    return "\n\n".join([_HEADING, *map(_as_a_section, modules)]).replace(_BLANK, written)


def _as_a_section(module: str) -> str:
    """A module's text without its imports of its neighbours, which come before it in the file."""
    source = (resources.files("dags") / f"{module}.py").read_text("utf-8")
    lines = source.splitlines(keepends=True)
    for node in reversed(ast.parse(source).body):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("dags."):
            del lines[node.lineno - 1 : node.end_lineno]
    # Every module begins with its docstring, which a DAG shows as its page.
    return "__doc__ = " + "".join(lines)


def _variables(config: str | None, given: Mapping[str, Any]) -> dict[str, str]:
    found = {}
    if config:
        is_preset = config.isalpha() and not Path(config).exists()
        found[CONFIG_VARIABLE] = config if is_preset else locate(config).url
    for key, field in fields():
        if (value := given.get(key, os.environ.get(variable_of(key)))) is None:
            continue
        if "SecretStr" in str(field.annotation):
            raise UserError(
                f"{key} may hold a secret, and Airflow shows a DAG's file to its users. Put it "
                "into the file of --config, or set its variable on the workers alone."
            )
        found[variable_of(key)] = value if isinstance(value, str) else json.dumps(value)
    return found


def _check_paths(settings: Settings) -> None:
    for key in _PATHS:
        value: Any = settings
        for part in key.split("."):
            value = getattr(value, part)
        for path in value if isinstance(value, list) else filter(None, [value]):
            if not (os.path.isabs(path) or "://" in path or path == ANYWHERE):
                raise UserError(
                    f"{key} is {path!r}, and Airflow's tasks run in another folder. "
                    "Give it as an absolute path or an s3:// URL."
                )
