"""Asking after a run's jobs, and cancelling them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from labshadow._files import PathLike
from labshadow.backends.base import QueuedBackend
from labshadow.data.storage import RunDirectory
from labshadow.experiment import stored
from labshadow.experiment.retries import retrying


@dataclass(frozen=True)
class ChunkStatus:
    """`state` is "arrived", "not sent", or that of its job: "waiting", "done", "failed", and so on."""

    index: int
    settings: int
    state: str
    job_id: str | None = None
    message: str = ""


def status(path: PathLike, backend: Any = None) -> list[ChunkStatus]:
    """Where each chunk stands, asking the service about open jobs. Nothing is written.

    >>> import labshadow as ls, stim
    >>> status(ls.submit(stim.Circuit("H 0"), ls.PauliSchedule(1, 50), out="asked"))[0].state
    'arrived'
    """
    return _poll_open_jobs(path, backend, stop=False)


def cancel(path: PathLike, backend: Any = None) -> list[ChunkStatus]:
    """Cancel the jobs that have not finished. Finished ones are kept, and `resume` collects them.

    >>> import labshadow as ls, stim
    >>> cancel(ls.submit(stim.Circuit("H 0"), ls.PauliSchedule(1, 50), out="cancelled"))[0].state
    'arrived'
    """
    return _poll_open_jobs(path, backend, stop=True)


def _poll_open_jobs(path: PathLike, backend: Any, stop: bool) -> list[ChunkStatus]:
    """Takes no lock, so that it works while another process waits on the run."""
    directory = RunDirectory.open(path)
    chunks = directory.manifest.chunks
    queued = any(chunk.jobs and chunk.sha256 is None for chunk in chunks)
    service = stored.backend_of(directory, backend) if queued else None

    def look(index: int) -> ChunkStatus:
        chunk = chunks[index]
        job = chunk.jobs[-1] if chunk.jobs else None
        if chunk.sha256 is not None or job is None or not isinstance(service, QueuedBackend):
            return ChunkStatus(
                index, chunk.settings, "arrived" if chunk.sha256 else "not sent", job.id if job else None
            )
        ids = [job.id] if job.id else service.find(job.tag)
        for job_id in ids if stop else ():
            service.cancel(job_id)
        if not ids:
            return ChunkStatus(index, chunk.settings, "not sent")
        polled = service.poll(ids[0])
        return ChunkStatus(index, chunk.settings, polled.state, ids[0], polled.message)

    return [retrying(service, partial(look, index)) for index in range(len(chunks))]
