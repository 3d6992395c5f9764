"""Log-likelihoods with their gradients: of states rho = X X† (Lukens, Law and Bennink, Eqs. 3, 9, 10), or of rates.

A gradient holds the derivatives in the real and imaginary parts of X as its own real and imaginary parts.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Array, Bits, Complexes, Floats
from labshadow._jit import kernel
from labshadow.algebra.paulis import from_pauli_vector, pauli_digits
from labshadow.data.dataset import Dataset
from labshadow.data.effects import readout_blocks, shot_effects
from labshadow.estimators.bayesian import shot_likelihoods
from labshadow.estimators.snapshots.pauli_vectors import hit_digits
from labshadow.states.base import State
from labshadow.states.pauli_noise import REVERSED, dampings_of
from labshadow.states.stabilizer_trellis import Branches, Trellis

_TINY = 1e-30
_CHUNK = 2**21
#: Past this width, Pauli data meet a stabilizer target through the stabilizers that they measured.
_MOST_TRELLIS_WIDTH = 7
#: Markov chains evaluate a likelihood about this often.
_EVALUATIONS = 20_000
_TINY_RATIO = 1e-200
_TILE = 256


class Likelihood(ABC):
    """A log-likelihood up to a constant, worth about `information` shots.

    A state is a unit-norm factor of shape (dimension, rank), except in a `NoiseLikelihood`.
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
    if shot_likelihoods.is_noiseless(outcomes) and (4 * rank <= dimension or dense_bytes > 2**28):
        # Rounding must stay far below one unit of log-likelihood, and below a calibration's small variations.
        rough = not outcomes.calibrations and counts.sum() <= 2e4
        return RankOneBorn(shot_likelihoods.effect_bras(outcomes), counts, single_precision=rough)
    fix = "Use the Depolarized prior, a pseudo-likelihood or fewer shots."
    limits.check("The size of the noisy effects in bytes", dense_bytes, "MAX_ARRAY_BYTES", fix)
    return Born(shot_likelihoods.pauli_effects(outcomes), counts)


