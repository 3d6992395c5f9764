"""Truth computed the slow way: dense matrices, Born's rule and exhaustive enumeration."""

import itertools
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import stim
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import DensityMatrix, partial_trace

import labshadow as ls
from labshadow.calibration import ReadoutCalibration

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
REFERENCE_DATA = ROOT.parent / "shared" / "data"
needs_reference_data = pytest.mark.skipif(
    not REFERENCE_DATA.is_dir(), reason="third-party reference data are absent"
)

PAULI = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
#: Row b is the conjugate of the eigenvector with eigenvalue (-1)**b.
ROTATION = [np.linalg.eigh(PAULI[letter])[1][:, ::-1].conj().T for letter in "XYZ"]
READOUT = ReadoutCalibration.from_rates(p1_given_0=[0.01, 0.08, 0.03], p0_given_1=[0.15, 0.02, 0.1])


def tensor(factors):
    """The product of one matrix per qubit, with qubit 0 as the lowest bit."""
    return reduce(np.kron, list(factors)[::-1])


def pauli_matrix(label, num_qubits):
    letters = {int(factor[1:]): factor[0] for factor in label.split()}
    return tensor(PAULI[letters.get(qubit, "I")] for qubit in range(num_qubits))


def exact_value(rho, label):
    return np.trace(rho @ pauli_matrix(label, len(rho).bit_length() - 1)).real


def random_state(num_qubits, seed, rank=2):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(2**num_qubits, rank)) + 1j * rng.normal(size=(2**num_qubits, rank))
    return factor @ factor.conj().T / np.linalg.norm(factor) ** 2


def reduced(rho, qubits):
    """The state of some qubits, in rising order."""
    others = [q for q in range(len(rho).bit_length() - 1) if q not in qubits]
    return partial_trace(DensityMatrix(rho), others).data if others else rho


def exact_purity(rho, qubits):
    return np.linalg.norm(reduced(rho, qubits)) ** 2


def lopsided_circuit(num_qubits=3):
    """A complex, entangled state with no symmetry between its qubits."""
    circuit = QuantumCircuit(num_qubits)
    for qubit in range(num_qubits):
        circuit.u(0.5 + 0.7 * qubit, 1.1 - 0.9 * qubit, 0.3, qubit)
    for qubit in range(1, num_qubits):
        circuit.cry(0.9 * qubit, 0, qubit)
        circuit.rx(0.4, qubit)
    if num_qubits > 2:
        circuit.crx(0.7, 1, 2)
    return circuit


def lopsided_clifford(num_qubits=3):
    circuit = QuantumCircuit(num_qubits)
    circuit.h(0)
    for qubit in range(1, num_qubits):
        circuit.cx(0, qubit)
    circuit.s(0)
    circuit.x(1)
    circuit.sx(num_qubits - 1)
    return circuit


def dense_assignment(calibration):
    """[observed, true] over all bits, entry by entry."""
    size = 2**calibration.num_qubits
    matrix = np.ones((size, size))
    for observed, true in itertools.product(range(size), repeat=2):
        for group, small in zip(calibration.groups, calibration.matrices, strict=True):
            row, column = (
                sum((code >> bit & 1) << j for j, bit in enumerate(group)) for code in (observed, true)
            )
            matrix[observed, true] *= small[row, column]
    return matrix


def bits_of(outcomes, width):
    return (np.asarray(outcomes)[..., None] >> np.arange(width) & 1).astype(np.uint8)


def all_bases(num_qubits):
    return np.array(list(itertools.product(range(3), repeat=num_qubits)))


def born(rho, unitary, readout=None):
    probabilities = np.einsum("bi,ij,bj->b", unitary, rho, unitary.conj()).real.clip(0)
    return probabilities if readout is None else dense_assignment(readout) @ probabilities


def pauli_table(rho, readout=None):
    """(3**n, 2**n): the outcome distribution of each row of `all_bases`."""
    table = np.array(
        [born(rho, tensor(ROTATION[b] for b in row)) for row in all_bases(len(rho).bit_length() - 1)]
    )
    return table if readout is None else table @ dense_assignment(readout).T


def draw_outcomes(probabilities, shots, rng):
    """(rows, shots) draws from each row's distribution."""
    return (rng.random((len(probabilities), shots, 1)) > probabilities.cumsum(1)[:, None, :-1]).sum(2)


