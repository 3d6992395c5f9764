"""A batch of states from a prior or a posterior, and their properties."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats, Ints
from labshadow.algebra.observables import Observables
from labshadow.measurements.ensembles.base import Settings
from labshadow.states.base import State, pauli_expectations, purities, reduced, squared_norms
from labshadow.states.chain_sampling import as_shot_bits
from labshadow.states.dense import sample_vectors


@dataclass(frozen=True, eq=False)
class StateDraws:
    """State i is w |target><target| + (1 - w) X X†, with w = `target_weights[i]` and X = `factors[i]`.

    `factors` is (draws, 2**n, rank), each of unit norm; a shorter array repeats. Without it, X X† is the
    maximally mixed state, and a stabilizer target needs nothing of size 2**n.
    """

    num_qubits: int
    target_weights: Floats
    target: State | None = None
    factors: Array | None = None

    @classmethod
    def of_factors(cls, factors: Array) -> "StateDraws":
        """The states X X†."""
        return cls(factors.shape[1].bit_length() - 1, np.zeros(len(factors)), None, factors)

    def __len__(self) -> int:
        return len(self.target_weights)

    def _each(self, per_factor: Array) -> Floats:
        return np.asarray(per_factor[..., np.arange(len(self)) % per_factor.shape[-1]], float)

    def _blend(self, of_target: Array | float, of_rest: Array | float) -> Floats:
        return np.asarray(self.target_weights * of_target + (1 - self.target_weights) * of_rest)

    def fidelities(self, target: State) -> Floats:
        """<target|rho|target> of each state."""
        own = 0.0 if self.target is None else self.target.squared_overlap(target)
        if self.factors is None:
            return self._blend(own, 0.5**self.num_qubits)
        return self._blend(own, self._each(squared_norms(target.statevector.conj() @ self.factors)))

    def purities(self, qubits: Sequence[int]) -> Floats:
        """tr(rho_A²) of each state."""
        own = 0.0 if self.target is None else self.target.purity(qubits)
        if self.factors is None:
            cross: Array | float = 0.5 ** len(qubits)
            rest = cross
        else:
            split = reduced(self.factors, qubits)
            rest, cross = self._each(purities(split)), 0.0
            if self.target is not None:
                reference = reduced(self.target.statevector[None, :, None], qubits)[0]
                cross = self._each(squared_norms(reference.conj().T @ split))
        return self._blend(self._blend(own, cross), self._blend(cross, rest))

    def expectations(self, observables: Observables) -> Floats:
        """(observables, states): tr(O rho)."""
        terms, coefficients = observables.terms, observables.coefficients
        own: Array | float = 0.0
        rest: Array | float = 0.0
        if self.target is not None:
            own = (coefficients @ self.target.expectations(terms))[:, None]
        if self.factors is not None:
            rest = self._each(coefficients @ pauli_expectations(self.factors, terms))
        return np.asarray(observables.constants[:, None] + self._blend(own, rest))

    def mean(self, weights: Floats, qubits: Sequence[int]) -> Complexes:
        """The weighted mean of the states of some qubits, the first as the lowest bit."""
        size = 2 ** len(qubits)
        limits.check("The matrix in bytes", 16 * size**2, "MAX_ARRAY_BYTES", "Ask for fewer qubits.")
        rest = weights * (1 - self.target_weights)
        if self.factors is None:
            matrix = np.eye(size, dtype=complex) * rest.sum() / size
        else:
            shares = np.bincount(np.arange(len(self)) % len(self.factors), rest)
            columns = (reduced(self.factors, qubits) * np.sqrt(shares)[:, None, None]).swapaxes(0, 1)
            matrix = columns.reshape(size, -1) @ columns.reshape(size, -1).conj().T
        if self.target is not None:
            matrix += weights @ self.target_weights * self.target.density_matrix(qubits)
        return np.asarray(matrix, complex)

    def sample(self, settings: Settings, owners: Ints, rng: np.random.Generator) -> Bits:
        """(settings, width): one noiseless shot in each setting, of the state `owners[setting]`.

        Each shot first picks one pure component of its state, so no density matrix is formed.
        """
        bits = np.empty((len(settings), settings.width), np.uint8)
        on_target = rng.random(len(owners)) < self.target_weights[owners]
        if self.target is not None and on_target.any():
            bits[on_target] = self.target.sample(settings.select(on_target), 1, rng)[:, 0]
        if not on_target.all():
            rest = settings.select(~on_target)
            if self.factors is None:
                bits[~on_target] = _sample_maximally_mixed(rest, rng)
            else:
                bits[~on_target] = _sample_factors(self.factors, owners[~on_target], rest, rng)
        return bits


def _sample_maximally_mixed(settings: Settings, rng: np.random.Generator) -> Bits:
    if settings.width == settings.num_qubits:
        return rng.integers(2, size=(len(settings), settings.width), dtype=np.uint8)
    local = settings.require_local("Sampling with ancillas")
    outcomes = np.empty((len(local), local.num_qubits), np.uint8)
    for qubit in range(local.num_qubits):
        edges = local.effects(qubit)[..., 0].cumsum(1)[local.choices(qubit), :-1]
        outcomes[:, qubit] = (rng.random((len(local), 1)) >= edges).sum(1)
    return as_shot_bits(outcomes, len(local), local.width)[:, 0]


def _sample_factors(factors: Array, owners: Ints, settings: Settings, rng: np.random.Generator) -> Bits:
    count, dimension, rank = factors.shape
    vectors = np.ascontiguousarray(factors.swapaxes(1, 2), complex).reshape(-1, dimension)
    edges = np.vecdot(vectors, vectors).real.cumsum()  # each factor's columns add up to 1
    first = owners % count
    picks = np.searchsorted(edges, first + rng.random(len(owners)))
    picks = picks.clip(first * rank, first * rank + rank - 1)
    order, (used, uses) = np.argsort(picks, kind="stable"), np.unique(picks, return_counts=True)
    bits = np.empty((len(settings), settings.width), np.uint8)
    firsts = np.append(0, uses.cumsum())
    bits[order] = sample_vectors(vectors[used], firsts, settings.select(order), 1, rng)[:, 0]
    return bits
