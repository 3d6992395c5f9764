"""`labshadow demo`: the main job on a shipped circuit, beside the exact answers."""

from importlib import resources, util
from pathlib import Path
from typing import Annotated, Any

import typer

import labshadow as ls
from labshadow.cli.common import JsonOption, SeedOption, print_records, say
from labshadow.cli.questions import Questions

_OBSERVABLES = ["Z0", "Y3", "Z0 Z1", "Z1 Z2", "X0 X1 Y2", "0.5 Z0 Z2 - Z3"]


def demo(
    backend: Annotated[
        str | None, typer.Option(help="By default fake_manila, a noisy copy of an IBM device.")
    ] = None,
    seed: SeedOption = 1,
    out: Annotated[Path | None, typer.Option(help="Keep the run in this new directory.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Measure a four-qubit circuit on a noisy device, and print raw, calibrated and exact values."""
    import numpy as np
    from qiskit.quantum_info import SparsePauliOp, Statevector, partial_trace

    from labshadow.algebra.observables import parse_observables
    from labshadow.calibration import CalibrationPlan, ReadoutCalibration

    options: dict[str, Any] = {}
    if backend is None and util.find_spec("qiskit_ibm_runtime") is None:
        say('note: Fake devices need pip install ".[ibm]", so this is a simulator with readout errors.')
        backend = "statevector"
        options["readout"] = ReadoutCalibration.from_rates([0.02] * 4, [0.06, 0.04, 0.1, 0.03])
    with resources.as_file(resources.files("labshadow.cli") / "demo.qasm") as path:
        circuit = ls.read_circuit(path)
    schedule = ls.AllBasesSchedule(circuit.num_qubits, shots=500)
    data = ls.run(
        circuit, schedule, backend or "fake_manila", CalibrationPlan(shots=8000), out, seed, **options
    )
    records, notes = Questions(_OBSERVABLES, purities=[[0, 1]], targets={"fidelity": circuit}).answer(
        data, raw=True
    )
    state, parsed = Statevector(circuit), parse_observables(_OBSERVABLES, circuit.num_qubits)
    terms = [
        state.expectation_value(SparsePauliOp("".join("IXYZ"[d] for d in term[::-1]))).real
        for term in parsed.terms
    ]
    exact = [*parsed.coefficients @ np.array(terms), partial_trace(state, [2, 3]).purity().real, 1.0]
    for record, value in zip(records, exact, strict=True):
        record["exact"] = float(value)
    if not as_json:
        typer.echo(f"{data.provenance.backend}: {data.num_settings} settings, {data.num_shots:,} shots\n")
    print_records(records, notes, as_json)
    if not as_json and data.provenance.physical_qubits:
        typer.echo(
            "\nExact values are those of the ideal circuit. Calibration removes readout errors, not gate errors."
        )
