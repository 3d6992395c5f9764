"""Nonlinear quantities of a dense density matrix, from its eigenvalues and blocks."""

import numpy as np
from qiskit.quantum_info import SparsePauliOp


def fisher_bound(rho, generator, order):
    """The generator acts on the lowest qubits."""
    matrix = generator.to_matrix()
    matrix = np.kron(np.eye(len(rho) // len(matrix)), matrix)
    values, vectors = np.linalg.eigh(rho)
    series = sum((1 - values[:, None] - values) ** power for power in range(order + 1))
    return (
        2 * ((values[:, None] - values) ** 2 * abs(vectors.conj().T @ matrix @ vectors) ** 2 * series).sum()
    )


def _block(rho, charge):
    inside = [state for state in range(len(rho)) if state.bit_count() == charge]
    return rho[np.ix_(inside, inside)]


def sector_weight(rho, charge):
    return np.trace(_block(rho, charge)).real


def sector_purity(rho, charge):
    with np.errstate(invalid="ignore"):
        return np.linalg.norm(_block(rho, charge)) ** 2 / sector_weight(rho, charge) ** 2


def asymmetry(rho):
    within = sum(np.linalg.norm(_block(rho, charge)) ** 2 for charge in range(len(rho).bit_length()))
    return np.log2(np.linalg.norm(rho) ** 2 / within)


def stabilizer_entropy(rho):
    means = SparsePauliOp.from_operator(rho, atol=0, rtol=0).coeffs.real * len(rho)
    return -np.log2((means**4).sum() / (means**2).sum())


def renyi(rho, order):
    return np.log2((np.linalg.eigvalsh(rho) ** order).sum()) / (1 - order)
