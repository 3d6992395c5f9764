"""Plan, run, submit and resume experiments."""

import re
import sys
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from labshadow._files import PathLike
from labshadow.backends.base import Backend, as_queue
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.circuits.sweeps import as_sweep
from labshadow.data.dataset import Dataset
from labshadow.data.series import Series
from labshadow.data.store.directory import RunDirectory
from labshadow.data.store.loading import STEADY_BACKENDS, chunk_points, joined, load_measured, measured
from labshadow.data.store.manifest import Job
from labshadow.errors import BackendError, InputError, LabshadowError, refuse_existing, warn
from labshadow.experiment import stored
from labshadow.experiment.chunks import ChunkWork
from labshadow.experiment.job_states import State, state_of
from labshadow.experiment.jobs import JobQueue
from labshadow.experiment.ledger import as_budget, money_spent, no_money
from labshadow.experiment.measuring import check_client, measure_all
from labshadow.experiment.planning import make_plan, price_of
from labshadow.experiment.plans import Plan, Price, require_priced
from labshadow.experiment.rebuilding import backend_of
from labshadow.experiment.recommending import for_same_money
from labshadow.experiment.reconciling import record_job
from labshadow.experiment.stages import extend
from labshadow.measurements.schedules import Schedule

Calibrate = bool | CalibrationPlan | ReadoutCalibration | None


def plan(
    circuit: Any,
    schedule: Schedule,
    backend: Any = "auto",
    calibrate: Calibrate = None,
    seed: int | None = None,
    *,
    pilot: Dataset | PathLike | None = None,
    observables: Any = None,
    **options: Any,
) -> Plan:
    """A dry run: check and compile, and count jobs, executions, QPU seconds and cost. Nothing is sent.

    With a `pilot` and `observables`, the plan's `recommendation` is that of `recommend_shots` for the same money.

    >>> import labshadow as ls, stim
    >>> plan(stim.Circuit("H 0 1"), ls.PauliSchedule(2, 500, 10))
    stim: 1 job, 5,000 executions
    """
    if pilot is not None and as_sweep(circuit) is not None:
        raise InputError("A pilot advises on one state. Plan one circuit of the series with it.")
    if (pilot is None) != (observables is None):
        raise InputError("A recommendation needs both a pilot and observables (--pilot, and --observable).")
    budget = [options.pop(name, None) for name in ("max_qpu_seconds", "max_cost")]
    planned = make_plan(circuit, schedule, backend, calibrate, seed, options)
    planned.refuse_above(*budget)
    if pilot is None:
        return planned
    advice = for_same_money(pilot, observables, planned.backend.terms, planned.chunks[0].settings, schedule)
    return replace(planned, recommendation=advice)


def run(
    circuit: Any,
    schedule: Schedule,
    backend: Any = "auto",
    calibrate: Calibrate = None,
    out: PathLike | None = None,
    seed: int | None = None,
    *,
    max_qpu_seconds: float | None = None,
    max_cost: float | None = None,
    client: Any = None,
    **options: Any,
) -> Any:
    """Measure the state that a circuit prepares, which gives a `Dataset`; or several, which gives a `Series`.

    Args:
        circuit: A `QuantumCircuit` or a `stim.Circuit`. Final measurements are dropped. A list of circuits or a
            `Sweep` is one run, in which every job holds a part of each point and a calibration.
        backend: "auto" (the fastest exact simulator), "statevector", "stim", "mps", "aer", a name such as
            "fake_manila" or "ibm_fez", an installed backend's name, "package.module:factory", a Qiskit
            backend, or a `labshadow.backends.Backend`.
        calibrate: Whether each chunk calibrates readout; None means yes on a device or a noisy simulator.
            A `CalibrationPlan` says how, and a `ReadoutCalibration` is used in place of a new one.
        out: A new directory that keeps the run as it arrives. Hardware runs always get one.
        seed: Fixes a whole simulated run, for given package versions. It defaults to the schedule's.
        max_qpu_seconds, max_cost: A budget for the run's whole life, resends included. A run that is
            estimated above it, or that cannot be priced, is refused.
        client: A Dask client to spread a simulator's chunks over. The bits are the same without it.
        options: Passed to the adapter, such as `layout=[3, 4]` or `mode="batch"`; and the fields of
            `labshadow.backends.Terms`, such as `max_shots=2000` or `price_per_shot=0.01`.

    >>> import labshadow as ls, stim
    >>> run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 500), seed=1)
    <Dataset: 2 qubits, 500 random pauli settings, 500 shots>
    """
    planned = _announced(
        circuit, schedule, backend, calibrate, out, seed, (max_qpu_seconds, max_cost), options
    )
    if out is None and not as_queue(planned.backend):
        return _run_in_memory(planned, client)
    return load_measured(start(planned, out, wait=True, client=client))


