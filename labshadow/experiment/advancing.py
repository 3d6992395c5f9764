"""Starting or resuming a stored run, and taking it through its stages on any kind of backend."""

import re
import sys
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from labshadow._files import PathLike
from labshadow.backends.base import Backend, as_queue
from labshadow.caveats import warn
from labshadow.data.dataset import Dataset
from labshadow.data.series import Series
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.loading import load_measured
from labshadow.data.store.manifest import Job
from labshadow.errors import BackendError, InputError, LabshadowError
from labshadow.experiment import stored
from labshadow.experiment.chunks import ChunkWork, check_client, measure_all
from labshadow.experiment.job_states import Budget, State, as_budget, money_spent, no_money, state_of
from labshadow.experiment.jobs import JobQueue, record_job
from labshadow.experiment.planning import Plan, Price, price_of, require_priced
from labshadow.experiment.stages import extend


def announce(planned: Plan, budget: Budget) -> None:
    """Show a terminal what a queue is about to be sent, and refuse what is over the budget."""
    if as_queue(planned.backend) and sys.stderr and sys.stderr.isatty():
        print(planned, file=sys.stderr)
    planned.refuse_above(*budget)
    if not planned.backend.free and (cost := planned.mitigation) and cost.reason and not cost.assumed:
        warn("budget", f"The gate noise may be beyond removal. {cost}")


def start(planned: Plan, out: PathLike | None, *, wait: bool, client: Any = None) -> RunDirectory:
    """Create a plan's directory and set it going."""
    check_client(planned.backend, client)
    require_collectable(planned.backend, wait)
    planned.get_ready()
    if out is None:
        name = re.sub(r"[^\w.-]+", "_", planned.backend.name)  # a vendor's may hold spaces or slashes
        out = Path("runs") / f"{name}-{datetime.now():%Y%m%d-%H%M%S-%f}"
        warn("run-folder", f"No output directory was given, so the run is kept in {out}.")
    directory = stored.create_run(planned, out)
    with directory.locked():
        advance(directory, planned.backend, planned.circuits, prepared=True, wait=wait, client=client)
    return directory


def require_collectable(backend: Backend, wait: bool) -> None:
    """Refuse to leave jobs that no other process could collect."""
    if not wait and (queue := as_queue(backend)) and not queue.retrievable:
        raise InputError(
            f"The jobs of {queue.name} cannot be collected by another process, so nothing was sent. Wait for them: "
            "use ls.run, or leave out wait=False (--no-wait)."
        )


def advance(
    directory: RunDirectory,
    backend: Backend,
    circuits: Sequence[Any],
    *,
    prepared: bool,
    wait: bool,
    resubmit: bool = False,
    client: Any,
) -> None:
    """Measure what is missing in a locked run, and then any stage that its goal calls for."""

    def measure(ready: bool) -> None:
        if queue := as_queue(backend):
            JobQueue(directory, queue, circuits, ready).advance(wait=wait, resubmit=resubmit)
            return
        if not ready:
            stored.prepare(directory, backend)
        missing = [stored.work_of(directory, each) for each in directory.manifest.tasks if not each.sha256]
        compiled, charge = stored.read_compiled(directory), partial(_charge, directory, backend)
        for work, arrays in measure_all(missing, backend, circuits, compiled, client, charge):
            stored.store(directory, work, arrays)

    try:
        measure(prepared)
        if extend(directory, backend, circuits, prepared=prepared or not as_queue(backend)):
            measure(True)
    except KeyboardInterrupt:
        queue, finishing = as_queue(backend), f'"labshadow resume {directory.path}"'
        if queue and not queue.retrievable:
            warn(
                "job",
                f"Interrupted. The shots that arrived are saved, but the other jobs of {queue.name} cannot be "
                f"collected. Cancel them at the provider; {finishing} then says how to pay for new ones.",
            )
        else:
            jobs = f' Its jobs go on; "labshadow cancel {directory.path}" stops them.' * bool(queue)
            warn("job", f"Interrupted. Nothing is lost: run {finishing} to finish the run.{jobs}")
        raise


def _charge(directory: RunDirectory, backend: Backend, work: ChunkWork) -> None:
    """Without a queue, a chunk counts against the budget from when it is begun, and again if it is repeated."""
    manifest, budget = directory.manifest, stored.execution_of(directory).max_cost
    chunk = manifest.tasks[work.index]
    if backend.free or not chunk.cost:
        return
    if budget is not None and round(money_spent(manifest.tasks) + chunk.cost - budget, 6) > 0:
        raise BackendError(f"{no_money(budget, chunk)} The shots so far are saved in {directory.path}.")
    chunk.attempts += 1
    if chunk.attempts > 1:
        note = f"Chunk {chunk.index} is measured again, as attempt {chunk.attempts}, since its shots are not on disk."
        manifest.provenance = manifest.provenance.noting(note)
        warn("job", note)
    directory.save(chunk)


