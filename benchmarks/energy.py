"""Molecular energies in the fewest shots: python benchmarks/energy.py FOLDER [PART ...]

The parts are designs, precision, blocks, loop, noise and repeats.
FOLDER holds the Hamiltonians that molecules.py names. Variances are per shot, on the exact ground state.
"""

import argparse
import warnings
from functools import partial

import numpy as np
from harness import describe_machine, timed
from molecules import exact_design_variance, ground_state, read_hamiltonian
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.quantum_info import Statevector

import labshadow as ls
from labshadow.calibration import CalibrationPlan, ReadoutCalibration

#: The variance per shot that sets the precision asked, so that a run takes about 200,000 shots.
ROUGH_VARIANCES = {"H2 (8)": 0.6, "LiH": 0.6, "H2O": 9.0}
IN_BLOCKS = {"H2 (8)": 0.4, "LiH": 0.2, "H2O": 1.8}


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


def to_precision(options, name, rough, block=1):
    """Prints the figures of some runs, and returns their mean shots and variance per shot."""
    hamiltonian, energy, _, circuit = molecule(options.folder, name)
    asked, rows = (rough / 200_000) ** 0.5, []
    for seed in range(options.seeds):
        data, running = timed(
            partial(ls.run_to_precision, circuit, hamiltonian, asked, seed=seed, block=block)
        )
        found, estimating = timed(partial(ls.expectation, data, hamiltonian, "auto"))
        gates = 0 if block == 1 else data.settings.measuring_gates @ data.shots_per_setting / data.num_shots
        variance, error = found.stderr**2 * data.num_shots, (found.value - energy) / found.stderr
        rows.append([data.num_shots, variance, found.stderr / asked, running + estimating, gates, error])
    shots, variance, reached, seconds, gates, _ = np.mean(rows, axis=0)
    print(
        f"{name}, blocks of {block}: {shots:,.0f} shots, variance {variance:.3f}, error bar {reached:.2f} of that "
        f"asked, {gates:.1f} gates a shot; {seconds:.1f} s with the simulation, at most {np.max(rows, 0)[3]:.1f} s. "
        f"Errors in error bars: {np.round(rows, 1)[:, -1]}",
        flush=True,
    )
    return shots, variance


def blocks(options):
    for name, rough in IN_BLOCKS.items():
        to_precision(options, name, rough, read_hamiltonian(options.folder, name).num_qubits // 2)


def loop(options):
    """Steps of a variational loop that has reached the minimum, through both estimators."""
    for name in ("H2 (8)", "LiH"):
        hamiltonian, _, _, circuit = molecule(options.folder, name)
        for qubit, angle in enumerate(ParameterVector("θ", circuit.num_qubits)):
            circuit.ry(angle, qubit)
        estimator, rows = (
            ls.EstimatorV2(seed=1, default_precision=(ROUGH_VARIANCES[name] / 200_000) ** 0.5),
            [],
        )
        for angles in np.random.default_rng(0).normal(0, 0.01, (2 * options.seeds, circuit.num_qubits)):
            job, seconds = timed(partial(estimator.run, [(circuit, hamiltonian, angles)]))
            (result,), state = job.result(), Statevector(bound := circuit.assign_parameters(angles))
            error = result.data.evs - state.expectation_value(hamiltonian).real
            rows.append([result.metadata["shots"], result.data.stds**2, error**2, seconds])
        shots, variance, squared_error, seconds = np.mean(rows, axis=0)
        (_, theirs, _), slow = timed(partial(qiskit_estimate, bound, state.data, hamiltonian, shots))
        print(
            f"{name}: {shots:,.0f} shots a step, variance {variance * shots:.3f}, real error over error bar "
            f"{(squared_error / variance) ** 0.5:.2f}, {seconds:.1f} s a step. BackendEstimatorV2: variance "
            f"{theirs:.2f}, or {theirs / variance / shots:.1f} times the shots, and {slow:.1f} s a step.",
            flush=True,
        )


def noise(options):
    """The Hartree-Fock state takes no two-qubit gates, so all errors are those of measuring it."""
    hamiltonian = read_hamiltonian(options.folder, "H2 (8)")
    energies, circuit = hamiltonian.to_matrix(sparse=True).diagonal().real, QuantumCircuit(8)
    circuit.x([qubit for qubit in range(8) if energies.argmin() >> qubit & 1])
    for block, damping in ((1, False), (2, False), (2, True), (4, False), (4, True)):
        schedule, rows = ls.GroupedSchedule(hamiltonian, 8, 100, 2000, block=block), []
        for seed in range(options.seeds):
            data = ls.run(circuit, schedule, "fake_fez", CalibrationPlan(25_000, damping=damping), seed=seed)
            found = ls.expectation(data, hamiltonian, "auto")
            rows.append([found.value - energies.min(), found.stderr])
        errors, stderrs = 1000 * np.transpose(rows)
        print(
            f"fake_fez, blocks of {block}, gates {'calibrated' if damping else 'not calibrated'}, in millihartree: "
            f"bias {errors.mean():.1f}, error bar {stderrs.mean():.1f}, total {np.sqrt(np.mean(errors**2)):.1f}.",
            *found.notes,
            flush=True,
        )


def precision(options):
    bars = {}
    for name, rough in ROUGH_VARIANCES.items():
        hamiltonian, energy, state, circuit = molecule(options.folder, name)
        shots, variance = to_precision(options, name, rough)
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
        ("blocks of 4", 0.003, {"block": 4}),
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


PARTS = {part.__name__: part for part in (designs, precision, blocks, loop, noise, repeats)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--no-qiskit", action="store_true")
    parser.add_argument("--picture", help="Where the part precision saves its picture.")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    print(describe_machine())
    for part in arguments.parts:
        PARTS[part](arguments)
