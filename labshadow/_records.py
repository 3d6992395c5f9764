"""What pydantic records share: the header of a stored one, and errors that name the wrong value."""

from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

import labshadow  # importing its version by name would make mypy check subclasses before Header
from labshadow.errors import InputError

Model = TypeVar("Model", bound=BaseModel)


class Header(BaseModel):
    """How the record of a saved fit begins. Each kind of fit names its `format`."""

    model_config = ConfigDict(frozen=True, ser_json_inf_nan="constants")

    format: str
    format_version: int = 1
    labshadow_version: str = labshadow.__version__


def validated(model: type[Model], fields: Any, file: object = None) -> Model:
    """A record from a user's keywords, or from the content of a `file`."""
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        first = error.errors()[0]
    place, reason = ".".join(map(str, first["loc"])), first["msg"].removeprefix("Value error, ")
    if file is not None:
        raise InputError(f"{file} is not a valid {model.__name__} ({place or 'content'}: {reason}).")
    if first["type"] == "extra_forbidden":
        raise InputError(f"There is no option {place}. Options: {', '.join(model.model_fields)}.")
    subject = f"{place}={first['input']!r}" if place else "This combination of options"
    raise InputError(f"{subject} is not valid: {reason}.")
