"""Exact infidelities of NSQST with default settings, the coverage of its interval, and the kernel's speed.

python benchmarks/nsqst.py [targets] [ghz40] [start] [coverage] [kernel] [--seeds 5]
"""

import argparse
import time
import warnings

import numpy as np
from harness import describe_machine, timed
from nsqst_targets import heisenberg_quench, phase_shifted_ghz, random_shallow, su3_unit_cell

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from labshadow.cli.common import print_table
from labshadow.neural import ComputationalSchedule
from labshadow.neural.nsqst.tomography import fit_nsqst
from labshadow.states.stabilizer_amplitudes import StabilizerStates

HEADER = ["target", "median", "worst", "covered", "CPU s per fit", "wall s per fit", "infidelities"]
TARGETS = {
    "phase-shifted GHZ": lambda seed: phase_shifted_ghz(),
    "Heisenberg quench": lambda seed: heisenberg_quench(),
    "SU(3) unit cell": lambda seed: su3_unit_cell(),
    "random shallow": random_shallow,
}


def row(name, circuit_of, seeds, shadows, pretraining_shots=0, **options):
    results = []
    for seed in range(seeds):
        circuit = circuit_of(seed)
        n = circuit.num_qubits
        data = ls.run(circuit, ls.CliffordSchedule(n, shadows), seed=seed)
        if pretraining_shots:
            options["pretraining"] = ls.run(
                circuit, ComputationalSchedule(n, pretraining_shots), seed=1000 + seed
            )
        cpu, wall = time.process_time(), time.perf_counter()
        state = fit_nsqst(data, seed, **options)
        cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
        exact, (low, high) = state.fidelity(circuit).value, state.held_out_fidelity.interval(0.95)
        results.append((1 - exact, low <= exact <= high, cpu, wall))
    errors, covered, cpu, wall = np.transpose(results)
    figures = [f"{np.median(errors):.4f}", f"{errors.max():.4f}", f"{covered.sum():.0f}/{seeds}"]
    return [
        name,
        *figures,
        f"{np.median(cpu):.1f}",
        f"{np.median(wall):.1f}",
        " ".join(f"{e:.4f}" for e in errors),
    ]


def targets(seeds):
    """Six qubits, 20,000 fixed shadows"""
    print_table(HEADER, [row(name, circuit_of, seeds, 20_000) for name, circuit_of in TARGETS.items()])


def ghz40(seeds):
    """40 qubits, 200 shadows and 3,000 pre-training shots"""
    print_table(HEADER, [row("phase-shifted GHZ", lambda seed: phase_shifted_ghz(40), seeds, 200, 3000)])


def start(seeds):
    """The same six-qubit data with one attempt from a random start"""
    options = {"start": "random", "restarts": 0}
    print_table(
        HEADER, [row(name, circuit_of, seeds, 20_000, **options) for name, circuit_of in TARGETS.items()]
    )


def coverage(seeds):
    """Whole fits on four qubits: how often the held-out 95% interval holds the exact fidelity"""
    readout = ReadoutCalibration.from_rates([0.01, 0.04, 0.02, 0.03], [0.12, 0.03, 0.08, 0.2])
    cases = {"2,000 shadows": (2000, 1, {}), "200 shadows": (200, 1, {})}
    cases["1,000 settings × 10 shots, measured calibration"] = (
        1000,
        10,
        {"readout": readout, "calibrate": True},
    )
    rows = []
    for name, (settings, shots, noise) in cases.items():
        covered = 0
        for seed in range(40 * seeds):
            circuit = random_shallow(seed, num_qubits=4)
            data = ls.run(circuit, ls.CliffordSchedule(4, settings, shots), seed=seed, **noise)
            # Coverage does not depend on how good the fit is, so these are kept short.
            state = fit_nsqst(data, seed, steps=40, restarts=0, layers=1)
            low, high = state.held_out_fidelity.interval(0.95)
            covered += low <= state.fidelity(circuit).value <= high
        rows.append([name, f"{covered}/{40 * seeds}"])
    print_table(["data", "covered"], rows)


def kernel(_seeds):
    """All amplitudes of 200 random stabilizer states beside Stim's dense vectors, and 5,000 on 40 qubits"""
    rows = []
    for n in (6, 12, 40):
        settings = ls.CliffordSchedule(n, 200).draw(1)
        strings = np.arange(2**n if n < 40 else 5000, dtype=np.uint64)
        owners, zeros = np.arange(200), np.zeros(200, np.uint64)

        def ours(settings=settings, owners=owners, zeros=zeros, strings=strings):
            return StabilizerStates.from_snapshots(settings, owners, zeros).amplitudes(strings)

        table, seconds = timed(ours, 5)
        rows.append([n, f"{1e9 * seconds / table.size:.1f}", "", ""])
        if n < 40:
            inverses = [settings.tableau(index).inverse() for index in owners]
            dense, seconds = timed(lambda inverses=inverses: [each.to_state_vector() for each in inverses], 3)
            defect = np.abs(1 - np.abs((table.conj() * dense).sum(1))).max()
            rows[-1][2:] = f"{1e9 * seconds / table.size:.1f}", f"{defect:.0e}"
    print_table(["qubits", "ns per amplitude", "Stim", "largest |1 - |overlap||"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (targets, ghz40, start, coverage, kernel)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"Any of {', '.join(parts)}; all by default.")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part: {', '.join(unknown)}")
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    print(describe_machine())
    for name in arguments.parts or parts:
        print(f"\n{parts[name].__doc__}", flush=True)
        parts[name](arguments.seeds)
