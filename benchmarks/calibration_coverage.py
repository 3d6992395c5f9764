"""Bias and coverage of whole runs with forced routing: python benchmarks/calibration_coverage.py [REPEATS]

Readout errors are unequal and asymmetric, from 1% to 15%, and each run calibrates with 300 shots per state.
"""

import sys
from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector, partial_trace
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel

import labshadow as ls
from labshadow.calibration import CalibrationPlan

LABELS, LAYOUT = ["IZZ", "ZZI", "XZI", "XYX"], [0, 6, 3]
repeats = int(sys.argv[1]) if len(sys.argv) > 1 else 500
circuit, noise = ls.read_circuit(Path(__file__).parent.parent / "examples" / "state.qasm"), NoiseModel()
for qubit, (up, down) in enumerate(
    zip(np.linspace(0.01, 0.1, 7), [0.15, 0.03, 0.12, 0.01, 0.14, 0.05, 0.02], strict=True)
):
    noise.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
device, state = AerSimulator(noise_model=noise, coupling_map=CouplingMap.from_line(7)), Statevector(circuit)
truths = [
    *(state.expectation_value(SparsePauliOp(label)).real for label in LABELS),
    partial_trace(state, [2]).purity().real,
]

found, routed = [], 0
for seed in range(repeats):
    data = ls.run(
        circuit, ls.AllBasesSchedule(3, 150), device, CalibrationPlan(300), seed=seed, layout=LAYOUT
    )
    routed += list(data.provenance.physical_qubits) != LAYOUT
    found.append(
        [(each.value, *each.interval()) for each in (*ls.expectation(data, LABELS), ls.purity(data, [0, 1]))]
    )
values, lows, highs = np.transpose(found, (2, 0, 1))
biases = (values.mean(0) - truths) / values.std(0, ddof=1) * repeats**0.5
print(f"{repeats} runs, of which routing moved qubits in {routed}")
for name, bias, covered in zip(
    [*LABELS, "purity"], biases, ((lows <= truths) & (truths <= highs)).mean(0), strict=True
):
    print(f"{name:7} bias {bias:+.1f} standard errors of the mean, coverage {covered:.1%}")
