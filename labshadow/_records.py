"""Checking values against a pydantic record, with an error that names the wrong one."""

from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from labshadow.errors import InputError

Model = TypeVar("Model", bound=BaseModel)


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
