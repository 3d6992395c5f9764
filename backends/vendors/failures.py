"""A provider's exceptions as `BackendError`s, with no credentials in their text."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from typing import Any

from labshadow.backends.vendors.retrieval import class_names
from labshadow.errors import BackendError, LabshadowError, TransientBackendError

_SECRET_NAME = re.compile(r"token|secret|passw|credential|api_?key|access_?key|authorization", re.IGNORECASE)
_SECRET_IN_TEXT = re.compile(
    r"""((?:token|secret|password|credential|signature|key|authorization)["']?\s*[=:]\s*["']?(?:(?:bearer|basic|apikey)\s+)?
        |\b(?:bearer|apikey)\s+
        |://(?=[^\s/@]+@))
    [^\s"'&,;@]+""",
    re.IGNORECASE | re.VERBOSE,
)
_HOLDER_NAME = re.compile(r"provider|client|service|session|auth|headers|config|arnica", re.IGNORECASE)
_NETWORK = re.compile(r"Connect|Timeout|Network|Transport|RequestError|Retriable|Throttl|ChunkedEncoding")
_SHORTEST_SECRET = 6


class UnknownJobError(BackendError):
    """The provider has no job with this id."""


def _secrets_of(holder: Any, depth: int) -> Iterator[str]:
    fields = holder if isinstance(holder, Mapping) else getattr(holder, "__dict__", {})
    for name, value in list(fields.items()):
        if isinstance(value, str):
            if _SECRET_NAME.search(str(name)) and len(value) >= _SHORTEST_SECRET:
                yield value
        elif depth and (_HOLDER_NAME.search(str(name)) or _SECRET_NAME.search(str(name))):
            yield from _secrets_of(value, depth - 1)


def without_credentials(text: str, backend: Any) -> str:
    """The text without what looks like a key, or is one that the backend or the environment holds."""
    for secret in sorted({*_secrets_of(os.environ, 0), *_secrets_of(backend, 4)}, key=len, reverse=True):
        text = text.replace(secret, "***")
    return _SECRET_IN_TEXT.sub(r"\1***", text)[:400]


def causes_of(error: BaseException) -> tuple[list[BaseException], set[str]]:
    """An exception with all that led to it, and the names of their classes."""
    causes = [error]
    while (cause := causes[-1].__cause__ or causes[-1].__context__) is not None and cause not in causes:
        causes.append(cause)
    return causes, {name for each in causes for name in class_names(each)}


def _kind_of(error: BaseException) -> type[BackendError]:
    causes, kinds = causes_of(error)
    names = " ".join(kinds)
    holders = [*causes, *(getattr(each, "response", None) for each in causes)]
    code = next((code for each in holders if isinstance(code := getattr(each, "status_code", None), int)), 0)
    if _NETWORK.search(names) or code in (408, 429) or code >= 500:
        return TransientBackendError
    return UnknownJobError if code == 404 or "NotFound" in names else BackendError


@contextlib.contextmanager
def provider_errors(backend: Any, failure: str) -> Iterator[None]:
    """Around a call into a provider. No error of it is a `RefusedError`: none proves that no job was made."""
    try:
        yield
    except (LabshadowError, MemoryError):
        raise
    except Exception as error:  # providers share no base class
        detail = without_credentials(f"{type(error).__name__}: {error}", backend).rstrip(".")
        # The provider's own exception is not chained, since it could show a key.
        raise _kind_of(error)(f"{failure} ({detail}).") from None
