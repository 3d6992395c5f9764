"""The shadow mean, the matched mean and the median of means of weighted Pauli strings."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy.sparse import eye_array

from labshadow._arrays import Array, Floats, as_count
from labshadow._text import listing
from labshadow.algebra.observables import Observables
from labshadow.algebra.paulis import sparse_labels
from labshadow.data.dataset import Dataset
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.batches import batch_labels
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.term_sums import TermPlan, TermSums, term_sums
from labshadow.estimators.uncertainty import FEW_HITS, mean_per_shot
from labshadow.measurements.ensembles.base import Settings

#: Gives the sums of a plan over all the data, wherever they are.
Summer = Callable[[TermPlan], TermSums]


def _scaled(coefficients: Any, factors: Floats) -> Any:
    """Each term's column times its factor, keeping zeros in place so that hits are still counted."""
    scaled = coefficients.copy()
    scaled.data = scaled.data * factors[scaled.indices]
    return scaled


def _largest(coefficients: Any, factors: Floats) -> Floats:
    return np.asarray(abs(_scaled(coefficients, factors)).max(axis=1).toarray().ravel())


def shadow_mean(sums_of: Summer, settings: Settings, observables: Observables) -> Estimate:
    """The mean of tr(O snapshot) over a random design."""
    rates = settings.inverse_hit_rates(observables.terms)
    weights = _scaled(observables.coefficients, rates)
    sums = sums_of(TermPlan(observables.terms, weights, np.zeros(len(rates))))
    mean, variance, dof = mean_per_shot(sums.moments, sums.units, sums.shots, sums.squared_shots)
    hit = sums.hits[:, 0] > 0
    variance = np.maximum(variance, _largest(weights, hit / sums.shots) ** 2 * (variance < 1e-24))
    with np.errstate(all="ignore"):
        effective = sums.moments[:, 1] ** 2 / sums.moments[:, 3]
    alone = np.diff(weights.indptr) == 1
    lone_terms = weights.indices[weights.indptr[:-1][alone]]
    effective[alone] = seen = sums.hits[lone_terms, 0]
    # A term that was hit less often than its rate predicts shows too little spread. That matters for few hits.
    scarce = (seen > 0) & (seen < FEW_HITS)
    variance[np.flatnonzero(alone)[scarce]] *= np.maximum(
        1, sums.units / rates[lone_terms][scarce] / seen[scarce]
    )
    variance = variance + sums.calibration_variance(weights) / sums.shots**2
    return finish_estimate(
        observables, mean, variance, dof, effective, hit, blocking=rates == 0, method="shadow"
    )


def matched_mean(sums_of: Summer, design: str, observables: Observables) -> Estimate:
    """Each term's mean over the shots that measured it. This is unbiased for the settings at hand."""
    terms, coefficients = observables.terms, observables.coefficients
    totals = sums_of(TermPlan(terms, eye_array(len(terms), format="csr"), np.zeros(len(terms))))
    units, shots = totals.hits.T
    hit, inverse = units > 0, (units > 0) / np.maximum(shots, 1)
    means = totals.moments[:, 0] * inverse
    # Residuals are summed within each unit before they are squared, which keeps the terms' covariance.
    residual_weights = _scaled(coefficients, inverse * np.sqrt(units / np.maximum(units - 1, 1)))
    variance = sums_of(TermPlan(terms, residual_weights, means, sensitive=False)).moments[:, 1]
    variance = variance + coefficients.power(2) @ (units == 1)
    # Shots that all agree do not prove an eigenstate: allow for what one flipped shot would do.
    variance = np.maximum(variance, _largest(coefficients, 2 * inverse * (units > 1)) ** 2)
    variance = variance + totals.calibration_variance(_scaled(coefficients, inverse))
    shares = _scaled(coefficients.power(2), inverse)
    with np.errstate(all="ignore"):
        dof = shares.sum(axis=1) ** 2 / (shares.power(2) @ (1 / np.maximum(units - 1, 1)))
    blocking = ~hit if design == "fixed" else np.zeros_like(hit)
    estimate = finish_estimate(
        observables, coefficients @ means, variance, dof, dof + 1, hit, blocking, "matched"
    )
    estimate.value[np.isinf(estimate.stderr)] = np.nan  # a mean over no shots
    return estimate


