"""Keeping what several questions of one call have in common. Nothing outlives the call, so nothing goes stale."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Value = TypeVar("Value")

_slots: ContextVar[dict[Hashable, tuple[list[Any], Sequence[Any], Any]] | None] = ContextVar(
    "slots", default=None
)


@contextmanager
def remembering() -> Iterator[None]:
    """Let `recall` keep its values until the outermost of these blocks ends."""
    slots = _slots.get()
    token = _slots.set({} if slots is None else slots)
    try:
        yield
    finally:
        _slots.reset(token)


def recall(slot: Hashable, inputs: Sequence[Any], make: Callable[[], Value]) -> Value:
    """`make()`, unless the slot's last value came from these very `inputs`. Tuples among them need only be equal."""
    if (slots := _slots.get()) is None:
        return make()
    key = [each if type(each) is tuple else id(each) for each in inputs]
    if (kept := slots.get(slot)) is None or kept[0] != key:
        slots[slot] = kept = key, inputs, make()  # holding the inputs keeps their ids from being reused
    value: Value = kept[2]
    return value
