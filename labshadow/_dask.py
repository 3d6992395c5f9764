"""Optional Dask. Tasks are plain functions of their arguments, so those of a lost worker are rerun."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from labshadow.errors import InputError, require_extra

Task = TypeVar("Task")
Result = TypeVar("Result")


def threads_of(client: Any) -> int:
    """How many tasks its cluster runs at once."""
    if not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    return max(1, int(sum(client.nthreads().values())))


def spread(function: Callable[[Task], Result], tasks: Sequence[Task], client: Any) -> Iterator[Result]:
    """`map`, in order, on a Dask client if there is one. Only a few results wait in memory at a time."""
    if client is None:
        yield from map(function, tasks)
        return
    ahead, futures = 2 * threads_of(client), []
    for task in tasks:
        futures.append(client.submit(function, task, pure=False))
        if len(futures) > ahead:
            yield futures.pop(0).result()
    while futures:
        yield futures.pop(0).result()


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at this address, or None without one."""
    if address is None:
        yield None
        return
    try:
        client = require_extra("distributed", "dask").Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from error
    with client:
        yield client
