"""Asking after a run's jobs, and cancelling them. Neither takes the lock, so both work while a process waits."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from labshadow._files import PathLike
from labshadow.backends.base import as_queue
from labshadow.caveats import warn
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.manifest import Chunk
from labshadow.errors import AccountError, BackendError, LabshadowError, StorageError
from labshadow.experiment import stored
from labshadow.experiment.job_states import State, charged_seconds, money_spent, state_of
from labshadow.experiment.jobs import Reconciler


@dataclass(frozen=True)
class ChunkStatus:
    """`state` is "arrived", "not sent", "perhaps sent", or that of its job: "waiting", "done", "failed", and so on.

    `qpu_seconds` is what the service has billed for all the chunk's jobs.
    """

    index: int
    settings: int
    state: str
    job_id: str | None = None
    message: str = ""
    qpu_seconds: float = 0.0


@dataclass(frozen=True)
class Spending:
    """What a run has spent, beside its budget. None stands for no budget, or no price.

    Attributes:
        qpu_seconds: Billed so far.
        reserved_qpu_seconds: The limits, or else the estimates, of the jobs that have no bill yet.
        cost: The price of all jobs sent.
    """

    qpu_seconds: float | None
    reserved_qpu_seconds: float | None
    max_qpu_seconds: float | None
    cost: float | None
    max_cost: float | None
    currency: str

    def __str__(self) -> str:
        lines = []
        if self.qpu_seconds is not None:
            budget = "no budget" if self.max_qpu_seconds is None else f"a budget of {self.max_qpu_seconds:,g}"
            reserved = self.reserved_qpu_seconds
            held = f" Jobs without a bill yet hold {reserved:,.1f} more." * bool(reserved)
            lines.append(f"QPU seconds: {self.qpu_seconds:,.1f} spent, with {budget}.{held}")
        if self.cost is not None:
            budget = "no budget" if self.max_cost is None else f"a budget of {self.max_cost:,.2f}"
            lines.append(f"Cost: {self.cost:,.2f} {self.currency} for the jobs sent, with {budget}.")
        return "\n".join(lines)


class RunStatus(list[ChunkStatus]):
    """A list with one entry per chunk, the run's `spending`, and whether it `falls_short` of its precision."""

    spending: Spending
    falls_short: bool


def status(path: PathLike, backend: Any = None) -> RunStatus:
    """Where each chunk stands and what was spent, asking the service about open jobs. Nothing is written.

    >>> import labshadow as ls, stim
    >>> status(ls.submit(stim.Circuit("H 0"), ls.PauliSchedule(1, 50), out="asked"))[0].state
    'arrived'
    """
    return _survey(RunDirectory.open(path), backend, stop=False)


def cancel(path: PathLike, backend: Any = None) -> RunStatus:
    """Cancel the jobs that have not finished, and send no more. `resume` still collects the finished ones.

    >>> import labshadow as ls, stim
    >>> cancel(ls.submit(stim.Circuit("H 0"), ls.PauliSchedule(1, 50), out="cancelled"))[0].state
    'arrived'
    """
    run = RunDirectory.open(path)
    if run.manifest.execution is not None and (not run.is_complete() or run.manifest.falls_short):
        try:
            run.mark_cancelled(True)
        except StorageError as error:
            warn("job", f"The jobs are cancelled, but a later resume may send the others. {error}")
    return _survey(RunDirectory.open(path), backend, stop=True)