class NoiseLikelihood(Likelihood):
    """Born's rule for a target with Pauli errors on each qubit, as a function of their (qubits, 3) rates.

    A shot with the effect E has the likelihood sum_P tr(E P) <target|P|target> prod_q damping[q, P_q] / 2**n. Values
    are relative to the maximally mixed state. `counts` weighs the shots, and `factors[row]` marks the (qubit, Pauli)
    pairs whose dampings a row multiplies.
    """

    def __init__(self, terms: Bits, counts: Floats, operations: float) -> None:
        fix = "Use fewer shots, or a stabilizer target with Pauli shots."
        limits.check("The work for this posterior", operations * _EVALUATIONS, "MAX_OPERATIONS", fix)
        rows, qubits = np.nonzero(terms)
        shape = len(terms), 4 * terms.shape[1]
        self._factors = csr_array((np.ones(len(rows)), (rows, 4 * qubits + terms[rows, qubits])), shape)
        self.counts, self.information = counts, float(counts.sum())

    @abstractmethod
    def _evaluate(self, products: Floats, gradient: bool) -> tuple[Floats, Floats]:
        """For (rows, states) products of dampings: the log-likelihoods, and their derivatives by the products."""

    def evaluate(self, rates: Floats) -> tuple[Floats, Callable[[], Array]]:
        dampings = dampings_of(rates)
        products = self._products(dampings)
        values, slopes = self._evaluate(products, gradient=True)
        by_damping = (self._factors.T @ (slopes * products)).T.reshape(dampings.shape) / dampings
        return values, lambda: -2 * by_damping @ REVERSED.T

    def values(self, states: Floats) -> Floats:
        parts = np.array_split(dampings_of(states), -(-len(states) // 32))
        return np.concatenate([self._evaluate(self._products(part), gradient=False)[0] for part in parts])

    def _products(self, dampings: Floats) -> Floats:
        return np.asarray(np.exp(self._factors @ np.log(dampings).reshape(len(dampings), -1).T))


class _TermLikelihood(NoiseLikelihood):
    """A sum over a list of Paulis, with (shots, Paulis) `weights`."""

    def __init__(self, terms: Bits, weights: Array, counts: Floats) -> None:
        super().__init__(terms, counts, 2.0 * weights.size + np.count_nonzero(terms))
        self._weights = weights

    def _evaluate(self, products: Floats, gradient: bool) -> tuple[Floats, Floats]:
        ratios = np.maximum(1 + self._weights @ products, _TINY_RATIO)
        slopes = self._weights.T @ (self.counts[:, None] / ratios) if gradient else products
        return self.counts @ np.log(ratios), slopes


class _TrellisLikelihood(NoiseLikelihood):
    """A sum over a stabilizer group, block by block. A row is one Pauli on one block."""

    def __init__(self, trellis: Trellis, data: Dataset, counts: Floats) -> None:
        blocks = shot_effects(data)
        terms = np.zeros((sum(len(block.values) for block in blocks), data.num_qubits), np.uint8)
        starts = np.cumsum([0, *(len(block.values) for block in blocks)])
        for block, start in zip(blocks, starts, strict=False):
            own = pauli_digits(np.arange(len(block.values)), len(block.qubits))
            terms[start : start + len(own), list(block.qubits)] = own
        super().__init__(terms, counts, len(blocks) * 2.0 ** min(trellis.width, 900) * len(counts))
        self._values = np.concatenate([block.relative for block in blocks])
        self._branches = trellis.branches(starts)

    def _evaluate(self, products: Floats, gradient: bool) -> tuple[Floats, Floats]:
        columns = np.ascontiguousarray(products.T)
        return _along_branches(self._branches, self._values, self.counts, columns, gradient)


@kernel
def _along_branches(
    branches: Branches, values: Floats, counts: Floats, products: Floats, gradient: bool
) -> tuple[Floats, Floats]:
    """Sum over the paths from the first node to the last, and then carry the derivatives back along them."""
    sources, ends, rows, signs = branches
    logs, slopes = np.zeros(len(products)), np.zeros(products.shape)
    forward, backward = np.empty((2, ends[-1] + 1, _TILE))
    for start in range(0, len(counts), _TILE):
        size = min(_TILE, len(counts) - start)
        for state in range(len(products)):
            forward[:] = 0
            forward[0] = 1
            for branch in range(len(rows)):
                factor, own = signs[branch] * products[state, rows[branch]], values[rows[branch], start:]
                before, after = forward[sources[branch]], forward[ends[branch]]
                for shot in range(size):
                    after[shot] += factor * own[shot] * before[shot]
            backward[:] = 0
            for shot in range(size):
                ratio = max(forward[-1, shot], _TINY_RATIO)
                logs[state] += counts[start + shot] * np.log(ratio)
                backward[-1, shot] = counts[start + shot] / ratio
            for branch in range(len(rows) - 1 if gradient else -1, -1, -1):
                factor, own = signs[branch] * products[state, rows[branch]], values[rows[branch], start:]
                before, after = forward[sources[branch]], backward[ends[branch]]
                passed, total = backward[sources[branch]], 0.0
                for shot in range(size):
                    pull = own[shot] * after[shot]
                    total += pull * before[shot]
                    passed[shot] += factor * pull
                slopes[state, rows[branch]] += signs[branch] * total
    return logs, slopes.T


def noise_likelihood(outcomes: Dataset, counts: Floats, target: State) -> NoiseLikelihood:
    """The fastest form for `distinct_shots`."""
    n, settings = outcomes.num_qubits, outcomes.settings
    if settings.local is not None and target.tableau is not None:
        trellis = Trellis(target.tableau, readout_blocks(outcomes))
        if trellis.width <= _MOST_TRELLIS_WIDTH or settings.paulis is None:
            return _TrellisLikelihood(trellis, outcomes, counts)
    if not settings.matches_terms:
        terms, expectations = target.pauli_terms()
        terms, expectations = terms[1:], expectations[1:]  # the first is the identity
        effects = shot_likelihoods.pauli_effects(outcomes)
        weights = effects[:, terms @ 4 ** np.arange(n)] * expectations / effects[:, :1].clip(1e-300)
        return _TermLikelihood(terms, weights, counts)
    hits, weights = shot_likelihoods.weighted_hits(shot_likelihoods.as_clifford_shots(outcomes), target)
    digits = np.ascontiguousarray(hit_digits(hits, n, range(n)))
    _, firsts, columns = np.unique(digits.view(f"V{n}").ravel(), return_index=True, return_inverse=True)
    matrix = csr_array((weights, (hits.settings, columns)), (len(counts), len(firsts)))
    matrix.eliminate_zeros()
    return _TermLikelihood(digits[firsts], matrix, counts)
