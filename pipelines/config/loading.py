"""Where settings come from: defaults, a TOML file, `NEXTPOI_*` variables, then flags or a form."""

import difflib
import hashlib
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from importlib import resources
from typing import Any

from pydantic import BaseModel, SecretStr, ValidationError
from pydantic.fields import FieldInfo

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.io import locate
from pipelines.io.text_files import read_text

CONFIG_VARIABLE = "NEXTPOI_CONFIG"
# What Kubernetes sets in every pod for a Service whose name begins with "nextpoi", as NAME=value.
_SERVICE_LINK = re.compile(
    r"\w+_(SERVICE_HOST=|SERVICE_PORT(_\w+)?=|PORT=(tcp|udp|sctp)://"
    r"|PORT_\d+_(TCP|UDP|SCTP)(_PROTO|_PORT|_ADDR)?=)"
)


def load_settings(
    config: str | None = None, overrides: Mapping[str, Any] | None = None
) -> Settings:
    """Build the settings from the defaults, a file, the environment and the overrides.

    Each of these takes precedence over those before it.

    Args:
        config: A TOML file or the name of a preset. By default it is `$NEXTPOI_CONFIG`.
        overrides: Values by dotted key, such as `train.epochs`.

    Raises:
        UserError: If the file cannot be read, a key is unknown or a value is invalid.
    """
    settings, faults = read_settings(config, overrides)
    if faults:
        raise UserError("\n".join(faults))
    return settings


def read_settings(
    config: str | None, overrides: Mapping[str, Any] | None
) -> tuple[Settings, list[str]]:
    """As `load_settings`, but each bad setting is left out, and gets a message."""
    config = config or os.environ.get(CONFIG_VARIABLE)
    layers = [
        (f"in {config}", dict(flatten(_read_config(config))) if config else {}),
        ("in a NEXTPOI_* variable", _variables()),
        ("given for this run", dict(overrides or {})),
    ]
    known = dict(fields())
    values = {}
    faults = []
    for origin, layer in layers:
        for key, value in layer.items():
            if key in known:
                values[key] = None if value == "" and known[key].default is None else value
            else:
                faults.append(f"Unknown setting {key!r} {origin}. {_suggestion(key, known)}")
    try:
        return _built(values), faults
    except ValidationError as error:
        # The value itself is left out: it may be a secret.
        bad = {".".join(map(str, each["loc"])): each["msg"] for each in error.errors()}
    faults += [f"Bad setting {k}: {why.removeprefix('Value error, ')}." for k, why in bad.items()]
    good = {k: v for k, v in values.items() if not any(f"{b}.".startswith(f"{k}.") for b in bad)}
    return _built(good), faults


def _built(values: Mapping[str, Any]) -> Settings:
    nested = dict[str, Any]()
    for key, value in values.items():
        *sections, name = key.split(".")
        section = nested
        for part in sections:
            section = section.setdefault(part, {})
        section[name] = value
    # No variable's name holds "=", so pydantic-settings does not read them a second time.
    return _with_input_filled_in(Settings(**nested, _env_prefix="="))


def parse_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """Split `KEY=VALUE` strings into a dict. One without `=` raises a UserError.

    >>> parse_assignments(["train.epochs=3"])
    {'train.epochs': '3'}
    """
    pairs = [assignment.partition("=") for assignment in assignments]
    for key, equals, _ in pairs:
        if not equals:
            raise UserError(f"{key!r} has no value. Write KEY=VALUE, such as train.epochs=5.")
    return {key.strip(): value for key, _, value in pairs}


def fields(model: type[BaseModel] = Settings, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Every setting under its dotted key."""
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from fields(type(field.default), f"{prefix}{name}.")
        else:
            yield prefix + name, field


def flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value of a nested mapping with its dotted key."""
    for name, value in values.items():
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def read_toml(path: str, setting: str) -> dict[str, Any]:
    """Parse a TOML file. If that fails, raise a UserError that may name `setting`."""
    try:
        return tomllib.loads(read_text(locate(path), setting))
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not valid TOML: {error}.") from None


def input_label(inputs: list[str]) -> str:
    """A folder name that is unique to this list of inputs.

    >>> input_label(["/dumps/New York.csv.gz"])
    'New-York-b3c8e555'
    """
    urls = [locate(each).url for each in inputs]
    name = re.sub(r"\W+", "-", "".join(urls[:1]).rpartition("/")[2].partition(".")[0], flags=re.A)
    return (
        f"{name.strip('-')[:40] or 'input'}-{hashlib.sha256(repr(urls).encode()).hexdigest()[:8]}"
    )


def _with_input_filled_in(settings: Settings) -> Settings:
    """`{input}` in a location keeps the data of different inputs apart."""

    def filled(place: str | None) -> str | None:
        if place and "{input}" in place:
            return place.replace("{input}", input_label(settings.input))
        return place

    # Only what differs is updated, since an update marks a setting as given by the user.
    def updated(section: Any, **values: Any) -> Any:
        return section.model_copy(
            update={key: value for key, value in values.items() if value != getattr(section, key)}
        )

    catalog = settings.iceberg
    uri = catalog.uri and SecretStr(filled(catalog.uri.get_secret_value()) or "")
    return updated(
        settings,
        store=filled(settings.store),
        publish=filled(settings.publish),
        iceberg=updated(catalog, uri=uri, warehouse=filled(catalog.warehouse)),
    )


def _read_config(config: str) -> dict[str, Any]:
    preset = resources.files("pipelines.config") / "presets" / f"{config}.toml"
    is_preset = config.isalpha() and preset.is_file()
    return read_toml(str(preset) if is_preset else config, "--config")


def variable_of(setting: str) -> str:
    """The name of the environment variable for a setting.

    >>> variable_of("train.epochs")
    'NEXTPOI_TRAIN__EPOCHS'
    """
    return "NEXTPOI_" + setting.upper().replace(".", "__")


def _variables() -> dict[str, str]:
    """Values by dotted key. A name that is not in capitals counts only if it is a setting's."""
    known = dict(fields())
    found = {}
    for name, value in sorted(os.environ.items(), reverse=True):
        if not name.upper().startswith("NEXTPOI_") or name == CONFIG_VARIABLE or not value:
            continue
        key = name.lower().removeprefix("nextpoi_").replace("__", ".")
        is_ours = name.startswith("NEXTPOI_") and not _SERVICE_LINK.match(f"{name}={value}")
        if key in known or is_ours:
            found[key] = value
    return found


def _suggestion(key: str, known: Iterable[str]) -> str:
    def likeness(other: str) -> float:
        spellings = other, other.rpartition(".")[2]
        return max(difflib.SequenceMatcher(None, key.lower(), s).ratio() for s in spellings)

    nearest = max(known, key=likeness)
    return f"Did you mean {nearest} (the variable {variable_of(nearest)})?"
