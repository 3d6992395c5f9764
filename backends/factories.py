"""Backends that are named by an entry point or as `package.module:factory`."""

import importlib
import re
import sys
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

from labshadow.backends.vendors.failures import provider_errors
from labshadow.errors import InputError

GROUP = "labshadow.backends"
_DOTTED = r"[^\W\d]\w*(\.[^\W\d]\w*)*"


@dataclass(frozen=True)
class Made:
    """What a factory returned, and the name by which it was asked for."""

    name: str
    backend: Any


def installed_names() -> list[str]:
    """The backends that installed packages register."""
    return sorted(metadata.entry_points(group=GROUP).names)


def from_entry_point(name: str) -> Made | None:
    """Call the installed factory of this name, if there is one. The name itself is never imported."""
    entries = {entry.value: entry for entry in metadata.entry_points(group=GROUP, name=name)}
    if len(entries) > 1:
        raise InputError(
            f"Several packages register {name!r}. Name one of {', '.join(sorted(entries))} instead."
        )
    if not entries:
        return None
    with provider_errors(None, f"The installed backend {name} could not be loaded"):
        factory = next(iter(entries.values())).load()
    return _call(name, factory)


def from_import_path(name: str) -> Made:
    """Import and call `package.module:factory`. This runs code, so the name must come from the user."""
    if not re.fullmatch(f"{_DOTTED}:{_DOTTED}", name):
        raise InputError(f"{name!r} is not of the form package.module:factory, such as my_lab:make_backend.")
    module_name, _, attribute = name.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # last, so that it hides no installed package
    importlib.invalidate_caches()
    with provider_errors(None, f"The module of {name} could not be imported"):
        try:
            module = importlib.import_module(module_name)
        except ModuleNotFoundError as error:
            raise InputError(
                f"The backend {name} needs the module {error.name}. Install it, or work in the directory that has it."
            ) from None
    factory: Any = module
    for part in attribute.split("."):
        factory = getattr(factory, part, None)
    return _call(name, factory)


def _call(name: str, factory: Any) -> Made:
    if not callable(factory):
        raise InputError(
            f"{name} is not a function. Name one that takes no arguments and returns the backend."
        )
    with provider_errors(None, f"The factory {name} failed"):
        return Made(name, factory())
