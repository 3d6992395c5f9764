"""Born's rule for a target with Pauli errors on each qubit, as a function of their (qubits, 3) rates.

A shot with the effect E has the likelihood sum_P tr(E P) <target|P|target> prod_q damping[q, P_q] / 2**n. Values are
relative to the maximally mixed state.
"""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Array, Bits, Floats, Ints
from labshadow._jit import kernel
from labshadow.algebra.paulis import pauli_digits
from labshadow.data.dataset import Dataset
from labshadow.data.effects import readout_blocks, shot_effects
from labshadow.estimators.bayesian.likelihoods import Likelihood
from labshadow.estimators.bayesian.shot_likelihoods import as_clifford_shots, pauli_effects, weighted_hits
from labshadow.estimators.snapshots.pauli_vectors import hit_digits
from labshadow.states.base import State
from labshadow.states.pauli_noise import REVERSED, dampings_of
from labshadow.states.stabilizer_trellis import Trellis

#: Past this width, Pauli data meet a stabilizer target through the stabilizers that they measured.
_MOST_TRELLIS_WIDTH = 7
#: Markov chains evaluate a likelihood about this often.
_EVALUATIONS = 20_000
_TINY = 1e-200
_TILE = 256


class NoiseLikelihood(Likelihood):
    """`counts` weighs the shots, and `factors[row]` marks the (qubit, Pauli) pairs whose dampings a row multiplies."""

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
        ratios = np.maximum(1 + self._weights @ products, _TINY)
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
        values, slopes = np.zeros(len(columns)), np.zeros(columns.shape)
        _along_branches(*self._branches, self._values, self.counts, columns, gradient, values, slopes)
        return values, slopes.T


@kernel
def _along_branches(
    sources: Ints,
    ends: Ints,
    rows: Ints,
    signs: Floats,
    values: Floats,
    counts: Floats,
    products: Floats,
    gradient: bool,
    logs: Floats,
    slopes: Floats,
) -> None:
    """Sum over the paths from the first node to the last, and then carry the derivatives back along them."""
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
                ratio = max(forward[-1, shot], _TINY)
                logs[state] += counts[start + shot] * np.log(ratio)
                backward[-1, shot] = counts[start + shot] / ratio
            for branch in range(len(rows) - 1 if gradient else -1, -1, -1):
                factor, own = signs[branch] * products[state, rows[branch]], values[rows[branch], start:]
                before, after, passed = (
                    forward[sources[branch]],
                    backward[ends[branch]],
                    backward[sources[branch]],
                )
                total = 0.0
                for shot in range(size):
                    pull = own[shot] * after[shot]
                    total += pull * before[shot]
                    passed[shot] += factor * pull
                slopes[state, rows[branch]] += signs[branch] * total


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
        effects = pauli_effects(outcomes)
        weights = effects[:, terms @ 4 ** np.arange(n)] * expectations / effects[:, :1].clip(1e-300)
        return _TermLikelihood(terms, weights, counts)
    hits, weights = weighted_hits(as_clifford_shots(outcomes), target)
    digits = np.ascontiguousarray(hit_digits(hits, n, range(n)))
    _, firsts, columns = np.unique(digits.view(f"V{n}").ravel(), return_index=True, return_inverse=True)
    matrix = csr_array((weights, (hits.settings, columns)), (len(counts), len(firsts)))
    matrix.eliminate_zeros()
    return _TermLikelihood(digits[firsts], matrix, counts)
