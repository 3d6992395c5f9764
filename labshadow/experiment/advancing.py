"""Setting a stored run going, and taking it through its stages on any kind of backend."""

import re
import sys
from collections.abc import Sequence
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from labshadow._files import PathLike
from labshadow.backends.base import Backend, as_queue
from labshadow.caveats import warn
from labshadow.data.store.directory import RunDirectory
from labshadow.errors import BackendError, InputError
from labshadow.experiment import stored
from labshadow.experiment.chunks import ChunkWork
from labshadow.experiment.jobs import JobQueue
from labshadow.experiment.ledger import money_spent, no_money
from labshadow.experiment.measuring import check_client, measure_all
from labshadow.experiment.plans import Plan
from labshadow.experiment.stages import extend


def announce(planned: Plan, budget: tuple[float | None, float | None]) -> None:
    """Show a terminal what a queue is about to be sent, and refuse what is over the budget."""
    if as_queue(planned.backend) and sys.stderr and sys.stderr.isatty():
        print(planned, file=sys.stderr)
    planned.refuse_above(*budget)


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
        missing = [
            stored.work_of(directory, chunk) for chunk in directory.manifest.tasks if chunk.sha256 is None
        ]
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
    directory.write_manifest()
