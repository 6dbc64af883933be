"""The import hook for the Python names that have moved since they were released.

Programs written against a release, and the code that MLflow stored with its models, still use the
old names. They keep working, with a DeprecationWarning that gives the new name. The names are in
`released_names.toml`, those of `pipelines` and `dags` too. The hook lives here because `models` is
the package that every other one may import.
"""

import sys
import tomllib
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

_TABLES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
MOVED: dict[str, list[str]] = _TABLES["moved"]
RENAMED: dict[str, dict[str, str]] = _TABLES["renamed"]
RETIRED: dict[str, float] = _TABLES["retired"]
RENAMED_ATTRIBUTES: dict[str, dict[str, dict[str, str]]] = _TABLES["renamed_attributes"]
RETIRED_METHODS: dict[str, dict[str, list[str]]] = _TABLES["retired_methods"]


def install() -> None:
    """Make the released names importable. Importing `models` or `pipelines` does this."""
    sys.meta_path.insert(0, _Finder())


class _Finder:
    """Takes over the import of the modules in the tables, and leaves all others alone."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not any(name in each for each in (MOVED, RENAMED, RENAMED_ATTRIBUTES, RETIRED_METHODS)):
            return None
        spec = PathFinder.find_spec(name, path)
        if spec and spec.origin:
            spec.loader = _SourceLoader(name, spec.origin)
            return spec
        is_package = any(other.startswith(f"{name}.") for other in MOVED)
        return ModuleSpec(name, _EmptyLoader(), is_package=is_package)  # type: ignore[arg-type]


class _SourceLoader(SourceFileLoader):
    """Loads a module that exists, then adds the released names that it no longer has."""

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _forward_names(module)
        for owner, attributes in RENAMED_ATTRIBUTES.get(module.__name__, {}).items():
            _forward_attributes(getattr(module, owner), attributes)
        for owner, methods in RETIRED_METHODS.get(module.__name__, {}).items():
            for name in methods:
                setattr(getattr(module, owner), name, _retired_method(owner, name))


class _EmptyLoader:
    """Stands in for a module whose file is gone."""

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _warn(module.__name__, MOVED[module.__name__][0])
        _forward_names(module)


def _forward_names(module: ModuleType) -> None:
    old = module.__name__
    homes = MOVED.get(old, [old])
    renamed = RENAMED.get(old, {})

    def find(name: str) -> Any:
        if name == "__all__" and not hasattr(module, "__file__"):
            names = [each for home in homes for each in vars(import_module(home))]
            return [each for each in [*names, *renamed] if not each.startswith("_")]
        if f"{old}.{name}" in RETIRED:
            _warn(f"{old}.{name}", "unused")
            return RETIRED[f"{old}.{name}"]
        # Python asks a package for a submodule's name before it imports that submodule.
        is_submodule = PathFinder.find_spec(f"{old}.{name}", vars(module).get("__path__", []))
        if not (name.startswith("__") or is_submodule or f"{old}.{name}" in MOVED):
            new = renamed.get(name, name)
            for home in homes:
                if new in (found := vars(import_module(home))):
                    _warn(f"{old}.{name}", f"{home}.{new}")
                    return found[new]
        raise AttributeError(f"module {old!r} has no attribute {name!r}")

    vars(module)["__getattr__"] = find


def _forward_attributes(owner: type, renamed: dict[str, str]) -> None:
    """Let a class answer to its old names, and call the methods that a subclass has under them."""
    for old, new in renamed.items():
        setattr(owner, old, _forwarded_attribute(owner, old, new))

    def adopt_overrides(subclass: type, **options: Any) -> None:
        super(owner, subclass).__init_subclass__(**options)  # type: ignore[arg-type]
        for old, new in renamed.items():
            if old in vars(subclass) and new not in vars(subclass):
                setattr(subclass, new, vars(subclass)[old])

    owner.__init_subclass__ = classmethod(adopt_overrides)  # type: ignore[assignment]


def _forwarded_attribute(owner: type, old: str, new: str) -> property:
    def get(instance: Any) -> Any:
        _warn(f"{owner.__name__}.{old}", f"{owner.__name__}.{new}")
        overriding = [each for each in type(instance).__mro__ if old in vars(each)]
        overriding = overriding[: overriding.index(owner)]
        # An override has come here through `super()`, and must not be led back to itself.
        return getattr(super(overriding[-1], instance) if overriding else instance, new)

    return property(get)


def _retired_method(owner: str, name: str) -> property:
    def get(instance: Any) -> Any:
        _warn(f"{owner}.{name}", "unused")
        return getattr(import_module("pipelines.released_calls"), name).__get__(instance)

    return property(get)


def _warn(old: str, new: str) -> None:
    warnings.warn(f"{old} is now {new}.", DeprecationWarning, stacklevel=3)
