"""The π energy of butadiene on a device with noisy readout: error against shots, for each method.

The Hamiltonian is the Pariser-Parr-Pople model of four carbon atoms in a row, on eight qubits.
"""

import itertools
import warnings

import numpy as np
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import labshadow as ls
from labshadow.calibration import CalibrationPlan, ReadoutCalibration

ATOMS, QUBITS = 4, 8
HOPPING_EV, ON_SITE_EV, BOND_ANGSTROM = -2.4, 11.13, 1.4


def annihilator(qubit):
    """In the Jordan-Wigner encoding. Qubit 2 p + s is molecular orbital p with spin s."""
    terms = [("Z" * qubit + letter, range(qubit + 1), weight) for letter, weight in (("X", 0.5), ("Y", 0.5j))]
    return SparsePauliOp.from_sparse_list(terms, QUBITS)


def butadiene():
    energies, orbitals = np.linalg.eigh(HOPPING_EV * (np.eye(ATOMS, k=1) + np.eye(ATOMS, k=-1)))
    one = SparsePauliOp("I" * QUBITS)
    hops = {
        (p, q): sum(annihilator(2 * p + s).adjoint() @ annihilator(2 * q + s) for s in (0, 1))
        for p, q in itertools.product(range(ATOMS), repeat=2)
    }
    charges = [
        (sum(row[p] * row[q] * hop for (p, q), hop in hops.items()) - one).simplify() for row in orbitals
    ]
    hamiltonian = sum(energy * hops[p, p] for p, energy in enumerate(energies))
    for i, j in itertools.product(range(ATOMS), repeat=2):
        repulsion = ON_SITE_EV / np.hypot(1, ON_SITE_EV * BOND_ANGSTROM * (i - j) / 14.4)  # Ohno's formula
        hamiltonian += repulsion / 2 * (charges[i] @ charges[j]).simplify()
    return hamiltonian.simplify()


def trial_state(angle=-0.35):
    """Hartree-Fock, with some weight on lifting the highest pair of electrons to the next orbital."""
    circuit = QuantumCircuit(QUBITS)
    circuit.x(range(4))
    circuit.ry(angle, 4)
    circuit.cx(4, [2, 3, 5])
    return circuit


hamiltonian, circuit = butadiene(), trial_state()
exact = Statevector(circuit).expectation_value(hamiltonian).real
print(f"{len(hamiltonian)} Pauli terms; the trial state has {exact:.3f} eV")

device = ReadoutCalibration.from_rates(np.linspace(0.002, 0.008, QUBITS), np.linspace(0.02, 0.008, QUBITS))
schedule, plan = ls.PauliSchedule(QUBITS, settings=50_000), CalibrationPlan(shots=200_000)
data = ls.run(circuit, schedule, readout=device, calibrate=plan, seed=1)

METHODS = {
    "shadow": {},
    "matched": {},
    "median_of_means": {},
    "local_duals": {},
    "tn_ice": {"folds": 2, "sweeps": 4, "state_bond": 2},  # quick; leave these out for a real run
}
SHOTS = [2000, 10_000, 50_000]
warnings.simplefilter("ignore", ls.LabshadowWarning)  # the notes are printed below instead

figure = Figure(figsize=(9.5, 4.2), layout="constrained")
bars, errors = figure.subplots(1, 2, sharey=True)
for (method, options), style in zip(METHODS.items(), ["o-", "s-", "v:", "D-", "x--"], strict=True):
    estimates = [ls.expectation(data.select(slice(count)), hamiltonian, method, **options) for count in SHOTS]
    bars.loglog(SHOTS, [estimate.stderr for estimate in estimates], style, label=method)
    errors.loglog(SHOTS, [abs(estimate.value - exact) for estimate in estimates], style)
    print(f"{method:>16}: {estimates[-1].value:.3f} ± {estimates[-1].stderr:.3f} eV", *estimates[-1].notes)
bars.set(xlabel="shots", ylabel="eV", title="Error bar, calibration included")
errors.set(xlabel="shots", title="Actual error of this run")
for axes in (bars, errors):
    axes.set_xticks(SHOTS, [f"{count:,}" for count in SHOTS])
    axes.set_xticks([], minor=True)
bars.legend()
figure.savefig("molecule_energy.png", dpi=130)
print("Wrote molecule_energy.png")
