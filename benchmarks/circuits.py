"""Circuits and observables that several benchmarks share."""

from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp


def ising(num_qubits, steps):
    """Steps of Rx(0.6) on every qubit, then Rzz(0.5) on the even and the odd bonds."""
    circuit = QuantumCircuit(num_qubits)
    for _ in range(steps):
        circuit.rx(0.6, range(num_qubits))
        for qubit in [*range(0, num_qubits - 1, 2), *range(1, num_qubits - 1, 2)]:
            circuit.rzz(0.5, qubit, qubit + 1)
    return circuit


def mean_zz(num_qubits):
    """The mean over neighbours."""
    terms = [("ZZ", [q, q + 1], 1 / (num_qubits - 1)) for q in range(num_qubits - 1)]
    return SparsePauliOp.from_sparse_list(terms, num_qubits)
