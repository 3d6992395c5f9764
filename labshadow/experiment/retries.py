"""Trying again, with back-off, what may pass."""

import time
from collections.abc import Callable
from typing import TypeVar

from labshadow.backends.base import Backend, QueuedBackend
from labshadow.errors import TransientBackendError

Result = TypeVar("Result")


def retrying(backend: Backend | None, call: Callable[[], Result]) -> Result:
    """Repeat a call after each of the backend's waits, until it stops failing transiently."""
    for wait in backend.retry_seconds if isinstance(backend, QueuedBackend) else ():
        try:
            return call()
        except TransientBackendError:
            time.sleep(wait)
    return call()
