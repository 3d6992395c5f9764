"""Infidelity against noise, after Figure 10 of Wei, Coish, Ronagh and Muschik, with two baselines.

python benchmarks/nsqst_noise.py [--seeds 5] [--shots-per-basis 512]

Every method gets the same number of shots and no calibration. As in the paper, the state is prepared
perfectly and the noise is in the measurement: amplitude damping before readout, or depolarising noise after
each CNOT of the Clifford. NNQST measures without CNOTs, so the latter does not touch it.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import stim
from harness import OUTPUT, describe_machine
from matplotlib.figure import Figure
from nsqst_targets import heisenberg_quench, phase_shifted_ghz
from qiskit.quantum_info import Clifford, Statevector
from qiskit.synthesis import synth_clifford_greedy

import labshadow as ls
from labshadow._progress import track
from labshadow._text import csv_table
from labshadow.calibration import ReadoutCalibration
from labshadow.cli.common import print_table
from labshadow.estimators.linear.density_matrices import nearest_state
from labshadow.neural import NearlyDiagonalSchedule, fit_nnqst
from labshadow.neural.nsqst.tomography import fit_nsqst

QUBITS = 6
TARGETS = {"phase-shifted GHZ": phase_shifted_ghz(), "Heisenberg quench": heisenberg_quench()}
DAMPING, DEPOLARISING = "amplitude damping", "CNOT depolarising"
LEVELS = {DAMPING: (0, 0.1, 0.2, 0.3), DEPOLARISING: (0, 0.01, 0.02, 0.05)}
COLUMNS = [
    *(f"1-F {method}" for method in ("NSQST", "NNQST", "shadow")),
    *(f"Pauli rms {method}" for method in ("NSQST", "NNQST", "shadow")),
    "held-out 1-F raw",
    "rescaled",
]


def noisy_templates(settings):
    """Stim text for each Clifford, with a slot for the noise after each CNOT. Swaps are relabellings."""
    names = {"h": "H", "s": "S", "sdg": "S_DAG", "swap": "SWAP", "cx": "CX", "x": "X", "y": "Y", "z": "Z"}
    templates = []
    for table in settings.tables():
        circuit, lines = synth_clifford_greedy(Clifford(table.astype(bool), validate=False)), []
        for gate in circuit.data:
            wires = " ".join(str(circuit.find_bit(qubit).index) for qubit in gate.qubits)
            lines.append(f"{names[gate.name]} {wires}")
            if gate.name == "cx":
                lines.append(f"DEPOLARIZE2({{0}}) {wires}")
        templates.append("\n".join(lines))
    return templates


def gate_flips(templates, strength, seed):
    """(settings, qubits): the bits that the channel (1 - p) rho + p 1/4 after each CNOT flips."""
    simulator = stim.FlipSimulator(
        batch_size=1, num_qubits=QUBITS, disable_stabilizer_randomization=True, seed=seed
    )
    flips = []
    for template in templates:
        simulator.clear()
        simulator.do(stim.Circuit(template.format(strength * 15 / 16)))
        flips.append(simulator.peek_pauli_flips(instance_index=0).to_numpy()[0])
    return np.array(flips, np.uint8)


def errors(vector, physical, linear):
    """The infidelity of a state, and the rms error of a linear estimate over all 4**n - 1 Paulis."""
    distance = np.linalg.norm(linear - np.outer(vector, vector.conj()))
    return 1 - np.vdot(vector, physical @ vector).real, distance * (2**QUBITS / (4**QUBITS - 1)) ** 0.5


def model_errors(vector, state):
    projector = state.statevector().to_operator().data
    return errors(vector, projector, projector)


def compare(vector, shadows, baseline, damping, seed):
    """One row of `COLUMNS`. The last rescales the raw estimate by a known damping (the paper's Eq. 22)."""
    state, direct = fit_nsqst(shadows, seed), ls.density_matrix(shadows).value
    methods = model_errors(vector, state), baseline, errors(vector, nearest_state(direct), direct)
    raw, floor = state.held_out_fidelity.value, 0.5**QUBITS
    signal = ((1 - damping / 2) ** QUBITS - floor) / (1 - floor)
    return [*np.transpose(methods).ravel(), 1 - raw, 1 - floor - (raw - floor) / signal]


def sweep(seed, shots_per_basis):
    """{(target, noise, level): row}, and the mean number of CNOTs in a Clifford."""
    paulis = NearlyDiagonalSchedule(QUBITS, shots_per_basis)
    cliffords = ls.CliffordSchedule(QUBITS, paulis.settings * paulis.shots, seed=seed)
    templates = noisy_templates(cliffords.draw())
    flips = {level: gate_flips(templates, level, seed) for level in LEVELS[DEPOLARISING][1:]}
    rows = {}
    for name, circuit in TARGETS.items():
        vector = Statevector(circuit).data
        for level in LEVELS[DAMPING]:
            # Just before a Z readout, damping is exactly a classical flip from 1 to 0.
            readout = ReadoutCalibration.from_rates([0] * QUBITS, [level] * QUBITS)
            shadows, shots = (
                ls.run(circuit, s, seed=seed, readout=readout, calibrate=False) for s in (cliffords, paulis)
            )
            baseline = model_errors(vector, fit_nnqst(shots, seed))
            rows[name, DAMPING, level] = compare(vector, shadows, baseline, level, seed)
            if level == 0:
                rows[name, DEPOLARISING, 0] = [*rows[name, DAMPING, 0][:-1], np.nan]
                for strength, flipped in flips.items():
                    noisy = replace(shadows, shot_bits=shadows.shot_bits ^ flipped)
                    rows[name, DEPOLARISING, strength] = compare(vector, noisy, baseline, np.nan, seed)
    return rows, np.mean([template.count("CX") for template in templates])


def plot(results, shots, path):
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    curves = [
        (0, "NSQST, exact", "C0", "o-"),
        (1, "NNQST, exact", "C2", "s-"),
        (2, "direct shadow (nearest state), exact", "C4", "^-"),
        (6, "NSQST, held-out estimate, raw", "C3", "x--"),
        (7, "NSQST, held-out estimate, rescaled", "C1", "+--"),
    ]
    for panels, name in zip(figure.subplots(2, 2, sharey=True), TARGETS, strict=True):
        for axes, (noise, levels) in zip(panels, LEVELS.items(), strict=True):
            for column, label, colour, style in curves:
                values = np.array([results[name, noise, level][:, column] for level in levels])
                axes.plot(levels, np.median(values, axis=1), style, color=colour, label=label)
                axes.fill_between(levels, values.min(1), values.max(1), color=colour, alpha=0.12, linewidth=0)
            axes.set(title=name, xlabel=f"{noise} strength", ylabel="infidelity")
            axes.grid(alpha=0.3)
    figure.suptitle(f"Six qubits, {shots:,} shots for each method: median and range over seeds")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--shots-per-basis", type=int, default=512)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ls.LabshadowWarning)
    seeds = track(range(arguments.seeds), "Seeds", arguments.seeds)
    sweeps, cnots = zip(*(sweep(seed, arguments.shots_per_basis) for seed in seeds), strict=True)
    keys = [(name, noise, level) for name in TARGETS for noise, levels in LEVELS.items() for level in levels]
    results = {key: np.array([rows[key] for rows in sweeps]) for key in keys}
    shots = (4 * QUBITS - 3) * arguments.shots_per_basis
    print(describe_machine())
    print(f"{shots:,} shots, {np.mean(cnots):.1f} CNOTs per Clifford, medians of {len(sweeps)} seeds")
    header = ["target", "noise", "strength", *COLUMNS]
    medians = {key: np.median(rows, axis=0) for key, rows in results.items()}
    print_table(
        header, [[*key, *("" if np.isnan(x) else f"{x:.4f}" for x in row)] for key, row in medians.items()]
    )
    OUTPUT.mkdir(exist_ok=True)
    every_seed = [
        [*key, *row.tolist(), seed] for key, rows in results.items() for seed, row in enumerate(rows)
    ]
    (OUTPUT / "nsqst_noise.csv").write_text(csv_table([*header, "seed"], every_seed), newline="")
    plot(results, shots, OUTPUT / "nsqst_noise.png")
    print(f"Wrote {OUTPUT / 'nsqst_noise.png'} and nsqst_noise.csv")
