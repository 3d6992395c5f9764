"""Molecular Hamiltonians of Hadfield, Bravyi, Raymond and Mezzacapo (see docs/figures.md for the files)."""

from pathlib import Path

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from scipy.sparse.linalg import eigsh

FILES = {
    "H2 (4)": "H2_STO3g_4qubits_jw.txt",
    "H2 (8)": "H2_6-31G_8qubits_jw.txt",
    "LiH": "LiH_STO3g_12qubits_jw.txt",
    "H2O": "H2O_STO3g_14qubits_jw.txt",
}


def read_hamiltonian(folder, name):
    """Lines alternate between a label and its coefficient; zero coefficients only head groups."""
    words = (Path(folder) / FILES[name]).read_text().split()
    pairs = [(label, complex(text).real) for label, text in zip(words[::2], words[1::2], strict=True)]
    return SparsePauliOp.from_list([pair for pair in pairs if pair[1]])


def ground_state(hamiltonian):
    """The lowest energy and its vector."""
    matrix = hamiltonian.to_matrix(sparse=True).real
    energies, vectors = eigsh(
        matrix, k=1, which="SA", v0=np.random.default_rng(0).normal(size=matrix.shape[0])
    )
    return energies[0], vectors[:, 0].astype(complex)


def exact_variance(hamiltonian, state, probabilities):
    """One shot's variance under independent random bases with these (qubits, 3) probabilities."""
    x, z, weights = hamiltonian.paulis.x, hamiltonian.paulis.z, hamiltonian.coeffs.real
    digits = np.where(x, 1 + z, 3 * z)
    n = digits.shape[1]
    inverse = np.insert(1 / np.where(probabilities > 0, probabilities, np.inf), 0, 1, axis=1)
    products = {}
    for term, weight in zip(digits, weights, strict=True):
        both = (digits > 0) & (term > 0)
        fits = ~(both & (digits != term)).any(1)
        scales = weight * weights[fits] * np.where(both[fits], inverse[np.arange(n), term], 1).prod(1)
        for product, scale in zip(np.where(both, 0, digits + term)[fits], scales, strict=True):
            label = "".join("IXYZ"[digit] for digit in product[::-1])
            products[label] = products.get(label, 0) + scale
    from qiskit.quantum_info import Statevector

    vector = Statevector(state)
    second = vector.expectation_value(SparsePauliOp.from_list(list(products.items()))).real
    return second - vector.expectation_value(hamiltonian).real ** 2


def exact_design_variance(hamiltonian, state, bases):
    """The variance per shot of the matched mean, with one shot in each of these (settings, qubits) bases."""
    from qiskit.quantum_info import Statevector

    x, z, weights = hamiltonian.paulis.x, hamiltonian.paulis.z, hamiltonian.coeffs.real
    digits, vector = np.where(x, 1 + z, 3 * z), Statevector(state)
    distinct, repeats = np.unique(bases, axis=0, return_counts=True)
    hit = ((digits == 0) | (digits == distinct[:, None] + 1)).all(2)
    total = 0.0
    for own, count in zip(hit, repeats, strict=True):
        part = SparsePauliOp(hamiltonian.paulis[own], (weights / (repeats @ hit))[own])
        moved = part.to_matrix(sparse=True) @ vector.data
        total += count * (np.vdot(moved, moved).real - np.vdot(vector.data, moved).real ** 2)
    return total * len(bases)
