"""Trying again, with back-off, what may pass."""

import time
from collections.abc import Callable
from typing import TypeVar

from labshadow.backends.base import Backend, as_queue
from labshadow.errors import TransientBackendError

Result = TypeVar("Result")


def retrying(backend: Backend | None, call: Callable[[], Result]) -> Result:
    """Repeat a call after each of the backend's waits, until it stops failing transiently."""
    queue = as_queue(backend)
    for wait in queue.retry_seconds if queue else ():
        try:
            return call()
        except TransientBackendError:
            time.sleep(wait)
    return call()
