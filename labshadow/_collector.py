"""Keeping Python's cycle collector from walking, again and again, over objects that all stay alive."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_NEW_OBJECTS = 200_000


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """For work that builds many lasting objects, such as imports and the rows of a large table."""
    usual = gc.get_threshold()
    if not 0 < usual[0] < _NEW_OBJECTS:  # switched off, or another caller will restore it
        yield
        return
    gc.set_threshold(_NEW_OBJECTS)
    try:
        yield
    finally:
        gc.set_threshold(*usual)
