"""The trigger form, and the settings that a filled-in form stands for."""

from collections.abc import Mapping
from typing import Any

from models.settings import RANKED, RECURRENT
from pipelines.config.loading import fields, load_settings, parse_assignments
from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.tasks.form_limits import check_limits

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
# By the name in the form: its setting, its title and its JSON Schema.
_FIELDS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "input": ("input", "Input", _LIST),
    "pois": ("pois", "File of places", {"type": "string"}),
    "store": ("store", "Store", {"type": "string"}),
    "publish": ("publish", "Publish to", {"type": "string"}),
    "as_of": ("as_of", "As of", {"type": "string", "format": "date-time"}),
    "model": ("model.name", "Model", {"type": "string", "enum": [None, *RANKED, *RECURRENT]}),
    "epochs": ("train.epochs", "Epochs", _COUNT),
    "k": ("recommend.k", "List length", _COUNT),
    "radius_km": ("recommend.radius_km", "Radius in km", {"type": "number", "exclusiveMinimum": 0}),
    "nights": ("backtest.nights", "Nights", _LIST),
    "datasets": ("study.datasets", "Data sets", _LIST),
    "experiments": ("study.experiments", "Experiments", _LIST),
    "models": ("study.models", "Models", _LIST),
}
NIGHTLY = ("input", "pois", "store", "publish", "as_of", "model", "epochs", "k", "radius_km")
BACKTEST = ("input", "pois", "nights", "model", "epochs", "k", "radius_km")
STUDY = ("input", "pois", "datasets", "store", "experiments", "models", "epochs")


def forms() -> dict[str, dict[str, dict[str, Any]]]:
    """The fields of each DAG's form, by the DAG's id."""
    return {
        "nextpoi_nightly": form_fields(*NIGHTLY),
        "nextpoi_backtest": form_fields(*BACKTEST),
        "nextpoi_forget": forget_fields(),
        "nextpoi_study": form_fields(*STUDY),
    }


def forget_fields() -> dict[str, dict[str, Any]]:
    """As `form_fields`, for a request to erase people."""
    dry_run = {"title": "Dry run", "description": "Only count what would go.", "type": "boolean"}
    return {
        "users": _optional("Users", "One id to a line. Airflow's Audit Log keeps them.", _LIST),
        "file": _optional(
            "File of users", "Its full path or S3 URL, in the store's folder.", {"type": "string"}
        ),
        "dry_run": {"default": False, **dry_run},
        **form_fields("input", "store", "publish"),
    }


def form_fields(*names: str) -> dict[str, dict[str, Any]]:
    """The arguments of Airflow's `Param` for the named fields, and for `settings`.

    A field that is left empty keeps the deployment's value.
    """
    described = dict(fields())
    params = {}
    for name in names:
        setting, title, schema = _FIELDS[name]
        params[name] = _optional(title, described[setting].description or "", schema)
    advice = "Any other settings, one to a line, such as `ingest.day_first=true`."
    return {**params, "settings": _optional("Other settings", advice, _LIST)}


def settings_from(values: Mapping[str, Any]) -> Settings:
    """The deployment's settings, overridden by the values of a DAG run's form.

    Raises:
        UserError: If a field is unknown, or a setting is invalid or not allowed in the form.
    """
    if unknown := set(values) - {*_FIELDS, "settings"}:
        raise UserError(f"The form has no field {min(unknown)!r}. Put KEY=VALUE under `settings`.")
    lines = [line for line in values.get("settings") or [] if line.strip()]
    chosen: dict[str, Any] = parse_assignments(lines)
    for key in chosen:
        if key.startswith(NOT_FROM_THE_FORM):
            raise UserError(
                f"{key} cannot be set from the form. Set it in the workers' environment."
            )
    for name, (setting, _, _) in _FIELDS.items():
        value = values.get(name)
        if isinstance(value, list):
            value = [each for each in value if each.strip()]
        if value:
            chosen[setting] = value
    wanted = load_settings(overrides=chosen)
    check_limits(load_settings(), wanted, load_settings(overrides={"input": wanted.input}))
    return wanted


def _optional(title: str, description: str, schema: dict[str, Any]) -> dict[str, Any]:
    schema = {**schema, "type": ["null", schema["type"]]}
    return {"default": None, "title": title, "description_md": description, **schema}
