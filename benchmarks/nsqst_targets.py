"""The states on which NSQST is benchmarked. The paper's qubit 1 is qubit 0 here."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp, random_unitary


def phase_shifted_ghz(num_qubits: int = 6) -> QuantumCircuit:
    """(|0...0> + i|1...1>)/sqrt(2)."""
    circuit = QuantumCircuit(num_qubits)
    circuit.h(0)
    circuit.s(0)
    for qubit in range(num_qubits - 1):
        circuit.cx(qubit, qubit + 1)
    return circuit


def heisenberg_quench() -> QuantumCircuit:
    """Modelled on the paper's: a Néel state after four Trotter steps of an open chain, to t = 0.8."""
    circuit = QuantumCircuit(6)
    circuit.x([1, 3, 5])
    for _ in range(4):
        for left in (0, 2, 4, 1, 3):
            for rotate in (circuit.rxx, circuit.ryy, circuit.rzz):
                rotate(2 * 0.2, left, left + 1)
    return circuit


def su3_unit_cell() -> QuantumCircuit:
    """Modelled on the paper's: a baryon-antibaryon pair after two Trotter steps of 1.8, hopping first."""
    # s+ Z Z s- + h.c. = (XZZX + YZZY)/2. Constants only shift the global phase.
    terms = [
        (label, range(first, first + 4), -sign / 4)
        for first, sign in enumerate((1, -1, 1))
        for label in ("XZZX", "YZZY")
    ]
    terms += [("Z", [qubit], -0.6 if qubit < 3 else 0.6) for qubit in range(6)]
    terms += [("ZZ", pair, -1 / (3 * 1.6)) for pair in ([0, 1], [0, 2], [1, 2])]
    circuit = QuantumCircuit(6)
    circuit.x([0, 1, 2])
    for term in 2 * terms:
        circuit.append(PauliEvolutionGate(SparsePauliOp.from_sparse_list([term], 6), 1.8), range(6))
    return circuit.decompose()


def random_shallow(seed: int, num_qubits: int = 6, depth: int = 3) -> QuantumCircuit:
    """A brickwork of Haar-random two-qubit gates."""
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(num_qubits)
    for layer in range(depth):
        for left in range(layer % 2, num_qubits - 1, 2):
            circuit.unitary(random_unitary(4, seed=rng), [left, left + 1])
    return circuit


def cz_brickwork(seed: int, num_qubits: int, depth: int = 2) -> QuantumCircuit:
    """Layers of CZ gates, with Haar-random one-qubit gates before, between and after them."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(num_qubits)
    for layer in range(depth + 1):
        for qubit in range(num_qubits):
            circuit.unitary(random_unitary(2, seed=rng), [qubit])
        for left in range(layer % 2, num_qubits - 1, 2) if layer < depth else ():
            circuit.cz(left, left + 1)
    return circuit


def ising_quench(seed: int, couplings: dict[tuple[int, int], float], steps: int = 1) -> QuantumCircuit:
    """Randomly tilted spins after Rzz gates of about these angles, with a weak transverse field between steps."""
    rng, n = np.random.default_rng(seed), 1 + max(map(max, couplings))
    circuit, angles = (
        QuantumCircuit(n),
        {pair: angle * rng.uniform(0.8, 1.2) for pair, angle in couplings.items()},
    )
    for qubit in range(n):
        circuit.ry(rng.uniform(1.1, 2.0), qubit)
    for step in range(steps):
        if step:
            circuit.rx(0.4, range(n))
        for pair, angle in angles.items():
            circuit.rzz(angle / steps, *pair)
    return circuit


#: Twelve qubits as three rows of four, and as a chain whose couplings fall off slowly, as those of trapped ions do.
LATTICE = {(i, j): 0.9 for i in range(12) for j in range(i + 1, 12) if j - i == 4 or (j - i == 1 and j % 4)}
LONG_RANGE = {(i, j): 0.9 / (j - i) ** 0.7 for i in range(12) for j in range(i + 1, 12)}
