"""One sum of Paulis, with each fold of the shots weighted by covariances that were fitted to the other folds.

Basis b has m_b shots, and its terms have the covariance S_b. Each of its shots weighs its terms by w_b = S_b⁻¹ λ,
where (Σ_b m_b S_b⁻¹) λ = h makes the sum unbiased for the coefficients h (Yen, Ganeshram and Izmaylov, npj Quantum
Inf. 9, 14). Any S_b from other shots gives an unbiased sum, and S_b = 1 gives the matched mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Array, Bits, Floats, Ints
from labshadow._progress import track
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import row_codes
from labshadow.data.effects import shot_duals
from labshadow.data.ordering import random_order
from labshadow.estimators.linear.term_sums import TermPlan, term_sums
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.measurements.tailored import measured_terms
from labshadow.thresholds import BORROWED_SHOTS, KEPT_SHARE, SPLIT_RIDGE, SPLIT_RIDGE_HITS

FOLDS = 4
_SHOTS_AT_ONCE = 2**14
_ROUNDS = 20


@dataclass(frozen=True, eq=False)
class BasisValues:
    """`values[s, j]` is the corrected eigenvalue of the term `terms[j]` in the shot `shots[s]`."""

    basis: Bits
    terms: Ints
    shots: Ints
    values: Array


def _bases(data: Dataset) -> Bits:
    return data.settings.require_bases()


def distinct_bases(data: Dataset, terms: Bits) -> tuple[Bits, Ints]:
    """The bases that differ on the qubits of these terms, and the number of each shot's."""
    codes = row_codes(_bases(data)[:, terms.any(0)].T)
    _, firsts, numbers = np.unique(codes, return_index=True, return_inverse=True)
    return _bases(data)[firsts], np.repeat(numbers, data.shots_per_setting)


def basis_values(data: Dataset, terms: Bits) -> list[BasisValues]:
    """One entry for each basis that measures any of the terms."""
    fix = 'Use method="matched".'
    limits.check("The number of terms to split", len(terms), "MAX_SPLIT_TERMS", fix)
    bases, numbers = distinct_bases(data, terms)
    limits.check("Distinct bases × terms", len(bases) * len(terms), "MAX_ARRAY_BYTES", fix)
    measured, counts = measured_terms(bases, terms), np.bincount(numbers)
    sizes = measured.sum(1)
    limits.check("The bytes of the terms' values", 4 * (counts + 10 * sizes) @ sizes, "MAX_ARRAY_BYTES", fix)
    order, owned = np.argsort(numbers, kind="stable"), [np.flatnonzero(row) for row in measured]
    values, ends = [np.ones(shape, np.float32) for shape in zip(counts, sizes, strict=True)], counts.cumsum()
    for start, factors in _factors(data.by_shot().select(order), terms):
        stop = start + len(factors[0][0])
        for number in range(numbers[order[start]], numbers[order[stop - 1]] + 1):
            first = ends[number] - counts[number]
            low, high = max(first, start), min(ends[number], stop)
            own = values[number][low - first : high - first]
            for table, columns in factors:
                own *= table[low - start : high - start, columns[owned[number]]]
    found = map(BasisValues, bases, owned, np.split(order, ends[:-1]), values)
    return [each for each in found if len(each.terms)]


def _factors(shots: Dataset, terms: Bits) -> Iterator[tuple[int, list[tuple[Floats, Array]]]]:
    """For stretches of shots: the first, and each readout block's (shots, Paulis) values with the terms' columns."""
    support = np.flatnonzero(terms.any(0)).tolist()
    for span in shots.spans(_SHOTS_AT_ONCE):
        part = shots.select(span)
        blocks = shot_duals(part, support, part.settings.require_local().term_values)
        yield span.start, [(b.values.T, terms[:, b.qubits] @ 4 ** np.arange(len(b.qubits))) for b in blocks]


def deal(data: Dataset) -> Ints:
    """Each shot's fold. The shots of a basis are dealt in turn, in a random order since counts come sorted."""
    shots = data.by_shot()
    order = random_order(shots)
    order = order[np.argsort(row_codes(_bases(shots).T)[order], kind="stable")]
    folds = np.empty(len(order), np.int64)
    folds[order] = np.arange(len(order)) % FOLDS
    return folds


def shot_counts(groups: list[BasisValues], chosen: Array) -> Floats:
    """How many of the `chosen` shots each basis has."""
    return np.array([np.count_nonzero(chosen[group.shots]) for group in groups], float)


def term_totals(groups: list[BasisValues], size: int, chosen: Array) -> tuple[Floats, Floats]:
    """How many of the `chosen` shots measured each of the `size` terms, and the sum of its values."""
    hits, totals = np.zeros((2, size))
    for group in groups:
        own = chosen[group.shots]
        hits[group.terms] += np.count_nonzero(own)
        totals[group.terms] += group.values[own].sum(0, dtype=float)
    return hits, totals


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
            centred = group.values[chosen[group.shots]] - means[group.terms]
            block = np.ix_(group.terms, group.terms)
            own.append((centred.T @ centred, len(centred), block))
            sums[block] += own[-1][0]
            pairs[block] += len(centred)
        pooled, inverses = sums / np.maximum(pairs, 1), []
        ridge = SPLIT_RIDGE + SPLIT_RIDGE_HITS / (hits + 1)
        for group, (products, count, block) in zip(groups, own, strict=True):
            blended = (products + BORROWED_SHOTS * pooled[block]) / (count + BORROWED_SHOTS)
            spreads, axes = np.linalg.eigh(blended)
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
        return [each @ multipliers[terms] for terms, each in zip(self.terms, self.inverses, strict=True)]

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
        return np.asarray((1 - KEPT_SHARE) * shares + KEPT_SHARE * first)


