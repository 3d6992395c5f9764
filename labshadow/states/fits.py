"""Quick likelihood fits of whole states, many datasets at a time. They serve as yardsticks and features."""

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
    """Fits to `effects` (datasets, outcomes, 4**n), seen `counts` (datasets, outcomes) times each.

    The arithmetic has the precision of `effects`. The basis takes 16**n numbers, so n is at most 5.
    """

    def __init__(self, effects: Array, counts: Array) -> None:
        self.dimension = round(effects.shape[2] ** 0.5)
        self._effects, self._counts = effects, counts.astype(effects.dtype)
        self._basis = _pauli_basis(self.dimension).astype(effects.dtype, copy=False)
        self._complex = np.result_type(effects.dtype, np.complex64)
        self._identity = np.eye(self.dimension, dtype=effects.dtype)
        self._shots = self._counts.sum(1)[:, None, None]

    def probabilities(self, states: Array) -> Array:
        """(datasets, outcomes): tr(rho E) for one density matrix per dataset."""
        entries = np.ascontiguousarray(states, self._complex).reshape(len(states), -1).view(self._basis.dtype)
        return np.asarray(np.maximum(self._effects @ (entries @ self._basis.T)[..., None], 1e-12)[..., 0])

    def log_likelihoods(self, states: Array) -> Floats:
        """The sum of count × log tr(rho E)."""
        return np.asarray(np.vecdot(np.log(self.probabilities(states)), self._counts), float)

    def _pull(self, states: Array) -> Array:
        """R, the sum of count × E / tr(rho E)."""
        vectors = ((self._counts / self.probabilities(states))[:, None] @ self._effects)[:, 0]
        return np.asarray((vectors @ self._basis).view(self._complex).reshape(states.shape))

    def hedged(self, hedge: float, iterations: int) -> Array:
        """Climb log-likelihood + hedge × log det rho, which mimics the posterior mean of a prior of that rank.

        At the maximum R rho = t rho - hedge, with t = shots + hedge × dimension. Multiplying by R again
        gives an iteration that keeps rho positive and needs no inverse.
        """
        total = self._shots + hedge * self.dimension
        states = np.tile(self._identity / self.dimension, (len(total), 1, 1)).astype(self._complex)
        for _ in range(iterations):
            pull = self._pull(states)
            states = pull @ states @ pull + hedge * (pull + total * self._identity)
            states /= np.einsum("sii->s", states).real[:, None, None]
        return states

    def purified(self, factors: Array, iterations: int) -> Array:
        """Climb the likelihood from unit-norm factors of states, while pushing them towards rank one."""
        # A little noise keeps the zeros of the likelihood from trapping the climb.
        blur = np.minimum(self.dimension / self._shots, 1) / 2
        for _ in range(iterations):
            states = factors @ factors.conj().swapaxes(1, 2)
            pull = self._pull((1 - blur) * states + blur / self.dimension * self._identity)
            factors = (pull + self._shots * (states + self._identity / 4)) @ factors
            factors /= np.linalg.norm(factors, axis=(1, 2), keepdims=True)
        return factors
