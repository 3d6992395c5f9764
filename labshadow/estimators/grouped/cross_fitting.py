"""Sums of Paulis, with each fold of the shots weighted by covariances that were fitted to the other folds.

Basis b has m_b shots, and its terms have the covariance S_b. Each of its shots weighs its terms by w_b = S_b⁻¹ λ,
where (Σ_b m_b S_b⁻¹) λ = h makes the sum unbiased for the coefficients h (Yen, Ganeshram and Izmaylov, npj Quantum
Inf. 9, 14). Any S_b from other shots gives an unbiased sum, and S_b = 1 gives the matched mean.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Array, Bits, Floats, Ints
from labshadow._progress import track
from labshadow.algebra.observables import Observables
from labshadow.algebra.stabilizers import unpack_words
from labshadow.data.dataset import Dataset
from labshadow.data.distinct import row_codes
from labshadow.data.effects import damping_by, shot_duals
from labshadow.data.ordering import random_order
from labshadow.estimators.linear.term_sums import TermPlan, term_sums
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.estimators.snapshots.columns import Z_VALUES
from labshadow.estimators.snapshots.hits import Hits, hits_of_terms
from labshadow.measurements.ensembles.base import Settings
from labshadow.measurements.tailored import measured_terms
from labshadow.thresholds import BORROWED_SHOTS, SPLIT_RIDGE, SPLIT_RIDGE_HITS

FOLDS = 4
_SHOTS_AT_ONCE = 2**14
#: Lone terms are packed in this number, since the work on a pack grows with its cube.
_LONE_TERMS = 512
_FIX = 'Use method="matched".'


class Pack(NamedTuple):
    """Some `rows` of a list of observables that are fitted together.

    They are one sum, or else they stand `apart`: each is a single term, and no covariance links them.
    """

    rows: Ints
    terms: Bits
    coefficients: Floats
    apart: bool

    def owners(self, terms: Ints) -> Ints:
        """Which of its observables these of its terms add to."""
        return terms if self.apart else np.zeros(1, np.int64)

    def summed(self, values: Array, weights: Floats) -> Floats:
        """From (..., terms) values and their weights to the (..., owners) sums."""
        return np.asarray(values * weights if self.apart else values @ weights[:, None])


def packs_of(observables: Observables) -> Iterator[tuple[Pack, Ints]]:
    """Each pack, with the places of its terms among those of the observables."""
    matrix = observables.coefficients.sorted_indices()
    sizes = np.diff(matrix.indptr)
    lone = np.flatnonzero(sizes == 1)
    packs = [lone[start : start + _LONE_TERMS] for start in range(0, len(lone), _LONE_TERMS)]
    for rows in (*packs, *np.flatnonzero(sizes > 1)[:, None]):
        own = matrix[rows]
        yield Pack(rows, observables.terms[own.indices], own.data, own.nnz == len(rows)), own.indices


@dataclass(frozen=True, eq=False)
class BasisValues:
    """`values[s, j]` is the corrected eigenvalue of the term `terms[j]` in the shot `shots[s]`."""

    #: The basis's number among the distinct ones.
    basis: int
    terms: Ints
    shots: Ints
    values: Array


def _kinds(data: Dataset, qubits: Any = slice(None)) -> Array:
    """Equal for settings that are equal, at least on these qubits."""
    rows = data.settings.basis_rows(data.num_qubits)
    return row_codes((rows if data.settings.paulis is None else rows[:, qubits]).T)


def distinct_bases(data: Dataset, terms: Bits) -> tuple[Settings, Ints]:
    """The settings that differ on the qubits of these terms, and the number of each shot's."""
    _, firsts, numbers = np.unique(_kinds(data, terms.any(0)), return_index=True, return_inverse=True)
    return data.settings.select(firsts), np.repeat(numbers, data.shots_per_setting)


def measured_in(bases: Settings, terms: Bits) -> tuple[Array, Hits | None]:
    """(bases, terms): whether each measures each; and behind gates, the Z strings that the terms then become."""
    limits.check("Distinct bases × terms", 16 * len(bases) * len(terms), "MAX_ARRAY_BYTES", _FIX)
    if bases.cliffords is None:
        return measured_terms(bases.require_bases(), terms), None
    (hits, found), measured = hits_of_terms(bases.cliffords, terms), np.zeros((len(bases), len(terms)), bool)
    measured[hits.settings, found] = True
    return measured, hits


