"""Log-likelihoods of states rho = X X†, with their gradients in X (Lukens, Law and Bennink, Eqs. 3, 9, 10).

A gradient holds the derivatives in the real and imaginary parts of X as its own real and imaginary parts.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from labshadow import limits
from labshadow._arrays import Array, Complexes, Floats
from labshadow.algebra.paulis import from_pauli_vector
from labshadow.data.dataset import Dataset
from labshadow.estimators.bayesian.shot_likelihoods import effect_bras, is_noiseless, pauli_effects

_TINY = 1e-30
_CHUNK = 2**21


class Likelihood(ABC):
    """A log-likelihood up to a constant, worth about `information` shots.

    In this module, a state is a unit-norm factor of shape (dimension, rank).
    """

    information: float

    @abstractmethod
    def evaluate(self, states: Array, /) -> tuple[Floats, Callable[[], Array]]:
        """The value for each state along the first axis, and a function for the gradients."""

    def values(self, states: Array) -> Floats:
        """The values alone, for any number of states."""
        return np.concatenate([self.evaluate(states[s : s + 32])[0] for s in range(0, len(states), 32)])


class RankOneBorn(Likelihood):
    """The sum of count × log |<phi|X|², for noiseless effects |phi><phi| given as (outcomes, dimension) bras."""

    def __init__(self, bras: Complexes, counts: Floats, single_precision: bool = False) -> None:
        self._bras = bras.astype(np.complex64 if single_precision else complex)
        self._kets = np.ascontiguousarray(self._bras.conj().T)
        self._counts = counts
        self._doubled = (2 * counts[:, None]).astype(self._bras.real.dtype)
        self.information = float(counts.sum())

    def evaluate(self, factors: Array) -> tuple[Floats, Callable[[], Array]]:
        states, dimension, rank = factors.shape
        columns = factors.swapaxes(0, 1).astype(self._bras.dtype, order="C").reshape(dimension, -1)
        amplitudes = (self._bras @ columns).reshape(-1, states, rank)
        probabilities = (amplitudes.real**2 + amplitudes.imag**2).sum(2) + _TINY

        def gradient() -> Array:
            weighted = amplitudes * (self._doubled / probabilities)[..., None]
            pulled = self._kets @ weighted.reshape(len(weighted), -1)
            return np.asarray(pulled.reshape(dimension, states, rank).swapaxes(0, 1))

        return self._counts @ np.log(probabilities), gradient


def _packed(matrices: Array) -> Floats:
    """Re + Im of Hermitian matrices, flattened: tr(A B) is then a plain real dot product."""
    return np.asarray((matrices.real + matrices.imag).reshape(len(matrices), -1))


class MeanValueLikelihood(Likelihood):
    """A function of the values tr(rho O) of some operators, given as rows of Pauli coefficients."""

    def __init__(self, operators: Floats) -> None:
        dimension = round(operators.shape[1] ** 0.5)
        self._operators = np.empty(operators.shape)
        chunk = max(1, _CHUNK // operators.shape[1])
        for start in range(0, len(operators), chunk):
            rows = slice(start, start + chunk)
            self._operators[rows] = dimension * _packed(from_pauli_vector(operators[rows]))

    @abstractmethod
    def _score(self, means: Floats) -> tuple[Floats, Floats]:
        """The values for (states, operators) means, and their derivatives in those."""

    def evaluate(self, factors: Array) -> tuple[Floats, Callable[[], Array]]:
        values, slopes = self._score(_packed(factors @ factors.conj().swapaxes(1, 2)) @ self._operators.T)

        def gradient() -> Array:
            packed = (slopes @ self._operators).reshape(len(factors), factors.shape[1], -1)
            return np.asarray(((1 + 1j) * packed + (1 - 1j) * packed.swapaxes(1, 2)) @ factors)

        return values, gradient


class Born(MeanValueLikelihood):
    """The sum of count × log tr(rho E), for any effects."""

    def __init__(self, effects: Floats, counts: Floats) -> None:
        super().__init__(effects)
        self._counts = counts
        self.information = float(counts.sum())

    def _score(self, means: Floats) -> tuple[Floats, Floats]:
        probabilities = np.maximum(means, _TINY)
        return np.log(probabilities) @ self._counts, self._counts / probabilities


class ObservablePseudo(MeanValueLikelihood):
    """-weight / 2 × the sum of (tr(rho O) - the shadow's estimate)² over some observables."""

    def __init__(self, operators: Floats, estimates: Floats, weight: float) -> None:
        super().__init__(operators)
        self._estimates = estimates
        self.information = weight

    def _score(self, means: Floats) -> tuple[Floats, Floats]:
        misses = means - self._estimates
        return -self.information / 2 * np.vecdot(misses, misses), -self.information * misses


class FrobeniusPseudo(Likelihood):
    """-weight / 2 × |rho - shadow|², in the Frobenius norm."""

    def __init__(self, shadow: Complexes, weight: float) -> None:
        self._shadow = shadow
        self.information = weight

    def evaluate(self, factors: Array) -> tuple[Floats, Callable[[], Array]]:
        own, pulled = factors @ (factors.conj().swapaxes(1, 2) @ factors), self._shadow @ factors
        values = (factors.conj() * (pulled - own / 2)).real.sum((1, 2))
        return self.information * values, lambda: 2 * self.information * (pulled - own)


def born_likelihood(outcomes: Dataset, counts: Floats, rank: int) -> Likelihood:
    """The fastest form of Born's rule for `distinct_shots` and states of this rank."""
    dimension = 2**outcomes.num_qubits
    dense_bytes = 16.0 * dimension**2 * len(counts)
    if is_noiseless(outcomes) and (4 * rank <= dimension or dense_bytes > 2**28):
        # Rounding must stay far below one unit of log-likelihood, and below a calibration's small variations.
        rough = not outcomes.calibrations and counts.sum() <= 2e4
        return RankOneBorn(effect_bras(outcomes), counts, single_precision=rough)
    fix = "Use the Depolarized prior, a pseudo-likelihood or fewer shots."
    limits.check("The size of the noisy effects in bytes", dense_bytes, "MAX_ARRAY_BYTES", fix)
    return Born(pauli_effects(outcomes), counts)
