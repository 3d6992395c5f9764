"""Every outcome of a small Pauli experiment with its probability, for exact means and variances."""

import numpy as np
from qiskit.quantum_info import SparsePauliOp

import labshadow as ls
from labshadow.calibration import ReadoutCalibration
from support import ROTATION, all_bases, bits_of, dense_assignment, pauli_table, tensor

ENERGY = SparsePauliOp.from_list(
    [("III", -1.5), ("IIZ", 0.7), ("XYI", -0.4), ("ZIZ", 0.9), ("YZX", 0.3), ("IYI", 0.5), ("ZZZ", -0.6)]
)
BIAS = {"X": [0.2, 0.5, 0.3], "Y": [0.3, 0.1, 0.25], "Z": [0.5, 0.4, 0.45]}
_PAIR = np.array(
    [[0.9, 0.1, 0.05, 0.08], [0.02, 0.8, 0.03, 0.04], [0.03, 0.02, 0.85, 0.1], [0.05, 0.08, 0.07, 0.78]]
)
CORRELATED = ReadoutCalibration(((0, 2), (1,)), (_PAIR, np.array([[0.97, 0.1], [0.03, 0.9]])))


def mean_of(observable, rho):
    return np.trace(observable.to_matrix() @ rho).real


def moments(values, weights):
    mean = weights @ values
    return mean, weights @ (values - mean) ** 2


def basis_chances(n, bias):
    table = np.full((n, 3), 1 / 3) if bias is None else np.zeros((n, 3))
    for letter, chances in (bias or {}).items():
        table[:, "XYZ".index(letter)] = chances
    return table[np.arange(n), all_bases(n)].prod(axis=1)


def every_outcome(rho, bias=None, readout=None):
    """A dataset that holds each of the 6**n outcomes once, and their probabilities."""
    n = len(rho).bit_length() - 1
    bases, bits = np.repeat(all_bases(n), 2**n, axis=0), bits_of(np.tile(np.arange(2**n), 3**n), n)
    weights = (basis_chances(n, bias)[:, None] * pauli_table(rho, readout)).ravel()
    possible = np.repeat(basis_chances(n, bias) > 0, 2**n)
    data = ls.Dataset.from_paulis(bases[possible], bits[possible], probabilities=bias)
    return data.with_calibration(readout), weights[possible]


def draw_from(outcomes, weights, shots, seed):
    with ls.caveats.silenced("shared-draw"):  # each repeat is a new draw
        return outcomes.select(np.random.default_rng(seed).choice(len(weights), shots, p=weights))


def draw(rho, shots, seed, bias=None, readout=None):
    return draw_from(*every_outcome(rho, bias, readout), shots, seed)


def dense_effects(n, bias=None, readout=None):
    """The effect matrices, in the order of `every_outcome`."""
    rotations = np.array([tensor(ROTATION[basis] for basis in row) for row in all_bases(n)])
    mixing = np.eye(2**n) if readout is None else dense_assignment(readout)
    effects = np.einsum("s,ot,sti,stj->soij", basis_chances(n, bias), mixing, rotations.conj(), rotations)
    return effects.reshape(-1, 2**n, 2**n)


def least_variance(rho, observable, bias=None, readout=None):
    """Of any unbiased estimator: the least-norm solution of one dense linear system."""
    effects = dense_effects(len(rho).bit_length() - 1, bias, readout)
    roots = np.sqrt(np.einsum("kij,ji->k", effects, rho).real)
    system = effects.reshape(len(effects), -1).T / roots
    solution = np.linalg.lstsq(system, observable.to_matrix().ravel())[0]
    return np.linalg.norm(solution) ** 2 - mean_of(observable, rho) ** 2


def overcomplete_povm():
    """Five rank-one effects without any symmetry."""
    rng = np.random.default_rng(2)
    rows = np.linalg.qr(rng.normal(size=(5, 2)) + 1j * rng.normal(size=(5, 2)))[0]
    return ls.POVM(np.einsum("ki,kj->kij", rows.conj(), rows))
