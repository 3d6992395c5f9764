"""Molecular energies in the fewest shots: python benchmarks/energy.py FOLDER [designs precision repeats]

FOLDER holds the Hamiltonians that molecules.py names. Variances are per shot, on the exact ground state.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from harness import describe_machine, timed
from molecules import exact_design_variance, ground_state, read_hamiltonian
from qiskit import QuantumCircuit

import labshadow as ls
from labshadow.calibration import ReadoutCalibration

#: The variance per shot that sets the precision asked, so that a run takes about 200,000 shots.
ROUGH_VARIANCES = {"H2 (8)": 1.25, "LiH": 0.6, "H2O": 9.0}


def molecule(folder, name):
    hamiltonian = read_hamiltonian(folder, name)
    energy, state = ground_state(hamiltonian)
    circuit = QuantumCircuit(hamiltonian.num_qubits)
    circuit.initialize(state)
    return hamiltonian, energy, state, circuit


def designs(options):
    for name in ROUGH_VARIANCES:
        hamiltonian, _, state, _ = molecule(options.folder, name)
        n, found = hamiltonian.num_qubits, []
        for label, schedule in [
            ("derandomised", ls.DerandomizedSchedule(hamiltonian, n)),
            ("grouped", ls.GroupedSchedule(hamiltonian, n)),
            ("grouped with max_bases=250", ls.GroupedSchedule(hamiltonian, n, max_bases=250)),
        ]:
            found.append(f"{label} {exact_design_variance(hamiltonian, state, schedule.bases):.3f}")
        print(f"{name}, exact, 1,000 shots: {', '.join(found)}", flush=True)


def qiskit_estimate(circuit, state, hamiltonian, shots):
    """BackendEstimatorV2 on Aer, which gives each of its groups 1 / precision² shots.

    Its own error bar adds the terms' errors linearly, so the variance is worked out exactly for its groups.
    """
    from qiskit.primitives import BackendEstimatorV2
    from qiskit_aer import AerSimulator

    groups = hamiltonian.group_commuting(qubit_wise=True)
    moved = [group.to_matrix(sparse=True) @ state for group in groups]
    variance = len(groups) * sum(np.vdot(each, each).real - np.vdot(state, each).real ** 2 for each in moved)
    estimator = BackendEstimatorV2(backend=AerSimulator(seed_simulator=1))
    job = estimator.run([(circuit, hamiltonian)], precision=(len(groups) / shots) ** 0.5)
    return float(job.result()[0].data.evs), variance, len(groups)


def precision(options):
    bars = {}
    for name, rough in ROUGH_VARIANCES.items():
        hamiltonian, energy, state, circuit = molecule(options.folder, name)
        asked, rows = (rough / 200_000) ** 0.5, []
        for seed in range(options.seeds):
            data, running = timed(partial(ls.run_to_precision, circuit, hamiltonian, asked, seed=seed))
            found, estimating = timed(partial(ls.expectation, data, hamiltonian, "auto"))
            variance = found.stderr**2 * data.num_shots
            rows.append(
                [data.num_shots, variance, found.stderr / asked, running + estimating, found.value - energy]
            )
        shots, variance, reached, seconds, _ = np.mean(rows, axis=0)
        errors = np.array(rows)[:, -1]
        print(
            f"{name}: {shots:,.0f} shots, variance {variance:.3f}, error bar {reached:.2f} of that asked, "
            f"real error {np.sqrt(np.mean(errors**2)):.4f}; {seconds:.1f} s with the simulation",
            flush=True,
        )
        if not options.no_qiskit:
            (value, theirs, groups), seconds = timed(
                partial(qiskit_estimate, circuit, state, hamiltonian, shots)
            )
            miss = abs(value - energy)
            print(f"  Qiskit, {groups} groups: variance {theirs:.1f}, real error {miss:.4f}; {seconds:.0f} s")
            bases = ls.GroupedSchedule(hamiltonian, hamiltonian.num_qubits).bases
            bars[name] = theirs, exact_design_variance(hamiltonian, state, bases), variance
    if options.picture:
        draw(bars, options.picture)


def draw(bars, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, len(bars), figsize=(9, 1.9), layout="constrained", sharey=True)
    for ax, (name, variances) in zip(panels, bars.items(), strict=True):
        millions = np.divide(variances, 0.0016**2 * 1e6)
        labels = ["Qiskit's estimator", "GroupedSchedule", "run_to_precision"]
        drawn = ax.barh(labels, millions, color=["grey", "tab:blue", "tab:orange"])
        ax.bar_label(drawn, fmt="%.2g", padding=3)
        ax.set(title=name.removesuffix(" (8)"), xlim=(0, 1.2 * millions.max()), xticks=[])
        ax.spines[["top", "right", "bottom"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.supxlabel("millions of shots for a standard error of 1.6 millihartree", fontsize=10)
    figure.savefig(path, dpi=130)


def repeats(options):
    hamiltonian, energy, _, circuit = molecule(options.folder, "H2 (8)")
    rates = ReadoutCalibration.from_rates(*np.random.default_rng(0).uniform(0.01, 0.05, (2, 8)))
    for label, asked, noise in [
        ("ideal readout", 0.005, {}),
        ("readout errors of 1-5%", 0.01, {"readout": rates}),
    ]:
        rows = []
        for seed in range(options.repeats):
            data = ls.run_to_precision(circuit, hamiltonian, asked, seed=seed, **noise)
            found = ls.expectation(data, hamiltonian, "auto")
            low, high = found.interval()
            rows.append([found.value - energy, low <= energy <= high, found.stderr / asked, data.num_shots])
        errors, covered, reached, shots = np.transpose(rows)
        print(
            f"H2 (8), {label}, precision {asked}: bias {errors.mean():.5f} ± {errors.std() / len(errors) ** 0.5:.5f}, "
            f"covers {covered.mean():.1%}, real error {np.sqrt(np.mean(errors**2)) / asked:.2f} of that asked, error "
            f"bars {reached.min():.2f} to {reached.max():.2f} (median {np.median(reached):.2f}), "
            f"{shots.mean():,.0f} shots",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("parts", nargs="*", default=["designs", "precision", "repeats"])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--no-qiskit", action="store_true")
    parser.add_argument("--picture", help="Where the part precision saves its picture.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    print(describe_machine())
    for part in arguments.parts:
        {"designs": designs, "precision": precision, "repeats": repeats}[part](arguments)
