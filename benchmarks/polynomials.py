"""Time and memory of the polynomials of the state, on eight qubits: python benchmarks/polynomials.py [DESIGN ...]

Each row runs in a process of its own, after a warm-up, with a calibration that has its own error.
"""

import contextlib
import json
import sys

import numpy as np
from harness import describe_machine, in_fresh_process, peak_megabytes, run_peer, timed
from qiskit.quantum_info import SparsePauliOp
from speed import layered_circuit

import labshadow as ls
from labshadow.calibration import ReadoutCalibration

N = 8
CHAIN = SparsePauliOp.from_sparse_list([(p * 2, [q, q + 1], 1.0) for q in range(N - 1) for p in "XYZ"], N)
SPIN = SparsePauliOp.from_sparse_list([("Z", [q], 0.5) for q in range(N)], N)
DESIGNS = {
    "Pauli": lambda shots: ls.PauliSchedule(N, shots),
    "Haar": lambda shots: ls.HaarSchedule(N, shots),
    "fixed": lambda shots: ls.AllBasesSchedule(N, shots // 3**N),
}
QUANTITIES = {
    "own polynomial of order 2": lambda data: ls.polynomial(data, lambda a, b: np.trace(a @ b).real),
    "own polynomial of order 3": lambda data: ls.polynomial(data, lambda a, b, c: np.trace(a @ b @ c).real),
    "variance": lambda data: ls.variance(data, CHAIN),
    "Fisher bound 0": lambda data: ls.fisher_information(data, SPIN),
    "Fisher bound 1": lambda data: ls.fisher_information(data, SPIN, 1),
    "sector purity": lambda data: ls.purity(data, charge=5),
    "asymmetry": ls.entanglement_asymmetry,
    "Rényi-3 entropy": lambda data: ls.renyi_entropy(data, order=3),
    "stabilizer entropy (order 4)": ls.stabilizer_entropy,
}


def measured(design, shots):
    circuit = layered_circuit(np.random.default_rng(0).uniform(0, 6, (2, N, 2)))
    calibration = ReadoutCalibration.from_rates([1e-4] * N, [1e-4] * N, shots=100_000)
    return ls.run(circuit, DESIGNS[design](shots), seed=1).with_calibration(calibration)


def row(design, name):
    with contextlib.suppress(ls.UnanswerableError):  # so few shots may not show that a sector is filled
        QUANTITIES[name](measured(design, 20_000))
    few, many = (measured(design, shots) for shots in (100_000, 400_000))
    seconds, memory = timed(lambda: QUANTITIES[name](few))[1], peak_megabytes()
    growth = timed(lambda: QUANTITIES[name](many))[1] / seconds
    return f"{design:6}{name:30}{seconds:6.1f} s {memory:6.0f} MB   four times the shots: × {growth:.1f}"


def peer():
    data = measured("Pauli", 100_000)
    terms = {"labels": CHAIN.paulis.to_labels(), "weights": CHAIN.coeffs.real}
    found = run_peer(
        "tencirpauli_shadows.py", "variance", bases=data.settings.bases, bits=data.shot_bits, **terms
    )
    return f"TenCirPauli {found['version']}, the variance without calibration or error bar: {found['seconds']:.1f} s"


if __name__ == "__main__":
    ls.caveats.SILENCED.update(ls.caveats.CODES)
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(row(*sys.argv[2:])))
    else:
        print(describe_machine())
        for design in sys.argv[1:] or DESIGNS:
            for name in QUANTITIES:
                print(in_fresh_process(__file__, "--child", design, name), flush=True)
        print(peer())
