"""The weights with the least variance, and the best shares of shots, for estimated covariances of the terms.

Basis b has m_b shots, and its terms have the covariance S_b. Each of its shots weighs its terms by w_b = S_b⁻¹ λ,
where (Σ_b m_b S_b⁻¹) λ = h makes the sum unbiased for the coefficients h (Yen, Ganeshram and Izmaylov, npj Quantum
Inf. 9, 14). Any S_b from other shots gives an unbiased sum, and S_b = 1 gives the matched mean.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from labshadow._arrays import Array, Floats, Ints
from labshadow.estimators.grouped.basis_values import BasisValues, term_totals

#: A basis borrows the covariances of all shots that measured the same pair, as if they were this many of its own.
_BORROWED_SHOTS = 100
#: Added to a term's variance: a constant, and this over its hits, so that few shots leave the matched mean.
_RIDGE, _RIDGE_HITS = 0.005, 10
#: This part of the shots keeps its first shares, in case the covariances mislead.
_KEPT_SHARE = 0.05
_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class Covariances:
    """Each basis's `terms`, out of `size`, and the `inverses` of their covariances."""

    terms: list[Ints]
    inverses: list[Floats]
    size: int

    @classmethod
    def fit(cls, groups: list[BasisValues], size: int, chosen: Array) -> "Covariances":
        """From the `chosen` shots."""
        hits, totals = term_totals(groups, size, chosen)
        means, (sums, pairs), own = totals / np.maximum(hits, 1), np.zeros((2, size, size)), []
        for group in groups:
            centred, block = (
                group.values[chosen[group.shots]] - means[group.terms],
                np.ix_(group.terms, group.terms),
            )
            own.append((centred.T @ centred, len(centred), block))
            sums[block] += own[-1][0]
            pairs[block] += len(centred)
        pooled, ridge, inverses = sums / np.maximum(pairs, 1), _RIDGE + _RIDGE_HITS / (hits + 1), []
        for group, (products, count, block) in zip(groups, own, strict=True):
            spreads, axes = np.linalg.eigh(
                (products + _BORROWED_SHOTS * pooled[block]) / (count + _BORROWED_SHOTS)
            )
            inverses.append(np.linalg.inv((axes * np.abs(spreads)) @ axes.T + np.diag(ridge[group.terms])))
        return cls([group.terms for group in groups], inverses, size)

    @cached_property
    def _entries(self) -> tuple[Ints, Floats, Ints]:
        places = np.concatenate([(terms[:, None] * self.size + terms).ravel() for terms in self.terms])
        values = np.concatenate([each.ravel() for each in self.inverses])
        return places, values, np.array([each.size for each in self.inverses])

    def _multipliers(self, shots: Floats, coefficients: Floats) -> Floats:
        places, values, sizes = self._entries
        matrix = np.bincount(places, values * np.repeat(shots, sizes), self.size**2).reshape(self.size, -1)
        unmeasured = np.flatnonzero(matrix.diagonal() == 0)
        matrix[unmeasured, unmeasured] = 1
        return np.asarray(cho_solve(cho_factor(matrix, overwrite_a=True), coefficients))

    def weights(self, shots: Floats, coefficients: Floats) -> list[Floats]:
        """Each basis's w. A term that none of these `shots` measure must have no coefficient."""
        return self._weights(self._multipliers(shots, coefficients))

    def _weights(self, multipliers: Floats) -> list[Floats]:
        return [
            inverse @ multipliers[terms] for terms, inverse in zip(self.terms, self.inverses, strict=True)
        ]

    def variance(self, shots: Floats, coefficients: Floats) -> float:
        """That of the sum, if these covariances are right."""
        return float(coefficients @ self._multipliers(shots, coefficients))

    def best_shares(self, shots: Floats, coefficients: Floats) -> Floats:
        """Each basis's share of further shots, by repeating m_b ∝ m_b sqrt(w_b S_b w_b) from those given."""
        first = shares = shots / shots.sum()
        for _ in range(_ROUNDS):
            multipliers = self._multipliers(shares, coefficients)
            weights = zip(self.terms, self._weights(multipliers), strict=True)
            best = shares * np.sqrt(np.abs([multipliers[terms] @ each for terms, each in weights]))
            shares = (best / best.sum()).clip(1e-9)
        return np.asarray((1 - _KEPT_SHARE) * shares + _KEPT_SHARE * first)