def submit(
    circuit: Any,
    schedule: Schedule,
    backend: Any = "auto",
    calibrate: Calibrate = None,
    out: PathLike | None = None,
    seed: int | None = None,
    *,
    max_qpu_seconds: float | None = None,
    max_cost: float | None = None,
    **options: Any,
) -> Path:
    """Like `run`, but return the run's directory once its jobs are queued. `resume` collects them.

    >>> import labshadow as ls, stim
    >>> ls.load(submit(stim.Circuit("H 0"), ls.PauliSchedule(1, 50), out="submitted")).num_shots
    50
    """
    planned = _announced(
        circuit, schedule, backend, calibrate, out, seed, (max_qpu_seconds, max_cost), options
    )
    return start(planned, out, wait=False).path


def _announced(
    circuit: Any,
    schedule: Schedule,
    backend: Any,
    calibrate: Calibrate,
    out: PathLike | None,
    seed: int | None,
    budget: tuple[float | None, float | None],
    options: dict[str, Any],
) -> Plan:
    if out is not None:
        refuse_existing(Path(out))
    planned = make_plan(circuit, schedule, backend, calibrate, seed, options)
    announce(planned, budget)
    return planned


def announce(planned: Plan, budget: tuple[float | None, float | None]) -> None:
    """Show a terminal what a queue is about to be sent, and refuse what is over the budget."""
    if as_queue(planned.backend) and sys.stderr and sys.stderr.isatty():
        print(planned, file=sys.stderr)
    planned.refuse_above(*budget)


def start(planned: Plan, out: PathLike | None, *, wait: bool, client: Any = None) -> RunDirectory:
    """Create a plan's directory and set it going."""
    check_client(planned.backend, client)
    _require_collectable(planned.backend, wait)
    planned.get_ready()
    if out is None:
        name = re.sub(r"[^\w.-]+", "_", planned.backend.name)  # a vendor's may hold spaces or slashes
        out = Path("runs") / f"{name}-{datetime.now():%Y%m%d-%H%M%S-%f}"
        warn(f"No output directory was given, so the run is kept in {out}.")
    directory = stored.create_run(planned, out)
    with directory.locked():
        _advance(
            directory,
            planned.backend,
            planned.circuit,
            prepared=True,
            wait=wait,
            resubmit=False,
            client=client,
        )
    return directory


def _require_collectable(backend: Backend, wait: bool) -> None:
    if not wait and (queue := as_queue(backend)) and not queue.retrievable:
        raise InputError(
            f"The jobs of {queue.name} cannot be collected by another process, so nothing was sent. Wait for them: "
            "use ls.run, or leave out wait=False (--no-wait)."
        )


def _run_in_memory(planned: Plan, client: Any) -> Dataset | Series:
    planned.get_ready()
    manifest, backend, parts = planned.manifest, planned.backend, []
    given = ReadoutCalibration.from_record(manifest.calibrations[0]) if manifest.calibrations else None
    for work, arrays in measure_all(planned.chunks, backend, planned.circuit, planned.templates, client):
        own = work.calibration(
            arrays, device=backend.name, physical_qubits=backend.physical_qubits, time=datetime.now(UTC)
        )
        parts.append(chunk_points(work.settings, arrays, manifest, given or own))
    are_jobs = backend.name not in STEADY_BACKENDS
    return measured([joined(own, (), (), are_jobs=are_jobs) for own in zip(*parts, strict=True)], manifest)


