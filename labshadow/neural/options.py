"""Checks of the keywords that training functions take."""

from typing import Any, TypeVar

import torch
from pydantic import BaseModel, ValidationError

from labshadow.errors import InputError

Record = TypeVar("Record", bound=BaseModel)


def validated(kind: type[Record], values: dict[str, Any]) -> Record:
    """A record from a user's keywords, or an error that names the wrong one."""
    try:
        return kind(**values)
    except ValidationError as error:
        first = error.errors()[0]
        if first["type"] == "extra_forbidden":
            known = ", ".join(kind.model_fields)
            raise InputError(f"There is no option {first['loc'][0]}. Options: {known}.") from None
        name = f"{first['loc'][0]}={first['input']!r}" if first["loc"] else "The network's shape"
        raise InputError(f"{name} is not valid: {first['msg'].removeprefix('Value error, ')}.") from None


def as_device(device: Any) -> torch.device:
    """A torch device that exists and can compute."""
    try:
        torch.zeros(1, device=device).cpu()
        return torch.device(device)
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f'torch cannot use the device {device!r} ({reason}). Try device="cpu".') from None