def finish(
    path: PathLike,
    backend: Any,
    budget: Budget,
    adopt: Mapping[int, str],
    *,
    wait: bool,
    resubmit: bool,
    client: Any,
) -> RunDirectory:
    """`resume`, without loading the shots."""
    directory = RunDirectory.open(path)
    if directory.manifest.execution is None:
        return directory
    if stored.is_finished(directory):
        with directory.locked(if_writable=True):
            return directory
    try:
        with directory.locked():
            stored.recover(directory)
            if not stored.is_finished(directory):
                adapter, circuits = stored.backend_of(directory, backend), stored.read_circuits(directory)
                require_collectable(adapter, wait)
                _change_budget(directory, adapter, circuits, budget)
                _adopt(directory, adopt)
                advance(
                    directory, adapter, circuits, prepared=False, wait=wait, resubmit=resubmit, client=client
                )
    except LabshadowError as error:
        if not stored.is_finished(RunDirectory.open(path), ignore_twins=True):
            raise
        warn("job", f"All shots have arrived, but the run could not be checked for twins. {error}")
    return directory


def _change_budget(
    directory: RunDirectory, backend: Backend, circuits: Sequence[Any], budget: Budget
) -> None:
    if budget == (None, None):
        return
    execution, tasks = stored.execution_of(directory), directory.manifest.tasks
    if all(chunk.qpu_seconds is chunk.cost is None for chunk in tasks):  # some runs store no estimates
        stored.prepare(directory, backend)
        for chunk in tasks:
            requests = stored.work_of(directory, chunk).planned(circuits)
            chunk.qpu_seconds, chunk.cost = price_of(backend, requests)
    require_priced(backend, [Price(chunk.qpu_seconds, chunk.cost) for chunk in tasks], *budget)
    for name, amount in zip(("max_qpu_seconds", "max_cost"), budget, strict=True):
        if amount is not None:
            setattr(execution, name, as_budget(amount, name))
    directory.write_manifest()


def _adopt(directory: RunDirectory, jobs: Mapping[int, str]) -> None:
    """Record all of the user's ids, or none. One adopted earlier can be replaced until its shots arrive."""
    tasks = directory.manifest.tasks
    held = {chunk.index: chunk.jobs[-1].id for chunk in tasks if chunk.jobs}
    new = {index: str(job_id) for index, job_id in jobs.items() if held.get(index) != str(job_id)}
    for chunk in tasks:
        job = chunk.jobs[-1] if chunk.jobs and chunk.sha256 is None else None
        if job and job.adopted and (chunk.index in new or job.id in new.values()):
            chunk.jobs[-1] = Job(tag=job.tag, time=job.time, max_seconds=job.max_seconds)
    doubtful = [chunk.index for chunk in tasks if state_of(chunk) is State.DOUBTFUL]
    for index, job_id in new.items():
        if index not in doubtful:
            raise InputError(f"Chunk {index} has no job in doubt. Those that have one: {doubtful or 'none'}.")
        if any(job.id == job_id for chunk in tasks for job in chunk.jobs):
            raise InputError(f"Job {job_id} is already part of this run. Look for the one that is not.")
        record_job(tasks[index], tasks[index].jobs[-1].tag, job_id)
        tasks[index].jobs[-1].adopted = True
    if new:
        directory.write_manifest()


def resume(
    path: PathLike,
    backend: Any = None,
    *,
    wait: bool = True,
    resubmit: bool = False,
    client: Any = None,
    max_qpu_seconds: float | None = None,
    max_cost: float | None = None,
    adopt: Mapping[int, str] | None = None,
) -> Dataset | Series:
    """Finish a run from wherever it stopped, without repeating any job that was accepted.

    Args:
        backend: Needed only if the run used your own backend object, adapter or `module:factory`.
        wait: With False, collect what has finished and return that part.
        resubmit: Also pay again for what needs asking: chunks that were cancelled, that ran out of time or
            failed three times, or whose results an earlier command reported lost.
        client: A Dask client, as in `run`.
        max_qpu_seconds, max_cost: A new budget for the whole run, counting what is already spent.
        adopt: {chunk: job id}, for a job in doubt that you found in the provider's own list. It replaces
            an id that was adopted by mistake.

    >>> import labshadow as ls, stim
    >>> resume(ls.submit(stim.Circuit("H 0"), ls.PauliSchedule(1, 50), out="resumed")).num_shots
    50
    """
    budget = max_qpu_seconds, max_cost
    directory = finish(path, backend, budget, adopt or {}, wait=wait, resubmit=resubmit, client=client)
    data, goal = load_measured(directory), directory.manifest.execution and directory.manifest.execution.goal
    return data.mitigated() if goal and goal.mitigate and directory.is_complete() else data