def basis_values(
    data: Dataset, terms: Bits, distinct: tuple[Settings, Ints] | None = None
) -> list[BasisValues]:
    """One entry for each of the `distinct_bases` that measures any of the terms."""
    limits.check("The number of terms to split", len(terms), "MAX_SPLIT_TERMS", _FIX)
    bases, numbers = distinct or distinct_bases(data, terms)
    (measured, hits), counts = measured_in(bases, terms), np.bincount(numbers)
    sizes = measured.sum(1)
    limits.check("The bytes of the terms' values", 4 * (counts + 10 * sizes) @ sizes, "MAX_ARRAY_BYTES", _FIX)
    order, owned = np.argsort(numbers, kind="stable"), [np.flatnonzero(row) for row in measured]
    values, ends = [np.ones(shape, np.float32) for shape in zip(counts, sizes, strict=True)], counts.cumsum()
    shots, strings, read = data.pick_shots(order), terms, owned
    if hits is not None:
        strings = unpack_words(hits.strings, data.num_qubits)
        read = np.split(np.arange(sizes.sum()), sizes.cumsum()[:-1])
        met = bases.require_cliffords().exposures(hits.settings, hits.paulis)
        dampings = [damping_by(each, bases, met) for each in data.calibrations or [None]]
        factors = hits.signs / np.array(dampings)
        epochs = np.split(0 * order if shots.epochs is None else shots.epochs, ends[:-1])
        values = [factors[:, own][when].astype(np.float32) for own, when in zip(read, epochs, strict=True)]
    for start, tables in _factors(shots, strings):
        stop = start + len(tables[0][0])
        for number in range(numbers[order[start]], numbers[order[stop - 1]] + 1):
            first = ends[number] - counts[number]
            low, high = max(first, start), min(ends[number], stop)
            own = values[number][low - first : high - first]
            for table, columns in tables if own.size else ():
                own *= table[low - start : high - start, columns[read[number]]]
    found = map(BasisValues, range(len(bases)), owned, np.split(order, ends[:-1]), values)
    return [each for each in found if len(each.terms)]


def _factors(shots: Dataset, strings: Bits) -> Iterator[tuple[int, list[tuple[Floats, Array]]]]:
    """For stretches of shots: the first, and each readout block's (shots, Paulis) values with the strings' columns."""
    support, local = np.flatnonzero(strings.any(0)).tolist(), shots.settings.local
    table, base = (local.term_values, 4) if local is not None else (lambda _: Z_VALUES, 2)
    for span in shots.spans(_SHOTS_AT_ONCE) if support else ():
        blocks = shot_duals(shots.select(span), support, table)
        tables = [(b.values.T, strings[:, b.qubits] @ base ** np.arange(len(b.qubits))) for b in blocks]
        yield span.start, tables


def deal(data: Dataset) -> Ints:
    """Each shot's fold. The shots of a basis are dealt in turn, in a random order since counts come sorted."""
    order = random_order(data.by_shot())
    order = order[np.argsort(np.repeat(_kinds(data), data.shots_per_setting)[order], kind="stable")]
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
    def fit(cls, groups: list[BasisValues], pack: Pack, chosen: Array) -> "Covariances":
        """From the `chosen` shots."""
        hits, totals = term_totals(groups, size := len(pack.terms), chosen)
        means, ridge = totals / np.maximum(hits, 1), SPLIT_RIDGE + SPLIT_RIDGE_HITS / (hits + 1)
        if pack.apart:
            squares = [replace(group, values=(group.values - means[group.terms]) ** 2) for group in groups]
            variances = term_totals(squares, size, chosen)[1] / np.maximum(hits, 1) + ridge
            return cls(
                [each.terms for each in groups], [np.diag(1 / variances[each.terms]) for each in groups], size
            )
        (sums, pairs), own = np.zeros((2, size, size)), []
        for group in groups:
            centred = group.values[chosen[group.shots]] - means[group.terms]
            block = np.ix_(group.terms, group.terms)
            own.append((centred.T @ centred, len(centred), block))
            sums[block] += own[-1][0]
            pairs[block] += len(centred)
        pooled, inverses = sums / np.maximum(pairs, 1), []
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

    def multipliers(self, shots: Floats, coefficients: Floats) -> Floats:
        """λ. Its products with the coefficients add up to the variance, if these covariances are right."""
        places, values, sizes = self._entries
        matrix = np.bincount(places, values * np.repeat(shots, sizes), self.size**2).reshape(self.size, -1)
        unmeasured = np.flatnonzero(matrix.diagonal() == 0)
        matrix[unmeasured, unmeasured] = 1
        return np.asarray(cho_solve(cho_factor(matrix, overwrite_a=True), coefficients))

    def weights(self, multipliers: Floats) -> list[Floats]:
        """Each basis's w. A term that none of the shots measure must have no coefficient."""
        return [each @ multipliers[terms] for terms, each in zip(self.terms, self.inverses, strict=True)]

    def totals(self, groups: list[BasisValues], chosen: Array) -> Floats:
        """Σ_b S_b⁻¹ times the sum of its `chosen` shots. Its `multipliers` are the terms' means by least squares."""
        totals = np.zeros(self.size)
        for group, inverse in zip(groups, self.inverses, strict=True):
            totals[group.terms] += inverse @ group.values[chosen[group.shots]].sum(0, dtype=float)
        return totals


