"""Plan, run, submit and resume experiments."""

import sys
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from labshadow._files import PathLike
from labshadow.backends.base import Backend, QueuedBackend
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.data.dataset import Dataset
from labshadow.data.merging import concatenate
from labshadow.data.storage import RunDirectory
from labshadow.errors import refuse_existing, warn
from labshadow.experiment import stored
from labshadow.experiment.jobs import JobQueue
from labshadow.experiment.measuring import check_client, measure_all
from labshadow.experiment.planning import Plan, make_plan
from labshadow.measurements.schedules import Schedule

Calibrate = bool | CalibrationPlan | ReadoutCalibration | None


def plan(
    circuit: Any,
    schedule: Schedule,
    backend: Any = "auto",
    calibrate: Calibrate = None,
    seed: int | None = None,
    **options: Any,
) -> Plan:
    """A dry run: check and compile, and count jobs, executions and QPU seconds. Nothing is sent.

    >>> import labshadow as ls, stim
    >>> plan(stim.Circuit("H 0 1"), ls.PauliSchedule(2, 500, 10))
    stim: 1 job, 5,000 executions
    """
    return make_plan(circuit, schedule, backend, calibrate, seed, options)


def run(
    circuit: Any,
    schedule: Schedule,
    backend: Any = "auto",
    calibrate: Calibrate = None,
    out: PathLike | None = None,
    seed: int | None = None,
    *,
    max_qpu_seconds: float | None = None,
    client: Any = None,
    **options: Any,
) -> Dataset:
    """Measure the state that a circuit prepares.

    Args:
        circuit: A `QuantumCircuit` or a `stim.Circuit`. Final measurements are dropped.
        backend: "auto" (the fastest exact simulator), "statevector", "stim", "aer", a name such as
            "fake_manila" or "ibm_fez", a Qiskit backend, or a `labshadow.backends.Backend`.
        calibrate: Whether each chunk calibrates readout; None means yes on a device or a noisy simulator.
            A `CalibrationPlan` says how, and a `ReadoutCalibration` is used in place of a new one.
        out: A new directory that keeps the run as it arrives. Hardware runs always get one.
        seed: Fixes a whole simulated run, for given package versions. It defaults to the schedule's.
        max_qpu_seconds: Refuse a run whose estimate is above this.
        client: A Dask client to spread a simulator's chunks over. The bits are the same without it.
        options: Passed to the adapter, such as `layout=[3, 4]` or `mode="batch"`.

    >>> import labshadow as ls, stim
    >>> run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 500), seed=1)
    <Dataset: 2 qubits, 500 random pauli settings, 500 shots>
    """
    planned = _announced(circuit, schedule, backend, calibrate, out, seed, max_qpu_seconds, options)
    if out is None and not isinstance(planned.backend, QueuedBackend):
        return _run_in_memory(planned, client)
    return start(planned, out, wait=True, client=client).load()


def submit(
    circuit: Any,
    schedule: Schedule,
    backend: Any = "auto",
    calibrate: Calibrate = None,
    out: PathLike | None = None,
    seed: int | None = None,
    *,
    max_qpu_seconds: float | None = None,
    **options: Any,
) -> Path:
    """Like `run`, but return the run's directory once its jobs are queued. `resume` collects them.

    >>> import labshadow as ls, stim
    >>> ls.load(submit(stim.Circuit("H 0"), ls.PauliSchedule(1, 50), out="submitted")).num_shots
    50
    """
    planned = _announced(circuit, schedule, backend, calibrate, out, seed, max_qpu_seconds, options)
    return start(planned, out, wait=False).path


def _announced(
    circuit: Any,
    schedule: Schedule,
    backend: Any,
    calibrate: Calibrate,
    out: PathLike | None,
    seed: int | None,
    budget: float | None,
    options: dict[str, Any],
) -> Plan:
    if out is not None:
        refuse_existing(Path(out))
    planned = make_plan(circuit, schedule, backend, calibrate, seed, options)
    if isinstance(planned.backend, QueuedBackend) and sys.stderr and sys.stderr.isatty():
        print(planned, file=sys.stderr)
    planned.refuse_above(budget)
    return planned


def start(planned: Plan, out: PathLike | None, *, wait: bool, client: Any = None) -> RunDirectory:
    """Create a plan's directory and set it going."""
    check_client(planned.backend, client)
    if out is None:
        out = Path("runs") / f"{planned.backend.name}-{datetime.now():%Y%m%d-%H%M%S-%f}"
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


def _run_in_memory(planned: Plan, client: Any) -> Dataset:
    manifest, backend = planned.manifest, planned.backend
    measured = measure_all(planned.chunks, backend, planned.circuit, planned.compiled, client)
    parts = [work.dataset(arrays, manifest.design, backend) for work, arrays in measured]
    data = concatenate(parts)
    if manifest.calibrations:
        data = data.with_calibration(ReadoutCalibration.from_record(manifest.calibrations[0]))
    return replace(data, provenance=manifest.provenance)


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
    if isinstance(backend, QueuedBackend):
        JobQueue(directory, backend, circuit, prepared).advance(wait=wait, resubmit=resubmit)
        return
    if not prepared:
        stored.prepare(directory, backend)
    missing = [
        stored.work_of(directory, chunk) for chunk in directory.manifest.chunks if chunk.sha256 is None
    ]
    for work, arrays in measure_all(missing, backend, circuit, stored.read_compiled(directory), client):
        stored.store(directory, work, arrays)


def finish(
    path: PathLike, backend: Any = None, *, wait: bool = True, resubmit: bool = False, client: Any = None
) -> RunDirectory:
    """`resume`, without loading the shots."""
    directory = RunDirectory.open(path)
    if directory.manifest.execution is not None:
        with directory.locked():
            stored.recover(directory)
            if len(directory.arrived()) < len(directory.manifest.chunks):
                adapter, circuit = stored.backend_of(directory, backend), stored.read_circuit(directory)
                _advance(
                    directory, adapter, circuit, prepared=False, wait=wait, resubmit=resubmit, client=client
                )
    return directory


def resume(
    path: PathLike, backend: Any = None, *, wait: bool = True, resubmit: bool = False, client: Any = None
) -> Dataset:
    """Finish a run from wherever it stopped, without repeating any job that was accepted.

    Args:
        backend: Needed only if the run used your own backend object or adapter.
        wait: With False, collect what has finished and return that part.
        resubmit: Also send again the chunks whose jobs were cancelled, or whose results are lost.
        client: A Dask client, as in `run`.

    >>> import labshadow as ls, stim
    >>> resume(submit(stim.Circuit("H 0"), ls.PauliSchedule(1, 50), out="resumed")).num_shots
    50
    """
    return finish(path, backend, wait=wait, resubmit=resubmit, client=client).load()
