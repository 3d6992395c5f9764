"""Plan, run and submit experiments. A calibration is a run like any other."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, overload

import numpy as np

from labshadow import limits
from labshadow._arrays import as_count, as_qubits
from labshadow._files import PathLike
from labshadow.backends.base import Terms, as_queue
from labshadow.backends.compiler import CompilingBackend
from labshadow.backends.selection import adapter_for, resolved, takes_layout
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.caveats import warn
from labshadow.circuits.sweeps import Sweep, as_sweep
from labshadow.data.dataset import Dataset
from labshadow.data.series import Series
from labshadow.data.store.loading import (
    STEADY_BACKENDS,
    chunk_points,
    joined,
    load_measured,
    measured,
    with_gates,
)
from labshadow.errors import InputError, refuse_existing
from labshadow.experiment.advancing import announce, start
from labshadow.experiment.calibrating import asks_for
from labshadow.experiment.chunks import measure_all
from labshadow.experiment.planning import Plan, make_plan
from labshadow.experiment.recommending import for_same_money
from labshadow.measurements.ensembles.pauli import BasisSchedule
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

    With a `pilot` and `observables`, the plan's `recommendation` is that of `recommend_shots` for the same money. If
    gate noise is learned, `mitigation` says what removing it will cost, for any `observables` that are given.

    >>> import labshadow as ls, stim
    >>> plan(stim.Circuit("H 0 1"), ls.PauliSchedule(2, 500, 10))
    stim: 1 job, 5,000 executions
    """
    if pilot is not None and as_sweep(circuit) is not None:
        raise InputError("A pilot advises on one state. Plan one circuit of the series with it.")
    if (pilot is None) != (observables is None) and not (pilot is None and asks_for(calibrate, "gates")):
        raise InputError("A recommendation needs both a pilot and observables (--pilot, and --observable).")
    budget = [options.pop(name, None) for name in ("max_qpu_seconds", "max_cost")]
    planned = make_plan(circuit, schedule, backend, calibrate, seed, options)
    planned.refuse_above(*budget)
    planned = replace(planned, asked=(planned.asked[0], observables))
    if pilot is None:
        return planned
    advice = for_same_money(pilot, observables, planned.backend.terms, planned.chunks[0].settings, schedule)
    return replace(planned, recommendation=advice)


@overload
def run(
    circuit: Sweep | list[Any] | tuple[Any, ...],
    schedule: Schedule,
    backend: Any = ...,
    calibrate: Calibrate = ...,
    out: PathLike | None = ...,
    seed: int | None = ...,
    **options: Any,
) -> Series: ...
@overload
def run(
    circuit: Any,
    schedule: Schedule,
    backend: Any = ...,
    calibrate: Calibrate = ...,
    out: PathLike | None = ...,
    seed: int | None = ...,
    **options: Any,
) -> Dataset: ...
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
) -> Dataset | Series:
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
            `labshadow.backends.Terms`, such as `max_shots=2000` or `price_per_shot=0.01`. Where a device twirls
            gates, `twirls` is their number for each basis.

    >>> import labshadow as ls, stim
    >>> run(stim.Circuit("H 0 \\n CX 0 1"), ls.PauliSchedule(2, 500), seed=1)
    <Dataset: 2 qubits, 500 random pauli settings, 500 shots>
    """
    if out is not None:
        refuse_existing(Path(out))
    planned = make_plan(circuit, schedule, backend, calibrate, seed, options)
    announce(planned, (max_qpu_seconds, max_cost))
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
    if out is not None:
        refuse_existing(Path(out))
    planned = make_plan(circuit, schedule, backend, calibrate, seed, options)
    announce(planned, (max_qpu_seconds, max_cost))
    return start(planned, out, wait=False).path


def _run_in_memory(planned: Plan, client: Any) -> Dataset | Series:
    planned.get_ready()
    manifest, backend, parts, notes = planned.manifest, planned.backend, [], list[str]()
    given = ReadoutCalibration.from_record(manifest.calibrations[0]) if manifest.calibrations else None
    earlier, jobs = np.zeros(manifest.num_points, int), []
    for work, arrays in measure_all(planned.chunks, backend, planned.circuits, planned.templates, client):
        origin = {"device": backend.name, "physical_qubits": backend.physical_qubits}
        own = work.calibration([arrays], time=datetime.now(UTC), **origin)
        first = int(earlier[work.points[0]])
        parts.append(chunk_points(work.settings, arrays, manifest, given or own, first, work.points))
        earlier[work.points] += work.settings_per_point
        notes += work.shortfall(arrays)
        if work.execution.layered:
            jobs.append(arrays)
    warn("incomplete-run", *notes)
    points = joined(parts, notes, (), are_jobs=backend.name not in STEADY_BACKENDS)
    return measured(with_gates(points, manifest, jobs), manifest)


def calibrate(
    backend: Any,
    physical_qubits: Sequence[int],
    shots: int = 2048,
    *,
    groups: Sequence[Sequence[int]] = (),
    effects: bool = False,
    crosstalk: bool = False,
    preparation: bool = False,
    out: PathLike | None = None,
    seed: int | None = None,
    max_qpu_seconds: float | None = None,
    max_cost: float | None = None,
    **options: Any,
) -> ReadoutCalibration:
    """Calibrate the readout of some physical qubits, apart from any experiment.

    Qubit j of the result, and of `groups`, is `physical_qubits[j]`. `effects`, `crosstalk` and `preparation` are as in
    `CalibrationPlan`. It is a run like any other, so after an interruption `ls.resume(out).calibration` gives it.

    >>> calibrate("statevector", [0, 1], shots=100).p1_given_0
    array([0., 0.])
    """
    from qiskit import QuantumCircuit

    qubits, shots = list(as_qubits(physical_qubits, limits.MAX_QUBITS)), as_count(shots, "shots")
    terms = {name: options.pop(name) for name in Terms.model_fields if name in options}
    client, backend = options.pop("client", None), resolved(backend)
    if takes_layout(backend):
        backend, options = adapter_for(backend, {"layout": qubits, **options}), {}
    elif not isinstance(backend, str):
        backend, options = copy.copy(adapter_for(backend, options)), {}
        if isinstance(backend, CompilingBackend):  # or the transpiler would choose the qubits
            backend.layout = qubits
    placed = isinstance(backend, CompilingBackend)
    circuit = QuantumCircuit(len(qubits) if placed else max(qubits) + 1, name="calibration")
    each = (getattr(backend, "terms", None) or Terms()).updated(terms).allowed_shots(-(-shots // 16))
    bases = [letter * len(qubits) for letter in ("XYZ" if effects else "X")]
    schedule = BasisSchedule(bases, each, qubits=None if placed else qubits)
    options |= terms | {"max_qpu_seconds": max_qpu_seconds, "max_cost": max_cost, "client": client}
    how = CalibrationPlan(shots, groups, effects=effects, crosstalk=crosstalk, preparation=preparation)
    data: Dataset = run(circuit, schedule, backend, how, out, seed, **options)
    found = data.calibration
    assert found is not None
    return replace(found, origin=found.origin.model_copy(update={"physical_qubits": tuple(qubits)}))
