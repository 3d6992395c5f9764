"""One sum of Paulis, with each fold of the shots weighted by covariances that were fitted to the other folds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from labshadow._arrays import Array, Bits, Floats
from labshadow._progress import track
from labshadow.data.dataset import Dataset
from labshadow.estimators.grouped.basis_values import (
    FOLDS,
    BasisValues,
    deal,
    shot_counts,
    term_totals,
)
from labshadow.estimators.grouped.weights import Covariances
from labshadow.estimators.linear.term_sums import TermPlan, term_sums
from labshadow.estimators.propagation.shifts import Shifts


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
    epochs = np.repeat(
        0 if data.epochs is None else data.epochs,
        data.shots_per_setting if data.calibrations else data.num_shots,
    )
    value, largest, heaviest, residuals = 0.0, 0.0, np.zeros(size), np.zeros(data.num_shots)
    folds = list(folds_of(data, groups, size)) if groups else []
    for fold in track(folds, "Splitting coefficients", len(folds)):
        covariances = Covariances.fit(groups, size, fold.fitted)
        weights = covariances.weights(shot_counts(groups, fold.shots), fold.share * coefficients)
        for group, weight in zip(groups, weights, strict=True):
            if not (own := fold.shots[group.shots]).any():
                continue
            values, shots, terms = group.values[own], group.shots[own], group.terms
            value += float(values.sum(0, dtype=float) @ weight)
            possible = (group.values - means[terms]) @ (weight * unbiased[terms])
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