class Fold(NamedTuple):
    """Some `shots`, those that their weights are `fitted` to, and their `share` of each term's coefficient."""

    shots: Array
    fitted: Array
    share: Floats


class SplitSum(NamedTuple):
    """One observable. `by_calibration` is (calibrations, terms): the weight that each one's shots give each term."""

    value: float
    residuals: Floats
    by_calibration: Floats
    #: The largest weight of each term, and the most that any outcome of a basis would do under any fold's weights.
    largest_weights: Floats
    largest_residual: float
    hits: Floats
    means: Floats


def split_sum(data: Dataset, groups: list[BasisValues], coefficients: Floats) -> SplitSum:
    """The cross-fitted sum of the terms whose values are in `groups`."""
    size, weights_of = len(coefficients), np.zeros((max(len(data.calibrations), 1), len(coefficients)))
    hits, totals = term_totals(groups, size, np.ones(data.num_shots, bool))
    means, unbiased = totals / np.maximum(hits, 1), np.sqrt(hits / np.maximum(hits - 1, 1))
    by_setting = np.zeros(data.num_settings, int) if data.epochs is None else data.epochs
    epochs = np.repeat(by_setting, data.shots_per_setting)
    value, largest, heaviest, residuals = 0.0, 0.0, np.zeros(size), np.zeros(data.num_shots)
    folds = list(folds_of(data, groups, size)) if groups else []
    parts, centres, relied = [], np.zeros(size), np.zeros(size)
    for fold in track(folds, "Splitting coefficients", len(folds)):
        covariances = Covariances.fit(groups, size, fold.fitted)
        weights = covariances.weights(shot_counts(groups, fold.shots), fold.share * coefficients)
        for group, weight in zip(groups, weights, strict=True):
            if (own := fold.shots[group.shots]).any():
                parts.append((group, own, weight))
                sums = group.values[own].sum(0, dtype=float)
                value += float(sums @ weight)
                centres[group.terms] += np.abs(weight) * sums
                relied[group.terms] += np.abs(weight) * own.sum()
    # A term is centred on the shots that it relies on. Else the noise of other bases would look like a disagreement.
    centres = np.divide(centres, relied, out=means.copy(), where=relied > 0)
    for group, own, weight in parts:
        shots, terms = group.shots[own], group.terms
        possible = (group.values - centres[terms]) @ (weight * unbiased[terms])
        residuals[shots], largest = possible[own], max(largest, float(np.abs(possible).max()))
        weights_of[:, terms] += np.outer(np.bincount(epochs[shots], minlength=len(weights_of)), weight)
        heaviest[terms] = np.maximum(heaviest[terms], np.abs(weight))
    return SplitSum(value, residuals, weights_of, heaviest, largest, hits, means)


def folds_of(data: Dataset, groups: list[BasisValues], size: int) -> Iterator[Fold]:
    """Folds share each term as they share its hits.

    After a pilot, the later settings depend on its outcomes. So a fold of the pilot takes its weights, and its
    share, from the pilot's other folds alone. The later shots make up the rest.
    """
    pilot, rest = data.provenance.pilot, np.ones(size)
    first = 0 if pilot is None or not pilot.settings < data.num_settings else pilot.settings
    later = np.arange(data.num_shots) >= data.offsets[first]
    stages = [data.select(slice(first)), data.select(slice(first, None))] if first else [data]
    labels = np.concatenate([deal(stage) for stage in stages])
    later_hits = term_totals(groups, size, later)[0]
    if pilot is not None and first:
        hits = term_totals(groups, size, ~later)[0]
        shares = pilot.shares if later.sum() >= pilot.further_shots else [1 - later.mean()] * FOLDS
        for number, share in enumerate(shares):
            own = ~later & (labels == number)
            own_hits = term_totals(groups, size, own)[0]
            part = own_hits / np.maximum(hits, 1) * np.where(later_hits > 0, share, 1)
            rest -= part
            yield Fold(own, ~later & ~own, part)
    for number in range(FOLDS):
        own = later & (labels == number)
        yield Fold(own, ~own, rest * term_totals(groups, size, own)[0] / np.maximum(later_hits, 1))


def calibration_error(data: Dataset, terms: Bits, weights: Floats) -> Shifts:
    """For sums that give each term the (sums, calibrations, terms) `weights`, over the shots of each calibration."""
    parts = []
    for epoch in range(len(data.calibrations)):
        if (own := np.asarray(data.epochs == epoch)).any():
            sums = term_sums(data.select(own), TermPlan.of_each(terms, sensitive=True))
            parts.append(sums.shifts.combined(csr_array(weights[:, epoch] / np.maximum(sums.hits[:, 1], 1))))
    return Shifts.total(parts)