def sample_paulis(table, settings, shots, rng, design="random"):
    """A dataset drawn from a `pauli_table`. A fixed design cycles through all bases."""
    n = table.shape[1].bit_length() - 1
    rows = rng.integers(3**n, size=settings) if design == "random" else np.arange(settings) % 3**n
    return ls.Dataset.from_paulis(
        all_bases(n)[rows], bits_of(draw_outcomes(table[rows], shots, rng), n), design
    )


def coverage(estimates, truth):
    """The fraction of 95% intervals that hold the truth."""
    intervals = np.array([estimate.interval(0.95) for estimate in estimates])
    return np.mean((intervals[:, 0] <= truth) & (truth <= intervals[:, 1]), axis=0)


def assert_consistent(estimate, truth, sigmas=4.5, max_stderr=0.2):
    """Within its own error bar, which must be small enough for that to mean something."""
    assert np.all(np.abs(estimate.value - truth) <= sigmas * np.abs(estimate.stderr) + 1e-9), (
        estimate,
        truth,
    )
    assert np.all(np.abs(estimate.stderr) < max_stderr), estimate


def ghz_circuit(num_qubits, noise=""):
    """A Stim circuit of the GHZ state, followed by some one-qubit noise channels on every qubit."""
    qubits = " ".join(map(str, range(num_qubits)))
    gates = ["H 0", *(f"CX {q} {q + 1}" for q in range(num_qubits - 1))]
    return stim.Circuit("\n".join([*gates, *(f"{channel} {qubits}" for channel in noise.split())]))


def after_pauli_errors(rho, rates):
    """The state after X, Y and Z errors with the chances `rates[qubit]`."""
    n = len(rates)
    for qubit, own in enumerate(rates):
        errors = [pauli_matrix(f"{letter}{qubit}", n) for letter in "XYZ"]
        rho = (1 - sum(own)) * rho + sum(
            p * error @ rho @ error for p, error in zip(own, errors, strict=True)
        )
    return rho


def ising_circuit(num_qubits, steps, field=0.6, coupling=0.5):
    """Steps of Rx on every qubit, then Rzz on the even and the odd bonds."""
    circuit = QuantumCircuit(num_qubits)
    for _ in range(steps):
        circuit.rx(field, range(num_qubits))
        for qubit in [*range(0, num_qubits - 1, 2), *range(1, num_qubits - 1, 2)]:
            circuit.rzz(coupling, qubit, qubit + 1)
    return circuit


def lopsided_sweep(angles, **options):
    """`lopsided_circuit`, then rotations by each angle."""
    circuit, angle = lopsided_circuit(), Parameter("h")
    circuit.ry(angle, 0)
    circuit.crx(2 * angle, 0, 1)
    return ls.Sweep(circuit, {"h": angles}, **options)


def exact_values(circuits, labels):
    """(circuits, labels)."""
    return np.array([[exact_value(DensityMatrix(each).data, label) for label in labels] for each in circuits])


def brickwork(num_qubits, depth=2, seed=0):
    """Layers of CZ gates between random one-qubit gates. Each pair of layers doubles the bond."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(num_qubits)
    for layer in range(depth + 1):
        for qubit in range(num_qubits):
            circuit.u(rng.uniform(0.9, 2.2), *rng.uniform(0, 6, 2), qubit)
        for left in range(layer % 2, num_qubits - 1, 2) if layer < depth else ():
            circuit.cz(left, left + 1)
    return circuit


def cluster_circuit(num_qubits, noise=""):
    """A Stim circuit of the cluster state on a chain, with a two-qubit noise channel after each gate."""
    gates = [f"{name} {q} {q + 1}" for q in range(num_qubits - 1) for name in ("CZ", noise) if name]
    return stim.Circuit("\n".join([f"H {' '.join(map(str, range(num_qubits)))}", *gates]))


#: A sum of Paulis on three qubits in which most terms fit several bases.
_ENERGY_TERMS = {"Z0": 1.2, "Z1": -0.7, "Z2": 0.9, "Z0 Z1": 0.8, "Z1 Z2": -0.5, "X0 X1": 0.6, "Y0 X1 Z2": 0.4}
_ENERGY_TERMS |= {"X1 Y2": -0.3, "X0 Z2": 0.5, "": 2}
ENERGY = " ".join(f"{weight:+} {label}" for label, weight in _ENERGY_TERMS.items()).strip("+ ")


def exact_energy(rho):
    return sum(weight * exact_value(rho, label) for label, weight in _ENERGY_TERMS.items())
