"""Operators as real vectors in the Pauli basis.

Index 0, 1, 2, 3 is I, X, Y, Z, and on several qubits the index is sum(a_j * 4**j). A state is
r[a] = tr(rho P_a), a dual is d[a] = tr(D P_a) and an effect is e[a] = tr(E P_a) / 2**k, so that the
probability of an outcome is e @ r. Matrices have Qiskit's order: qubit 0 is the lowest bit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, as_array
from labshadow.errors import InputError

LETTERS = "IXYZ"
#: In a term of an observable, the projector (1 ± P) / 2 is the digit of P plus one of these.
PLUS, MINUS = 4, 8
#: Qiskit's letter for each such digit.
QISKIT_LETTERS = "IXYZ +r0 -l1"
PAULIS: Complexes = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _on_each_qubit(operation: Array, vectors: Array, num_qubits: int) -> Array:
    for qubit in range(num_qubits):
        vectors = (
            operation @ vectors.reshape(-1, 4, 4**qubit) if qubit else vectors.reshape(-1, 4) @ operation.T
        )
    return vectors


def to_pauli_vector(matrices: Array) -> Floats:
    """tr(M P_a) for Hermitian matrices of shape (..., 2**k, 2**k).

    >>> to_pauli_vector(np.array([[1, 0], [0, 0]]))
    array([1., 0., 0., 1.])
    """
    k = matrices.shape[-1].bit_length() - 1
    paired = [0] + [1 + axis + half for axis in range(k) for half in (0, k)]
    entries = matrices.reshape(-1, *[2] * (2 * k)).transpose(paired)
    vectors = _on_each_qubit(PAULIS.conj().reshape(4, 4), entries, k)
    return np.ascontiguousarray(vectors.real.reshape(*matrices.shape[:-2], 4**k))


def from_pauli_vector(vectors: Array) -> Complexes:
    """The matrices with these values of tr(M P_a): the inverse of `to_pauli_vector`.

    >>> from_pauli_vector(np.array([1, 0, 0, 1])).real
    array([[1., 0.],
           [0., 0.]])
    """
    k = (vectors.shape[-1].bit_length() - 1) // 2
    entries = _on_each_qubit(PAULIS.reshape(4, 4).T / 2, vectors, k).reshape(-1, *[2] * (2 * k))
    split = [0, *range(1, 2 * k, 2), *range(2, 2 * k + 1, 2)]
    return entries.transpose(split).reshape(*vectors.shape[:-1], 2**k, 2**k)


def pauli_digits(indices: Array, num_qubits: int) -> Bits:
    """The Pauli on each qubit for indices into a Pauli vector."""
    return np.asarray((indices[:, None] >> 2 * np.arange(num_qubits)) & 3, np.uint8)


def paulis_on(qubits: Sequence[int], num_qubits: int) -> Bits:
    """The digits of all Paulis on some qubits of a register, in the order of their Pauli vector."""
    limits.check("The number of qubits kept", len(qubits), "MAX_MATRIX_QUBITS", "Ask for fewer.")
    terms = np.zeros((4 ** len(qubits), num_qubits), np.uint8)
    terms[:, list(qubits)] = pauli_digits(np.arange(len(terms)), len(qubits))
    return terms


def digits_of(x: Array, z: Array) -> Bits:
    """The Pauli digits for X and Z bits."""
    return np.asarray(2 * z + (x ^ z), np.uint8)


def multiplied(first: Bits, second: Bits) -> tuple[Bits, Complexes]:
    """The products of rows of Pauli digits, and their phases.

    >>> multiplied(np.array([[1, 0]]), np.array([[2, 3]]))  # XY = iZ
    (array([[3, 3]]), array([0.+1.j]))
    """
    turns = np.array([0, 0, 0, 0, 0, 0, 1, 3, 0, 3, 0, 1, 0, 1, 3, 0], np.uint8)[4 * first + second]
    return first ^ second, np.array([1, 1j, -1, -1j])[turns.sum(-1, dtype=np.uint8) % 4]


def sparse_labels(terms: Bits) -> list[str]:
    """Labels such as "X0 Z3" for rows of Pauli digits."""
    rows, qubits = np.nonzero(terms)
    letters = [*LETTERS, *(f"{letter}_" for letter in QISKIT_LETTERS[4 : terms.max(initial=0) + 1])]
    names = np.array([[f"{letter}{qubit}" for letter in letters] for qubit in range(terms.shape[1])], object)
    factors = names[qubits, terms[rows, qubits]].tolist()
    edges = np.searchsorted(rows, np.arange(len(terms) + 1)).tolist()
    return [" ".join(factors[edges[row] : edges[row + 1]]) or "I" for row in range(len(terms))]


def as_hermitian(matrix: Any, name: str) -> Complexes:
    """A square, finite, Hermitian matrix from an array or a Qiskit operator."""
    if hasattr(matrix, "to_matrix"):
        matrix = matrix.to_matrix()
    array = as_array(matrix, name, complex)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise InputError(f"{name} must be a square matrix, not an array of shape {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity.")
    if np.abs(array - array.conj().T).max() > 1e-8 * np.abs(array).max():
        raise InputError(f"{name} is not Hermitian. Pass its Hermitian part, (M + M.conj().T) / 2.")
    return array
