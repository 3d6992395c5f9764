"""Maximum-likelihood fits of small states, many datasets at a time."""

from functools import cache

import numpy as np

from labshadow._arrays import Array, Floats
from labshadow.algebra.paulis import from_pauli_vector


@cache
def _pauli_basis(dimension: int) -> Floats:
    """Row a holds the real and imaginary entries of the Pauli matrix P_a."""
    matrices = np.ascontiguousarray(dimension * from_pauli_vector(np.eye(dimension**2)))
    return matrices.reshape(dimension**2, -1).view(float)


class StateFitter:
    """The R rho R iteration, for `effects` (datasets, outcomes, 4**n) seen `counts` (datasets, outcomes) times.

    The arithmetic has the precision of `effects`. The basis takes 16**n numbers, so n is at most 5.
    """

    def __init__(self, effects: Array, counts: Array) -> None:
        self.dimension, counts = round(effects.shape[2] ** 0.5), counts.astype(effects.dtype)
        self._effects, self._counts = effects, counts
        self._basis = _pauli_basis(self.dimension).astype(counts.dtype, copy=False)
        self._complex = np.result_type(counts.dtype, np.complex64)
        self._identity = np.eye(self.dimension, dtype=counts.dtype)
        self._shots = counts.sum(1)[:, None, None]

    def _traces(self, vectors: Array) -> Array:
        """(datasets, outcomes): tr(rho E) for one Pauli vector of a state per dataset."""
        return np.asarray((self._effects @ vectors[..., None])[..., 0])

    def _weighted_effects(self, weights: Array) -> Array:
        """(datasets, 4**n): the sum of weight × E over the outcomes."""
        return np.asarray((weights[:, None] @ self._effects)[:, 0])

    def pauli_vectors(self, states: Array) -> Array:
        """(datasets, 4**n): tr(rho P) for one density matrix per dataset."""
        entries = np.ascontiguousarray(states, self._complex).reshape(len(states), -1).view(self._basis.dtype)
        return np.asarray(entries @ self._basis.T)

    def probabilities(self, states: Array) -> Array:
        """(datasets, outcomes): tr(rho E) for one density matrix per dataset."""
        return np.asarray(np.maximum(self._traces(self.pauli_vectors(states)), 1e-12))

    def log_likelihoods(self, states: Array) -> Floats:
        """The sum of count × log tr(rho E)."""
        return np.asarray(np.vecdot(np.log(self.probabilities(states)), self._counts), float)

    def _r_operator(self, states: Array) -> Array:
        """R, the sum of count × E / tr(rho E)."""
        vectors = self._weighted_effects(self._counts / self.probabilities(states))
        return np.asarray((vectors @ self._basis).view(self._complex).reshape(states.shape))

    def hedged(self, hedge: float, iterations: int) -> Array:
        """Hedged maximum likelihood: raise log-likelihood + hedge × log det rho, which keeps rho full rank.

        At the maximum R rho = t rho - hedge, with t = shots + hedge × dimension. Multiplying by R again
        gives an iteration that keeps rho positive and needs no inverse.
        """
        total = self._shots + hedge * self.dimension
        states = np.tile(self._identity / self.dimension, (len(total), 1, 1)).astype(self._complex)
        for _ in range(iterations):
            r = self._r_operator(states)
            states = r @ states @ r + hedge * (r + total * self._identity)
            states /= np.einsum("sii->s", states).real[:, None, None]
        return states

    def purified(self, factors: Array, iterations: int) -> Array:
        """Climb the likelihood from unit-norm factors of states, while pushing them towards rank one."""
        # A little noise keeps the zeros of the likelihood from trapping the climb.
        blur = np.minimum(self.dimension / self._shots, 1) / 2
        for _ in range(iterations):
            states = factors @ factors.conj().swapaxes(1, 2)
            r = self._r_operator((1 - blur) * states + blur / self.dimension * self._identity)
            factors = (r + self._shots * (states + self._identity / 4)) @ factors
            factors /= np.linalg.norm(factors, axis=(1, 2), keepdims=True)
        return factors


class _ProductFitter(StateFitter):
    """One dataset whose effects are `slow` ⊗ `fast`. That table is never formed."""

    def __init__(self, counts: Array, slow: Floats, fast: Floats) -> None:
        super().__init__(np.empty((1, 0, slow.shape[1] * fast.shape[1])), counts.reshape(1, -1))
        self._slow, self._fast = slow, fast

    def _traces(self, vectors: Array) -> Array:
        return np.reshape(self._slow @ vectors.reshape(self._slow.shape[1], -1) @ self._fast.T, (1, -1))

    def _weighted_effects(self, weights: Array) -> Array:
        return np.reshape(self._slow.T @ weights.reshape(len(self._slow), -1) @ self._fast, (1, -1))


def likeliest_state(counts: Array, slow: Floats, fast: Floats, iterations: int) -> Floats:
    """The Pauli vector of the most likely state, if the effect `slow[i]` ⊗ `fast[j]` was seen `counts[i, j]` times.

    >>> z_effects = np.array([[0.5, 0, 0, 0.5], [0.5, 0, 0, -0.5]])
    >>> likeliest_state(np.array([[10], [0]]), z_effects, np.ones((1, 1)), 5).round(3).tolist()
    [1.0, 0.0, 0.0, 1.0]
    """
    fitter = _ProductFitter(counts, slow, fast)
    return np.asarray(fitter.pauli_vectors(fitter.hedged(0, iterations))[0])
