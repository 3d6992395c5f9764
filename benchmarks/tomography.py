"""Exact infidelities of state fits with their defaults: python benchmarks/tomography.py [ROW ...] [--seeds N]

Each seed has its own circuit, shots and fit. A row that ends in "readout" has calibrated errors of 2% to 8%.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
from harness import describe_machine
from nsqst_targets import LATTICE, LONG_RANGE, cz_brickwork, ising_quench, random_shallow

import labshadow as ls
from labshadow.calibration import ReadoutCalibration

CIRCUITS = {
    "12": partial(cz_brickwork, num_qubits=12),
    "20": partial(cz_brickwork, num_qubits=20),
    "100": partial(cz_brickwork, num_qubits=100),
    "haar20": partial(random_shallow, num_qubits=20, depth=2),
    "product10": partial(cz_brickwork, num_qubits=10, depth=0),
    "lattice": partial(ising_quench, couplings=LATTICE),
    "lattice2": partial(ising_quench, couplings=LATTICE, steps=2),
    "ions": partial(ising_quench, couplings=LONG_RANGE),
}
ROWS = [
    *(
        f"{fit}-{name}{noise}"
        for fit in ("mps", "nsqst")
        for name in ("12", "20")
        for noise in ("", "-readout")
    ),
    *("mps-haar20", "mps-100", "both-12", "cliffords-12", "cliffords-product10"),
    *(f"{fit}-{name}" for name in ("lattice", "ions", "lattice2") for fit in ("mps", "nsqst")),
]


def one_fit(row, seed):
    """The infidelity, that of a network with its transformer switched off, and the fit's CPU seconds."""
    fit, name, *noisy = row.split("-")
    circuit = CIRCUITS[name](seed)
    n, rng = circuit.num_qubits, np.random.default_rng(seed)
    options = {"readout": ReadoutCalibration.from_rates(*rng.uniform(0.02, 0.08, (2, n)))} if noisy else {}
    schedule = (ls.PauliSchedule if fit in ("mps", "nsqst") else ls.CliffordSchedule)(n, 20_000)
    data = ls.run(circuit, schedule, seed=seed, **options)
    extra = {"pretraining": ls.run(circuit, ls.PauliSchedule(n, 5000), seed=seed)} if fit == "both" else {}
    if fit != "mps":
        from labshadow.neural import fit_nsqst
    start = time.process_time()
    state = ls.fit_mps(data, seed) if fit == "mps" else fit_nsqst(data, seed, **extra)
    seconds = time.process_time() - start

    def infidelity():
        return 1 - (state.fidelity(circuit).value if fit == "mps" else exact(state, circuit))

    whole = infidelity()
    if fit != "mps":
        state.network.logit_head.data.zero_()
        state.network.phase_head.data.zero_()
    return whole, infidelity(), seconds


def exact(state, circuit):
    from qiskit.quantum_info import Statevector

    return abs(np.vdot(state.as_target().statevector, Statevector(circuit).data)) ** 2


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=ROWS, help=", ".join(ROWS))
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    print(describe_machine())
    for label in arguments.rows:
        errors, plain, times = np.transpose([one_fit(label, seed) for seed in range(arguments.seeds)])
        ablation = "" if label.startswith("mps") else f", without its transformer {np.median(plain):.4f}"
        found = f"median {np.median(errors):.4f}, worst {errors.max():.4f}{ablation}"
        print(f"{label}: {found}; {np.median(times):.0f} CPU s", flush=True)