def _advance(
    directory: RunDirectory,
    backend: Backend,
    circuit: Any,
    *,
    prepared: bool,
    wait: bool,
    resubmit: bool,
    client: Any,
) -> None:
    def measure(ready: bool) -> None:
        if queue := as_queue(backend):
            JobQueue(directory, queue, circuit, ready).advance(wait=wait, resubmit=resubmit)
            return
        if not ready:
            stored.prepare(directory, backend)
        missing = [
            stored.work_of(directory, chunk) for chunk in directory.manifest.tasks if chunk.sha256 is None
        ]
        compiled, charge = stored.read_compiled(directory), partial(_charge, directory, backend)
        for work, arrays in measure_all(missing, backend, circuit, compiled, client, charge):
            stored.store(directory, work, arrays)

    try:
        measure(prepared)
        if extend(directory, backend, circuit, prepared=prepared or not as_queue(backend)):
            measure(True)
    except KeyboardInterrupt:
        queue, finishing = as_queue(backend), f'"labshadow resume {directory.path}"'
        if queue and not queue.retrievable:
            warn(
                f"Interrupted. The shots that arrived are saved, but the other jobs of {queue.name} cannot be "
                f"collected. Cancel them at the provider; {finishing} then says how to pay for new ones."
            )
        else:
            jobs = f' Its jobs go on; "labshadow cancel {directory.path}" stops them.' * bool(queue)
            warn(f"Interrupted. Nothing is lost: run {finishing} to finish the run.{jobs}")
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
        warn(note)
    directory.write_manifest()


def finish(
    path: PathLike,
    backend: Any = None,
    *,
    wait: bool = True,
    resubmit: bool = False,
    client: Any = None,
    max_qpu_seconds: float | None = None,
    max_cost: float | None = None,
    adopt: Mapping[int, str] | None = None,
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
                adapter, circuit = backend_of(directory, backend), stored.read_circuit(directory)
                _require_collectable(adapter, wait)
                _change_budget(directory, adapter, circuit, max_qpu_seconds, max_cost)
                _adopt(directory, adopt or {})
                _advance(
                    directory, adapter, circuit, prepared=False, wait=wait, resubmit=resubmit, client=client
                )
    except LabshadowError as error:
        if not stored.is_finished(RunDirectory.open(path), ignore_twins=True):
            raise
        warn(f"All shots have arrived, but the run could not be checked for twins. {error}")
    return directory


def _change_budget(
    directory: RunDirectory, backend: Backend, circuit: Any, seconds: float | None, money: float | None
) -> None:
    if seconds is None and money is None:
        return
    execution, tasks = stored.execution_of(directory), directory.manifest.tasks
    if all(
        (chunk.qpu_seconds, chunk.cost) == (None, None) for chunk in tasks
    ):  # some runs store no estimates
        stored.prepare(directory, backend)
        for chunk in tasks:
            chunk.qpu_seconds, chunk.cost = price_of(
                backend, stored.work_of(directory, chunk).requests(circuit)
            )
    require_priced(backend, [Price(chunk.qpu_seconds, chunk.cost) for chunk in tasks], seconds, money)
    for name, amount in (("max_qpu_seconds", seconds), ("max_cost", money)):
        if amount is not None:
            setattr(execution, name, as_budget(amount, name))
    directory.write_manifest()


def _adopt(directory: RunDirectory, jobs: Mapping[int, str]) -> None:
    """Record all of the user's ids, or none. An earlier word gives way until its job's shots have arrived."""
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
) -> Any:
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
    >>> resume(submit(stim.Circuit("H 0"), ls.PauliSchedule(1, 50), out="resumed")).num_shots
    50
    """
    budget = {"max_qpu_seconds": max_qpu_seconds, "max_cost": max_cost}
    return load_measured(
        finish(path, backend, wait=wait, resubmit=resubmit, client=client, adopt=adopt, **budget)
    )
