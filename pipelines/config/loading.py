"""Where settings come from: defaults, a TOML file, `NEXTPOI_*` variables, then flags or a form."""

import difflib
import hashlib
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from importlib import resources
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from pipelines.config.settings import Settings
from pipelines.errors import UserError
from pipelines.io.locations import locate
from pipelines.io.text_files import read_text

CONFIG_VARIABLE = "NEXTPOI_CONFIG"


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
    config = config or os.environ.get(CONFIG_VARIABLE)
    layers = [
        (f"in {config}", dict(flatten(_read_config(config))) if config else {}),
        ("in a NEXTPOI_* variable", _variables()),
        ("given for this run", dict(overrides or {})),
    ]
    known, values = dict(fields()), dict[str, Any]()
    for origin, layer in layers:
        for key, value in layer.items():
            if key not in known:
                raise UserError(f"Unknown setting {key!r} {origin}. {_suggestion(key, known)}")
            *sections, name = key.split(".")
            section = values
            for part in sections:
                section = section.setdefault(part, {})
            section[name] = None if value == "" and known[key].default is None else value
    try:
        return _with_input_filled_in(Settings(**values))
    except ValidationError as error:
        # The value itself is left out: it may be a secret.
        faults = (f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors())
        raise UserError(
            "Bad setting " + "; ".join(faults).replace("Value error, ", "") + "."
        ) from None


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
    """`{input}` in `store` or `publish` keeps the data of different inputs apart."""
    places = {"store": settings.store, "publish": settings.publish or ""}
    return settings.model_copy(update={
        key: place.replace("{input}", input_label(settings.input))
        for key, place in places.items()
        if "{input}" in place
    })  # fmt: skip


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
    return {
        name.removeprefix("NEXTPOI_").lower().replace("__", "."): value
        for name, value in os.environ.items()
        if name.startswith("NEXTPOI_") and name != CONFIG_VARIABLE and value
    }


def _suggestion(key: str, known: Iterable[str]) -> str:
    def likeness(other: str) -> float:
        spellings = other, other.rpartition(".")[2]
        return max(difflib.SequenceMatcher(None, key.lower(), s).ratio() for s in spellings)

    nearest = max(known, key=likeness)
    return f"Did you mean {nearest} (the variable {variable_of(nearest)})?"
