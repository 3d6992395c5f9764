"""Mitigation of an Ising circuit on fake_fez: python benchmarks/gate_errors.py"""

import numpy as np
from circuits import ising, mean_zz
from qiskit.quantum_info import Statevector

import labshadow as ls

circuit, observable = ising(8, 6), mean_zz(8)
ideal = Statevector(circuit).expectation_value(observable).real
print(f"8 qubits, six steps. The ideal mean ZZ is {ideal:.4f}.")
errors = []
for seed in range(5):
    series = ls.run(ls.Sweep.folded(circuit), ls.BasisSchedule(["Z" * 8], 100_000), "fake_fez", seed=seed)
    measured = ls.expectation(series, observable)
    results = [
        measured[0],
        *(ls.extrapolate(measured, model) for model in ("exponential", "linear", "richardson")),
    ]
    errors.append([each.value - ideal for each in results])
    print(
        f"seed {seed}: calibrated, exponential, linear, Richardson:",
        *(f"{each:.4f}" for each in results),
        sep="  ",
    )
plain, *mitigated = np.sqrt(np.mean(np.square(errors), axis=0))
print(
    f"Root-mean-square error {plain:.4f}. The three models cut it by",
    *(f"{plain / each:.1f}" for each in mitigated),
)
