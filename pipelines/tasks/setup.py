"""`nextpoi airflow`: the files of `dags/standalone`, with this installation filled in."""

import ast
import json
import os
import pprint
import sys
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from pipelines.config.loading import CONFIG_VARIABLE, fields, variable_of
from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.io.disk import DiskLocation
from pipelines.io.locations import locate
from pipelines.tasks.connections import connection_names
from pipelines.tasks.form import BACKTEST, NIGHTLY, forget_fields, form_fields

_BLANK = "SETUP: dict[str, Any] = {}"
_PATHS = (
    "input store publish pois friends prepare.opted_out prepare.bots recommend.closed_places "
    "recommend.dismissed quality.expectations backtest.folder"
)


def process_setup(settings: Settings, variables: Mapping[str, str]) -> dict[str, Any]:
    """How Airflow starts `python -m pipelines.tasks`, and which Connections it sends along."""
    return {
        "command": [sys.executable, "-m", "pipelines.tasks"],
        # Otherwise a folder `models` in Airflow's working folder would be imported as ours.
        "variables": {"PYTHONSAFEPATH": "1", **variables},
        "connections": connection_names(settings.airflow),
    }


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
    setup = process_setup(settings, _variables(config or os.environ.get(CONFIG_VARIABLE), given))
    forms = {
        "nextpoi_nightly": form_fields(*NIGHTLY),
        "nextpoi_backtest": form_fields(*BACKTEST),
        "nextpoi_forget": forget_fields(),
    }
    about = {
        name: {"doc": ast.get_docstring(ast.parse(_source(f"{name}.py"))), "form": form}
        for name, form in forms.items()
    }
    scheduling = {"schedule", "train_pool", "train_queue", "train_hours", "task_hours"}
    for_dags = setup | settings.airflow.model_dump(include=scheduling) | {"dags": about}
    files = {dags / "nextpoi_dags.py": for_dags}
    files |= {plugins / "nextpoi_pages.py": setup} if plugins else {}
    for path, values in files.items():
        filled = _BLANK.removesuffix("{}") + pprint.pformat(values, width=100, sort_dicts=False)
        text = _source(f"standalone/{path.name}").replace(_BLANK, filled)
        DiskLocation(str(path.absolute())).write_bytes(text.encode())
    return list(files)


def _source(name: str) -> str:
    return (resources.files("dags") / name).read_text("utf-8")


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
    for key in _PATHS.split():
        value: Any = settings
        for part in key.split("."):
            value = getattr(value, part)
        for path in value if isinstance(value, list) else filter(None, [value]):
            if not (os.path.isabs(path) or "://" in path):
                raise UserError(
                    f"{key} is {path!r}, and Airflow's tasks run in another folder. "
                    "Give it as an absolute path or an s3:// URL."
                )
