"""`method="split"`: each fold of the shots is weighted by covariances that were fitted to the other folds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Array, Bits, Floats
from labshadow._progress import track
from labshadow.algebra.observables import Observables
from labshadow.data.dataset import Dataset
from labshadow.errors import UnanswerableError
from labshadow.estimators.estimate import Estimate, placed
from labshadow.estimators.grouped.basis_values import (
    FOLDS,
    BasisValues,
    basis_values,
    deal,
    distinct_bases,
    shot_counts,
    term_totals,
)
from labshadow.estimators.grouped.weights import Covariances
from labshadow.estimators.linear.finishing import Spread, finish_estimate
from labshadow.estimators.linear.means import matched_mean
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.linear.term_sums import TermPlan, term_sums
from labshadow.estimators.propagation.models import Batches, ErrorModel, Fluctuations
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.estimators.uncertainty import FEW_HITS
from labshadow.measurements.tailored import measured_terms

#: "auto" splits from this many shots, and while that takes under a minute: for so many bases in all observables.
_LEAST_SHOTS, _MOST_BASES, _MOST_VALUES = 500, 5000, 2e8
#: Fitting an observable at all costs as much as this many bases.
_BASES_PER_OBSERVABLE = 50


@dataclass(eq=False)
class SplitModel(ErrorModel):
    """`residuals[m, s]` is the part of shot s in the error of observable m."""

    data: Dataset
    residuals: Floats

    @property
    def datasets(self) -> Sequence[Dataset]:
        return (self.data,)

    def fluctuations(self, weights: Any, batches: Batches) -> Fluctuations:
        return Fluctuations([weights @ self.residuals])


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
    largest_weight: float
    hits: Floats


def split_mean(data: Dataset, observables: Observables) -> Estimate:
    """Sums of Paulis in a fixed design, with each coefficient split between the bases that measure its term."""
    if data.design != "fixed" or data.settings.paulis is None:
        raise UnanswerableError(
            'Coefficients are split in fixed Pauli designs, such as a GroupedSchedule. Use method="auto".'
        )
    return split_where(
        Source(data),
        observables,
        (np.diff(observables.coefficients.indptr) > 1) | (data.provenance.pilot is not None),
    )


def split_where(source: Source, observables: Observables, chosen: Array) -> Estimate:
    """The split mean of the `chosen` observables. The rest take the matched mean, which for one term is the same."""
    parts = []
    if len(rows := np.flatnonzero(~chosen)):
        parts.append((rows, matched_mean(source, observables.select(rows))))
    if len(rows := np.flatnonzero(chosen)):
        parts.append((rows, _split(source.whole(), observables.select(rows))))
    return placed(parts, observables.names)


def worth_splitting(source: Source, observables: Observables) -> Array:
    """Which observables have a term that bases measure beside different others. No outcome enters this."""
    sizes, head = np.diff(observables.coefficients.indptr), source.head
    chosen = (sizes > 1) & (sizes <= limits.MAX_SPLIT_TERMS)
    if (
        head.provenance.pilot is not None
        and source.fits_in_memory
        and len(sizes) <= _MOST_BASES / _BASES_PER_OBSERVABLE
    ):
        return np.asarray(sizes <= limits.MAX_SPLIT_TERMS)  # only this way weighs a pilot without bias
    possible = head.design == "fixed" and head.settings.paulis is not None and source.fits_in_memory
    if (
        not possible
        or source.num_shots < _LEAST_SHOTS
        or not 0 < chosen.sum() <= _MOST_BASES / _BASES_PER_OBSERVABLE
    ):
        return np.zeros(len(sizes), bool)
    data, work = source.whole(), 0
    for row in np.flatnonzero(chosen):
        terms = observables.select(np.array([row])).terms
        bases, numbers = distinct_bases(data, terms)
        if len(bases) > _MOST_BASES:
            chosen[row] = False
            continue
        measured = measured_terms(bases, terms)
        counts = measured.sum(1)
        overlap = np.unique(measured, axis=0).sum(0).max() > 1
        affordable = (
            work + len(bases) <= _MOST_BASES and (np.bincount(numbers) + 4 * counts) @ counts <= _MOST_VALUES
        )
        chosen[row] = overlap and affordable
        work += len(bases) * chosen[row]
    return np.asarray(chosen)


def _split(data: Dataset, observables: Observables) -> Estimate:
    limits.check(
        "The bytes of observables × shots",
        8 * len(observables) * data.num_shots,
        "MAX_ARRAY_BYTES",
        "Ask for fewer.",
    )
    coefficients, size = observables.coefficients, len(observables.terms)
    sums, hits, spread_out = [], np.zeros(size), []
    for row in range(len(observables)):
        own = slice(*coefficients.indptr[row : row + 2])
        used = coefficients.indices[own]
        sums.append(split_sum(data, basis_values(data, observables.terms[used]), coefficients.data[own]))
        hits[used] = sums[-1].hits
        spread_out.append(np.zeros((len(sums[-1].by_calibration), size)))
        spread_out[-1][:, used] = sums[-1].by_calibration
    residuals = np.array([each.residuals for each in sums])
    seen, shares = (residuals**2).sum(1), coefficients.power(2).multiply(1 / np.maximum(hits, 1)).tocsr()
    # As for the matched mean: a lone hit shows no spread, and shots that all agree do not prove an eigenstate.
    known = seen + coefficients.power(2) @ (hits == 1)
    variance = np.maximum(known, [(2 * each.largest_weight) ** 2 for each in sums])
    with np.errstate(all="ignore"):
        design_dof = shares.sum(axis=1) ** 2 / (shares.power(2) @ (1 / np.maximum(hits - 1, 1)))
        dof = np.fmin(design_dof, 2 * variance**2 / ((residuals**4).sum(1) + (variance - known) ** 2))
    shifts = calibration_error(data, observables.terms, np.array(spread_out))
    model = SplitModel(data, residuals, calibration=shifts, explained=seen)
    spread = Spread(variance, dof, np.zeros(len(sums)), design_dof + 1 < FEW_HITS)
    values = np.array([each.value for each in sums])
    return finish_estimate(observables, values, spread, hits > 0, hits == 0, "split", model)


def split_sum(data: Dataset, groups: list[BasisValues], coefficients: Floats) -> SplitSum:
    """The cross-fitted sum of the terms whose values are in `groups`."""
    size, weights_of = len(coefficients), np.zeros((max(len(data.calibrations), 1), len(coefficients)))
    hits, totals = term_totals(groups, size, np.ones(data.num_shots, bool))
    means, unbiased = totals / np.maximum(hits, 1), np.sqrt(hits / np.maximum(hits - 1, 1))
    epochs = np.repeat(
        0 if data.epochs is None else data.epochs,
        data.shots_per_setting if data.calibrations else data.num_shots,
    )
    value, largest, residuals = 0.0, 0.0, np.zeros(data.num_shots)
    folds = list(_folds(data, groups, size)) if groups else []
    for fold in track(folds, "Splitting coefficients", len(folds)):
        covariances = Covariances.fit(groups, size, fold.fitted)
        weights = covariances.weights(shot_counts(groups, fold.shots), fold.share * coefficients)
        for group, weight in zip(groups, weights, strict=True):
            if not (own := fold.shots[group.shots]).any():
                continue
            values, shots, terms = group.values[own], group.shots[own], group.terms
            value += float(values.sum(0, dtype=float) @ weight)
            residuals[shots] = (values - means[terms]) @ (weight * unbiased[terms])
            weights_of[:, terms] += np.outer(np.bincount(epochs[shots], minlength=len(weights_of)), weight)
            largest = max(largest, float(np.abs(weight * (hits[terms] > 1)).max()))
    return SplitSum(value, residuals, weights_of, largest, hits)


def _folds(data: Dataset, groups: list[BasisValues], size: int) -> Iterator[Fold]:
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
            part = (
                term_totals(groups, size, own)[0] / np.maximum(hits, 1) * np.where(later_hits > 0, share, 1)
            )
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
