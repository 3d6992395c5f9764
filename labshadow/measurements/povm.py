"""Informationally complete generalised measurements, and how hardware makes them.

A qubit POVM runs as a random choice among branches. Each is either an axis (two outcomes, one bit) or at most four
rank-one effects, which one ancilla dilates (two bits). Every qubit POVM is such a mixture, by Carathéodory's theorem.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from labshadow._arrays import Array, Complexes, Floats, Ints, as_array, as_choice
from labshadow.algebra import frames
from labshadow.algebra.paulis import as_hermitian, from_pauli_vector, to_pauli_vector
from labshadow.errors import InputError

POLYTOPES = (
    "tetrahedron",
    "octahedron",
    "cube",
    "cuboctahedron",
    "icosahedron",
    "dodecahedron",
    "icosidodecahedron",
)
_GOLDEN = (1 + 5**0.5) / 2
_TOLERANCE = 1e-7
_NEGLIGIBLE = 1e-9


class POVM:
    """Positive effects that sum to the identity and span all operators, in any dimension.

    >>> a, b = POVM.octahedron().symmetric_coefficients()
    >>> round(a), round(b)
    (9, -1)
    """

    def __init__(self, effects: Any) -> None:
        array = as_array(effects, "effects", complex)
        if array.ndim != 3 or not len(array):
            raise InputError(f"effects must have shape (outcomes, d, d), not {array.shape}.")
        self.effects: Complexes = np.array([as_hermitian(e, f"Effect {k}") for k, e in enumerate(array)])
        self.effects.flags.writeable = False
        lowest = np.linalg.eigvalsh(self.effects)[:, 0]
        if lowest.min() < -_TOLERANCE:
            raise InputError(
                f"Effect {lowest.argmin()} is not positive: it has the eigenvalue {lowest.min():.3g}."
            )
        miss = np.abs(self.effects.sum(0) - np.eye(self.dimension)).max()
        if miss > _TOLERANCE:
            raise InputError(
                f"The POVM is not complete: its effects must sum to the identity, and miss it by {miss:.3g}."
            )
        span = frames.span_dimension(self.effects)
        if span < self.dimension**2:
            raise InputError(
                f"The POVM is not informationally complete: its effects span {span} of the "
                f"{self.dimension**2} operator dimensions. Add effects in the missing directions."
            )

    @property
    def dimension(self) -> int:
        """The dimension of the measured system."""
        return int(self.effects.shape[1])

    @property
    def num_outcomes(self) -> int:
        """The number of effects."""
        return len(self.effects)

    def __repr__(self) -> str:
        return f"<POVM: {self.num_outcomes} outcomes, dimension {self.dimension}>"

    def duals(self, kind: str = "least_squares") -> Complexes:
        """The snapshot of each outcome: "least_squares" or "canonical" (see `frames.dual_operators`)."""
        return frames.dual_operators(self.effects, kind)

    def symmetric_coefficients(self) -> tuple[float, float]:
        """(a, b) of the closed form a E_k + b that the duals of a symmetric POVM take."""
        return frames.symmetric_coefficients(self.effects)

    def depolarized(self, probability: float) -> "POVM":
        """This POVM when, with some probability, the outcome is uniformly random instead."""
        if not 0 <= probability < 1:
            raise InputError(f"probability must be at least 0 and below 1, not {probability}.")
        noise = probability * np.eye(self.dimension) / self.num_outcomes
        return POVM((1 - probability) * self.effects + noise)

    def with_readout_error(self, p1_given_0: float, p0_given_1: float) -> "POVM":
        """This qubit POVM as labshadow runs it, when each bit that is read has these error rates."""
        if not (0 <= p1_given_0 <= 1 and 0 <= p0_given_1 <= 1):
            raise InputError("p1_given_0 and p0_given_1 must be probabilities between 0 and 1.")
        branches = realize(self.effects)
        assignment = np.array([[1 - p1_given_0, p0_given_1], [p1_given_0, 1 - p0_given_1]])
        if branches.bras.shape[1] == 4:
            assignment = np.kron(assignment, assignment)
        bras = branches.bras
        noisy = np.einsum("c,ob,cbi,cbj->coij", branches.probabilities, assignment, bras.conj(), bras)
        effects = np.zeros_like(self.effects)
        np.add.at(effects, branches.labels, noisy)
        return POVM(effects)

    @classmethod
    def from_bloch_vectors(cls, vectors: Any, weights: Any = None) -> "POVM":
        """The qubit POVM with effects w_k (1 + v_k . sigma). The weights sum to 1 and default to equal."""
        points = as_array(vectors, "vectors", float)
        if points.ndim != 2 or points.shape[1] != 3 or not len(points):
            raise InputError(f"vectors must have shape (outcomes, 3), not {points.shape}.")
        shares = np.full(len(points), 1 / len(points)) if weights is None else as_array(weights, "weights")
        if shares.shape != (len(points),):
            raise InputError(f"weights must have one entry for each of the {len(points)} vectors.")
        return cls(from_pauli_vector(2 * shares[:, None] * np.insert(points, 0, 1, axis=1)))

    @classmethod
    def named(cls, name: str) -> "POVM":
        """The POVM whose effects point at the vertices of one of `POLYTOPES`."""
        povm: POVM = getattr(cls, as_choice(name, "The POVM name", POLYTOPES))()
        return povm

    @classmethod
    def tetrahedron(cls) -> "POVM":
        """Four outcomes: the qubit SIC."""
        return cls.from_bloch_vectors(np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5)

    @classmethod
    def octahedron(cls) -> "POVM":
        """Six outcomes, +X, -X, +Y, -Y, +Z, -Z: a uniformly random Pauli measurement."""
        return cls.from_bloch_vectors(_vertices((1, 0, 0)))

    @classmethod
    def cube(cls) -> "POVM":
        """Eight outcomes."""
        return cls.from_bloch_vectors(_vertices((1, 1, 1)))

    @classmethod
    def cuboctahedron(cls) -> "POVM":
        """Twelve outcomes."""
        return cls.from_bloch_vectors(_vertices((1, 1, 0)))

    @classmethod
    def icosahedron(cls) -> "POVM":
        """Twelve outcomes."""
        return cls.from_bloch_vectors(_vertices((0, 1, _GOLDEN)))

    @classmethod
    def dodecahedron(cls) -> "POVM":
        """Twenty outcomes."""
        return cls.from_bloch_vectors(_vertices((1, 1, 1), (0, 1 / _GOLDEN, _GOLDEN)))

    @classmethod
    def icosidodecahedron(cls) -> "POVM":
        """Thirty outcomes."""
        return cls.from_bloch_vectors(_vertices((1, 0, 0), (1, _GOLDEN, _GOLDEN**2)))


def _vertices(*seeds: tuple[float, float, float]) -> Floats:
    """Unit vectors from all sign changes and cyclic shifts of the seeds, in opposite pairs."""
    found: list[Array] = []
    for seed, shift, signs in itertools.product(seeds, range(3), itertools.product((1, -1), repeat=3)):
        vertex = np.roll(seed, shift) * signs / np.linalg.norm(seed)
        if not any(np.allclose(vertex, other) for other in found):
            found += [vertex, -vertex]
    return np.array(found)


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


def rotations_to(polar: Floats, azimuth: Floats) -> Complexes:
    """The unitaries after which a Z readout measures along these axes of the Bloch sphere."""
    cosine, sine, phase = np.cos(polar / 2) + 0j, np.sin(polar / 2), np.exp(-1j * azimuth)
    return np.stack([np.stack([cosine, sine * phase], -1), np.stack([-sine + 0j, cosine * phase], -1)], -2)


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