class Fold(NamedTuple):
    """Some `shots`, those that their weights are `fitted` to, and their `share` of each term's coefficient."""

    shots: Array
    fitted: Array
    share: Floats


class SplitSum(NamedTuple):
    """The observables of a pack. `by_calibration` is (calibrations, terms): the weight that each one's shots give."""

    values: Floats
    residuals: Floats
    by_calibration: Floats
    #: The largest weight of each term, and the most that any outcome of a basis would do under any fold's weights.
    largest_weights: Floats
    largest_residuals: Floats
    hits: Floats
    means: Floats


def split_sum(data: Dataset, pack: Pack, labels: Ints) -> SplitSum:
    """The cross-fitted sums, for the `fold_labels`."""
    groups, size = basis_values(data, pack.terms), len(pack.terms)
    weights_of = np.zeros((max(len(data.calibrations), 1), size))
    hits, totals = term_totals(groups, size, np.ones(data.num_shots, bool))
    means, unbiased = totals / np.maximum(hits, 1), np.sqrt(hits / np.maximum(hits - 1, 1))
    by_setting = np.zeros(data.num_settings, int) if data.epochs is None else data.epochs
    epochs = np.repeat(by_setting, data.shots_per_setting)
    (values, largest), heaviest = np.zeros((2, len(pack.rows))), np.zeros(size)
    residuals = np.zeros((len(pack.rows), data.num_shots))
    folds = list(folds_of(data, groups, size, labels)) if groups else []
    # Each term is centred on its own cross-fitted mean. About any other, bases would seem to disagree.
    parts, centres = [], np.zeros(size)
    for fold in track(folds, "Splitting coefficients", len(folds)):
        covariances = Covariances.fit(groups, pack, fold.fitted)
        sides = np.transpose([fold.share * pack.coefficients, covariances.totals(groups, fold.shots)])
        multipliers, fitted = covariances.multipliers(shot_counts(groups, fold.shots), sides).T
        centres += fold.share * fitted
        for group, weight in zip(groups, covariances.weights(multipliers), strict=True):
            if (own := fold.shots[group.shots]).any():
                parts.append((group, own, weight))
                values[pack.owners(group.terms)] += pack.summed(group.values[own].sum(0, dtype=float), weight)
    for group, own, weight in parts:
        shots, terms = group.shots[own], group.terms
        possible = pack.summed(group.values - centres[terms], weight * unbiased[terms])
        rows = pack.owners(terms)
        residuals[rows[:, None], shots] = possible[own].T
        largest[rows] = np.maximum(largest[rows], np.abs(possible).max(0))
        weights_of[:, terms] += np.outer(np.bincount(epochs[shots], minlength=len(weights_of)), weight)
        heaviest[terms] = np.maximum(heaviest[terms], np.abs(weight))
    return SplitSum(values, residuals, weights_of, heaviest, largest, hits, means)


def _pilot_settings(data: Dataset) -> int:
    pilot = data.provenance.pilot
    return 0 if pilot is None or not pilot.settings < data.num_settings else pilot.settings


def fold_labels(data: Dataset) -> Ints:
    """`deal`, for any pilot and for the later shots apart."""
    first = _pilot_settings(data)
    stages = [data.select(slice(first)), data.select(slice(first, None))] if first else [data]
    return np.concatenate([deal(stage) for stage in stages])


def folds_of(data: Dataset, groups: list[BasisValues], size: int, labels: Ints) -> Iterator[Fold]:
    """Folds share each term as they share its hits.

    After a pilot, the later settings depend on its outcomes. So a fold of the pilot takes its weights, and its
    share, from the pilot's other folds alone. The later shots make up the rest.
    """
    pilot, rest, first = data.provenance.pilot, np.ones(size), _pilot_settings(data)
    later = np.arange(data.num_shots) >= data.offsets[first]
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


def calibration_error(data: Dataset, terms: Bits, weights: Sequence[Any]) -> Shifts:
    """For sums that give the terms these sparse (sums, terms) `weights`, over the shots of each calibration."""
    parts = []
    for epoch in range(len(data.calibrations)):
        if (own := np.asarray(data.epochs == epoch)).any():
            sums = term_sums(data.select(own), TermPlan.of_each(terms, sensitive=True))
            parts.append(sums.shifts.combined(csr_array(weights[epoch] / np.maximum(sums.hits[:, 1], 1))))
    return Shifts.total(parts)
