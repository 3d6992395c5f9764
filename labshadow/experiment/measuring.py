"""Chunks on a backend that answers at once, here or on Dask workers."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from labshadow._arrays import Array
from labshadow._dask import spread
from labshadow._progress import track
from labshadow.backends.base import Backend, as_queue
from labshadow.backends.selection import named_backend
from labshadow.errors import InputError
from labshadow.experiment.chunks import ChunkWork


def check_client(backend: Backend, client: Any) -> None:
    """Workers rebuild a simulator from its name, so only those can be spread."""
    rebuildable = backend.options() is not None and backend.given_name is None
    if client is not None and (as_queue(backend) or not backend.free or not rebuildable):
        raise InputError(
            f"Only simulators given by name run on Dask, not {backend.name!r}. Leave out the client."
        )


def measure_all(
    chunks: Sequence[ChunkWork],
    backend: Backend,
    circuits: Sequence[Any],
    compiled: Any,
    client: Any,
    before: Callable[[ChunkWork], None] = lambda _: None,
) -> Iterator[tuple[ChunkWork, dict[str, Array]]]:
    """Each chunk with its arrays, as soon as it is measured. The backend is already prepared.

    `before` is called ahead of each chunk that is measured in this process.
    """
    check_client(backend, client)

    def here(work: ChunkWork) -> dict[str, Array]:
        before(work)
        return work.measure(backend, circuits)

    measure = here if client is None else partial(_measure_on_worker, circuits=circuits, compiled=compiled)
    return zip(chunks, track(spread(measure, chunks, client), "Measuring", len(chunks)), strict=True)


def _measure_on_worker(work: ChunkWork, circuits: Sequence[Any], compiled: Any) -> dict[str, Array]:
    backend = named_backend(work.execution.backend, work.execution.options or {})
    backend.prepare_points(work.measurements(circuits), compiled)
    return work.measure(backend, circuits)
