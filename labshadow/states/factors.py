"""Properties of many states rho = X X† at once, from their factors X as (states, 2**n, rank)."""

from collections.abc import Sequence

import numpy as np

from labshadow._arrays import Array, Bits, Floats


def squared_norms(arrays: Array) -> Floats:
    """The squared Frobenius norm of each array along the first axis."""
    flat = arrays.reshape(len(arrays), -1)
    return np.asarray(np.vecdot(flat, flat).real, float)


def reduced(factors: Array, qubits: Sequence[int]) -> Array:
    """Factors of the reduced states: the other qubits join the rank."""
    n = factors.shape[1].bit_length() - 1
    kept = [n - qubit for qubit in reversed(qubits)]
    order = [0, *kept, *(axis for axis in range(1, n + 2) if axis not in kept)]
    tensor = factors.reshape(len(factors), *[2] * n, -1).transpose(order)
    return tensor.reshape(len(factors), 2 ** len(qubits), -1)


def purities(factors: Array) -> Floats:
    """tr(rho²) of each state."""
    adjoint = factors.conj().swapaxes(1, 2)
    return squared_norms(factors @ adjoint if factors.shape[1] <= factors.shape[2] else adjoint @ factors)


def pauli_expectations(factors: Array, terms: Bits) -> Floats:
    """(terms, states). Terms that flip the same bits share one diagonal of each density matrix."""
    places, states = 1 << np.arange(terms.shape[1]), np.arange(factors.shape[1])
    flips, signs = ((terms == 1) | (terms == 2)) @ places, (terms >= 2) @ places
    phases = 1j ** (terms == 2).sum(1)
    values = np.empty((len(terms), len(factors)))
    for flip in np.unique(flips):
        own = flips == flip
        diagonal = np.vecdot(factors[:, states ^ flip], factors)
        parities = 1.0 - 2 * (np.bitwise_count(signs[own, None] & states) & 1)
        values[own] = (phases[own, None] * (parities @ diagonal.T)).real
    return values
