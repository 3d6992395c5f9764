"""A qubit POVM as a random choice among measurements that hardware can make.

Each branch is either an axis (two outcomes, one bit) or at most four rank-one effects, which one
ancilla dilates (two bits). Every qubit POVM is such a mixture, by Carathéodory's theorem.
"""

from dataclasses import dataclass

import numpy as np

from labshadow._arrays import Array, Complexes, Floats, Ints
from labshadow.algebra.paulis import to_pauli_vector
from labshadow.errors import InputError

_NEGLIGIBLE = 1e-9


@dataclass(frozen=True, eq=False)
class Branches:
    """Branch c has `probabilities[c]`. Its outcome b has the effect outer(conj(v), v), where v is
    `bras[c, b]`, and counts as the POVM's outcome `labels[c, b]`."""

    probabilities: Floats
    bras: Complexes
    labels: Ints


def bra_effects(bras: Array) -> Floats:
    """Pauli vectors tr(E P) / 2 of the rank-one effects with these bras, shape (..., 2) to (..., 4)."""
    up, down = np.abs(bras[..., 0]) ** 2, np.abs(bras[..., 1]) ** 2
    cross = bras[..., 0] * bras[..., 1].conj()
    return np.stack([(up + down) / 2, cross.real, cross.imag, (up - down) / 2], axis=-1)


def polar_angles(bras: Array) -> tuple[Floats, Floats]:
    """The polar angle and azimuth of the state that each bra detects."""
    _, x, y, z = np.moveaxis(bra_effects(bras), -1, 0)
    radius = np.hypot(x, y)
    return np.arctan2(radius, z), np.where(radius > 1e-12, np.arctan2(y, x), 0)


def realize(effects: Complexes) -> Branches:
    """A random choice of axes where the POVM allows it, else a mixture of dilations."""
    if effects.shape[1] != 2:
        raise InputError(f"Only qubit POVMs can be run, and this one has dimension {effects.shape[1]}.")
    return _as_axes(effects) or _as_dilations(effects)


def _as_axes(effects: Complexes) -> Branches | None:
    vectors = to_pauli_vector(effects)
    if not np.allclose(np.linalg.norm(vectors[:, 1:], axis=1), vectors[:, 0], atol=_NEGLIGIBLE, rtol=0):
        return None
    unpaired, pairs = [k for k in range(len(vectors)) if vectors[k, 0] > _NEGLIGIBLE], []
    while unpaired:
        first = unpaired.pop(0)
        opposite = vectors[first] * [1, -1, -1, -1]
        second = next((k for k in unpaired if np.abs(vectors[k] - opposite).max() < _NEGLIGIBLE), None)
        if second is None:
            return None
        unpaired.remove(second)
        pairs.append((first, second))
    labels = np.array(pairs)
    kets = np.linalg.eigh(effects[labels[:, 0]])[1][:, :, ::-1]
    weights = vectors[labels[:, 0], 0]
    return Branches(weights / weights.sum(), kets.conj().transpose(0, 2, 1), labels)


def _as_dilations(effects: Complexes) -> Branches:
    from scipy.optimize import nnls  # slow to import, and seldom needed

    values, kets = np.linalg.eigh(effects)
    owners, levels = np.nonzero(values > _NEGLIGIBLE)
    pieces, remaining = kets[owners, :, levels].conj(), values[owners, levels]
    directions = 2 * bra_effects(pieces).T
    probabilities, bras, labels = [], [], []
    while remaining.sum() > 1e3 * _NEGLIGIBLE:
        # Active-set least squares returns a vertex: at most four pieces that sum to the identity.
        alive = np.flatnonzero(remaining > _NEGLIGIBLE)
        weights = nnls(directions[:, alive], np.array([2.0, 0, 0, 0]))[0]
        used, weights = alive[weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]
        share = (remaining[used] / weights).min()
        remaining[used] -= share * weights
        branch = np.zeros((4, 2), complex)
        branch[: len(used)] = pieces[used] * np.sqrt(weights)[:, None]
        left, _, right = np.linalg.svd(branch, full_matrices=False)
        probabilities.append(share)
        bras.append(left @ right)  # the nearest exact isometry
        labels.append(np.pad(owners[used], (0, 4 - len(used)), mode="edge"))
    return Branches(np.array(probabilities) / sum(probabilities), np.array(bras), np.array(labels))


def with_ancilla(branches: Branches) -> Branches:
    """The same measurement with two bits per shot, for a register where another qubit needs them."""
    missing = 4 - branches.bras.shape[1]
    return Branches(
        branches.probabilities,
        np.pad(branches.bras, ((0, 0), (0, missing), (0, 0))),
        np.pad(branches.labels, ((0, 0), (0, missing)), mode="wrap"),
    )