def _survey(run: RunDirectory, backend: Any, *, stop: bool) -> RunStatus:
    """The records are brought up to date in memory only."""
    execution, tasks = run.manifest.execution, run.manifest.tasks
    troubles: dict[int, str] = {}
    unfinished = {chunk.index for chunk in tasks if chunk.sha256 is None or chunk.unsettled}
    unbilled = [each for each in tasks if each.qpu_seconds and any(job.seconds is None for job in each.jobs)]
    if execution is not None and unfinished and any(chunk.jobs for chunk in tasks):
        if service := as_queue(stored.backend_of(run, backend)):
            reconciler = Reconciler(service, execution.id, partial(warn, "job"))
            for chunk in tasks:
                if trouble := _look(reconciler, chunk, search=chunk.index in unfinished, stop=stop):
                    troubles[chunk.index] = trouble
    elif execution is not None and unbilled:
        with contextlib.suppress(LabshadowError):  # a finished run has a status without an account too
            if service := as_queue(stored.backend_of(run, backend)):
                for chunk in unbilled:
                    reconciler = Reconciler(service, execution.id, partial(warn, "job"), patient=False)
                    reconciler.poll(chunk, thoroughly=True)
    if stop and troubles:
        raise BackendError(
            f"Chunks {sorted(troubles)} may still have live jobs: {next(iter(troubles.values()))} Cancel again."
        )
    found = RunStatus(_chunk_status(run, chunk, troubles.get(chunk.index)) for chunk in tasks)
    found.spending, found.falls_short = _spending(run), run.manifest.falls_short
    return found


def _look(reconciler: Reconciler, chunk: Chunk, *, search: bool, stop: bool) -> str | None:
    """Search, cancel and poll, each whatever became of the one before. Returns any trouble."""

    def cancel_live() -> None:
        for job_id in [job.id for job in chunk.jobs if job.id and job.state == "accepted"]:
            reconciler.call(partial(reconciler.backend.cancel, job_id))

    lost = [job for job in chunk.jobs if job.state == "lost" and job.message]
    reconciler.found_lost.update(job.id for job in lost)  # only a download can tell otherwise
    steps: list[Callable[[], None]] = [partial(reconciler.search, chunk)] if search else []
    steps += [cancel_live] * stop + [partial(reconciler.poll, chunk, thoroughly=True)]
    trouble = None
    for step in steps:
        try:
            step()
        except AccountError:
            raise
        except BackendError as error:
            trouble = str(error)
    if stop and state_of(chunk) is State.DOUBTFUL and not reconciler.backend.searchable:
        warn(
            "job",
            f"Chunk {chunk.index} may have a job that only the provider's own list shows. Cancel it there.",
        )
    return trouble


def _chunk_status(run: RunDirectory, chunk: Chunk, trouble: str | None) -> ChunkStatus:
    job, state = chunk.jobs[-1] if chunk.jobs else None, state_of(chunk)
    others = [each for each in chunk.jobs[:-1] if each.id]
    damaged = chunk.sha256 and not stored.is_whole(run, chunk)
    remarks = [
        "readout calibration" if run.manifest.is_readout(chunk) else None,
        job.message if job and state is not State.ARRIVED else None,
        "the run is cancelled" if state is State.UNSENT and run.is_cancelled() else None,
        *(f"also {each.id} ({'waiting' if each.state == 'accepted' else each.state})" for each in others),
        'its shots are damaged: run "labshadow resume"' if damaged else None,
        trouble,
    ]
    message, seconds = "; ".join(filter(None, remarks)), sum(each.seconds or 0 for each in chunk.jobs)
    return ChunkStatus(chunk.index, chunk.settings, state.value, job.id if job else None, message, seconds)


def _spending(run: RunDirectory) -> Spending:
    execution = run.manifest.execution
    jobs = [(chunk, job) for chunk in run.manifest.tasks for job in chunk.jobs]
    queued = [chunk for chunk in run.manifest.tasks if chunk.jobs or chunk.sha256 is None]
    timed = any(chunk.qpu_seconds for chunk in queued) or any(job.seconds is not None for _, job in jobs)
    priced = any(chunk.cost is not None for chunk in run.manifest.tasks)
    return Spending(
        sum(job.seconds or 0 for _, job in jobs) if timed else None,
        sum(charged_seconds(chunk, job) for chunk, job in jobs if job.seconds is None) if timed else None,
        execution.max_qpu_seconds if execution else None,
        money_spent(run.manifest.tasks) if priced else None,
        execution.max_cost if execution else None,
        str(((execution and execution.terms) or {}).get("currency", "USD")),
    )
