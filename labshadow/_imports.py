"""Code that is not labshadow's: a function that the user names, and the classes of libraries that need not be there."""

import importlib
import re
import sys
from pathlib import Path
from typing import Any

from labshadow.errors import InputError

_DOTTED = r"[^\W\d]\w*(\.[^\W\d]\w*)*"


def class_names(value: Any) -> set[str]:
    """Those of its class and its bases, by which another library's object is recognised without importing it."""
    return {kind.__name__ for kind in type(value).__mro__}


def imported(name: str, example: str) -> Any:
    """What `package.module:function` names, or None if the module lacks it."""
    if not re.fullmatch(f"{_DOTTED}:{_DOTTED}", name):
        raise InputError(f"{name!r} is not of the form package.module:function, such as {example}.")
    module, _, attribute = name.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # last, so that it hides no installed package
    importlib.invalidate_caches()
    try:
        found: Any = importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{name} needs the module {error.name}. Install it, or work in the directory that has it."
        ) from None
    for part in attribute.split("."):
        found = getattr(found, part, None)
    return found