def finish_estimate(
    observables: Observables,
    mean: Floats,
    variance: Floats,
    dof: Floats,
    effective_hits: Floats,
    hit: Array,
    blocking: Array,
    method: str,
) -> Estimate:
    """Add the constants, and say what the data could not answer."""
    names, notes = np.array(observables.names, object), []
    constant = np.diff(observables.coefficients.indptr) == 0
    unknown = observables.coefficients.power(2) @ ~hit  # each such term lies between -1 and 1
    blind, blocked = ~observables.touching(hit) & ~constant, observables.touching(blocking)
    widened = ~blind & ~blocked & (unknown > variance / 10)
    few = (effective_hits < FEW_HITS) & ~blind & ~blocked
    if blind.any() or blocked.any() or widened.any():
        missing = listing(sparse_labels(observables.terms[~hit]))
        if (blind | blocked).any():
            notes.append(
                f"No setting measured {missing}, so the data cannot answer {listing(names[blind | blocked])}. "
                "Take more settings, or a schedule that covers these terms."
            )
        if widened.any():
            notes.append(
                f"No setting measured {missing}; the error bar of {listing(names[widened])} allows for that."
            )
    if few.any():
        notes.append(
            f"Too few hits (under {FEW_HITS}) for a reliable interval on {listing(names[few])}. Take more settings."
        )
    stderr = np.where(blind, np.inf, np.sqrt(np.where(constant, 0, variance + unknown)))
    value = np.where(blocked, np.nan, mean + observables.constants)
    return Estimate(
        value,
        np.where(blocked, np.nan, stderr),
        np.nan_to_num(dof, nan=1),
        method,
        observables.names,
        tuple(notes),
    )


def plain_mean(sums_of: Summer, head: Dataset, observables: Observables, method: str) -> Estimate:
    """The "shadow" or "matched" mean. In a fixed design both weigh each term by its own hits."""
    if method == "matched" and head.settings.paulis is None and head.settings.cliffords is None:
        raise UnanswerableError('Only Pauli and Clifford settings match a term exactly. Use method="shadow".')
    if method == "matched" or head.design == "fixed":
        return matched_mean(sums_of, head.design, observables)
    return shadow_mean(sums_of, head.settings, observables)


def median_of_means(data: Dataset, observables: Observables, batches: int | None = None) -> Estimate:
    """The median over batches of settings of the shadow mean (Huang, Kueng and Preskill, Algorithm 1).

    The squared error is the mean's, plus the squared distance from it. That is π/2 times the mean's
    variance for normal batches, and it also covers the median's bias where hits are rare.
    """
    data = data.by_unit()
    count = min(10, data.num_settings) if batches is None else as_count(batches, "batches")
    if count > data.num_settings:
        raise InputError(f"batches is {count}, but there are only {data.num_settings} independent settings.")
    mean = plain_mean(partial(term_sums, data), data, observables, "shadow")
    terms, rates = observables.terms, data.settings.inverse_hit_rates(observables.terms)
    plan = TermPlan(terms, eye_array(len(terms), format="csr"), np.zeros(len(terms)), sensitive=False)
    labels = batch_labels(data, count, observables.support)
    sums = [term_sums(data.select(labels == batch), plan) for batch in range(count)]
    if data.design == "random":
        means = [each.moments[:, 0] * rates / each.shots for each in sums]
    else:
        whole = reduce(operator.add, sums)
        overall = whole.moments[:, 0] / np.maximum(whole.hits[:, 1], 1)
        means = [
            np.where(s.hits[:, 1] > 0, s.moments[:, 0] / np.maximum(s.hits[:, 1], 1), overall) for s in sums
        ]
    median = np.median(observables.coefficients @ np.transpose(means), axis=1) + observables.constants
    median[np.isnan(mean.value)] = np.nan
    stderr = np.hypot(mean.stderr, median - mean.value)
    return Estimate(median, stderr, mean.dof, "median_of_means", mean.names, mean.notes)
