"""A calibration as a run of its own."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from labshadow import limits
from labshadow._arrays import as_count, as_qubits
from labshadow._files import PathLike
from labshadow.backends.compiler import CompilingBackend
from labshadow.backends.selection import adapter_for, resolved, takes_layout
from labshadow.backends.terms import Terms
from labshadow.calibration import CalibrationPlan, ReadoutCalibration
from labshadow.data.dataset import Dataset
from labshadow.experiment.api import run
from labshadow.measurements.ensembles.pauli_schedules import BasisSchedule


def calibrate(
    backend: Any,
    physical_qubits: Sequence[int],
    shots: int = 2048,
    *,
    groups: Sequence[Sequence[int]] = (),
    out: PathLike | None = None,
    seed: int | None = None,
    max_qpu_seconds: float | None = None,
    max_cost: float | None = None,
    **options: Any,
) -> ReadoutCalibration:
    """Calibrate the readout of some physical qubits, apart from any experiment.

    Qubit j of the result, and of `groups`, is `physical_qubits[j]`. It is a run like any other, so after an
    interruption `ls.resume(out).calibration` gives it.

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
    schedule = BasisSchedule(["Z" * len(qubits)], each, qubits=None if placed else qubits)
    data: Dataset = run(
        circuit,
        schedule,
        backend,
        CalibrationPlan(shots, groups),
        out,
        seed,
        max_qpu_seconds=max_qpu_seconds,
        max_cost=max_cost,
        client=client,
        **terms,
        **options,
    )
    assert data.calibration is not None
    return replace(
        data.calibration, origin=data.calibration.origin.model_copy(update={"physical_qubits": tuple(qubits)})
    )
