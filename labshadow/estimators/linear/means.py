"""The shadow mean, the matched mean and the median of means of weighted Pauli strings."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.sparse import eye_array

from labshadow._arrays import Array, Floats, as_count
from labshadow._text import listing
from labshadow.algebra.observables import Observables
from labshadow.algebra.paulis import sparse_labels
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import row_hashes
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.batches import batch_labels
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.linear.term_sums import TermPlan, term_sums, unit_totals
from labshadow.estimators.propagation.models import Batches, ErrorModel, Fluctuations, fluctuations_of_mean
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.estimators.uncertainty import FEW_HITS, mean_per_shot


@dataclass(eq=False)
class MeanModel(ErrorModel):
    """The error of shadow means. `plan` gives the units' totals."""

    load: Callable[[], Dataset]
    plan: TermPlan

    @cached_property
    def datasets(self) -> Sequence[Dataset]:
        return (self.load(),)

    def totals(self, weights: Any) -> Floats:
        """Each unit's total for some combinations of the observables."""
        return unit_totals(self.datasets[0], replace(self.plan, weights=weights @ self.plan.weights))

    def fluctuations(self, weights: Any, batches: Batches) -> Fluctuations:
        shots = self.datasets[0].by_unit().shots_per_setting
        return Fluctuations([fluctuations_of_mean(self.totals(weights), shots)])


@dataclass(eq=False)
class MatchedModel(MeanModel):
    """The error of matched means. `plan` sums residuals, and `flips` says what one flipped shot does to each term."""

    flips: Any

    def fluctuations(self, weights: Any, batches: Batches) -> Fluctuations:
        return Fluctuations([self.totals(weights)])

    def floor(self, weights: Any) -> Shifts:
        return Shifts.of(weights @ self.flips, row_hashes(self.plan.terms))


def _scaled(coefficients: Any, factors: Floats) -> Any:
    """Each term's column times its factor, keeping zeros in place so that hits are still counted."""
    scaled = coefficients.copy()
    scaled.data = scaled.data * factors[scaled.indices]
    return scaled


def _largest(coefficients: Any, factors: Floats) -> Floats:
    return np.asarray(abs(_scaled(coefficients, factors)).max(axis=1).toarray().ravel())


def shadow_mean(source: Source, observables: Observables) -> Estimate:
    """The mean of tr(O snapshot) over a random design."""
    rates = source.head.settings.inverse_hit_rates(observables.terms)
    weights = _scaled(observables.coefficients, rates)
    plan = TermPlan(observables.terms, weights, np.zeros(len(rates)))
    sums = source.term_sums(plan)
    mean, variance, dof = mean_per_shot(sums.moments, sums.units, sums.shots, sums.squared_shots)
    calibration = sums.shifts.combined(weights / sums.shots) if len(sums.shifts.causes) else sums.shifts
    model = MeanModel(source.remembered(), plan, calibration=calibration, explained=variance)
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
    return finish_estimate(observables, mean, variance, dof, effective, hit, rates == 0, "shadow", model)


def matched_mean(source: Source, observables: Observables) -> Estimate:
    """Each term's mean over the shots that measured it. This is unbiased for the settings at hand."""
    terms, coefficients = observables.terms, observables.coefficients
    totals = source.term_sums(TermPlan(terms, eye_array(len(terms), format="csr"), np.zeros(len(terms))))
    units, shots = totals.hits.T
    hit, inverse = units > 0, (units > 0) / np.maximum(shots, 1)
    means = totals.moments[:, 0] * inverse
    # Residuals are summed within each unit before they are squared, which keeps the terms' covariance.
    residual_weights = _scaled(coefficients, inverse * np.sqrt(units / np.maximum(units - 1, 1)))
    plan = TermPlan(terms, residual_weights, means, sensitive=False)
    seen = source.term_sums(plan).moments[:, 1]
    # Shots that all agree do not prove an eigenstate: allow for what one flipped shot would do.
    flip = 2 * inverse * (units > 1)
    floor = _largest(coefficients, flip) ** 2
    variance = np.maximum(seen + coefficients.power(2) @ (units == 1), floor)
    model = MatchedModel(
        source.remembered(),
        plan,
        _scaled(coefficients, flip),
        calibration=totals.shifts.combined(_scaled(coefficients, inverse)),
        explained=np.maximum(seen, floor),
    )
    shares = _scaled(coefficients.power(2), inverse)
    with np.errstate(all="ignore"):
        dof = shares.sum(axis=1) ** 2 / (shares.power(2) @ (1 / np.maximum(units - 1, 1)))
    blocking = ~hit if source.head.design == "fixed" else np.zeros_like(hit)
    estimate = finish_estimate(
        observables, coefficients @ means, variance, dof, dof + 1, hit, blocking, "matched", model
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
    model: ErrorModel,
) -> Estimate:
    """Add the constants and the calibration's variance, and say what the data could not answer."""
    variance = variance + model.calibration.variance()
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
        sources=model,
    )


def plain_mean(source: Source, observables: Observables, method: str) -> Estimate:
    """The "shadow" or "matched" mean. In a fixed design both average each term over the shots that measured it."""
    head = source.head
    if method == "matched" and head.settings.paulis is None and head.settings.cliffords is None:
        raise UnanswerableError('Only Pauli and Clifford settings match a term exactly. Use method="shadow".')
    if method == "matched" or head.design == "fixed":
        return matched_mean(source, observables)
    return shadow_mean(source, observables)


def median_of_means(data: Dataset, observables: Observables, batches: int | None = None) -> Estimate:
    """The median over batches of settings of the shadow mean (Huang, Kueng and Preskill, Algorithm 1).

    The squared error is the mean's, plus the squared distance from it. That is π/2 times the mean's
    variance for normal batches, and it also covers the median's bias where hits are rare.
    """
    source, data = Source(data), data.by_unit()
    count = min(10, data.num_settings) if batches is None else as_count(batches, "batches")
    if count > data.num_settings:
        raise InputError(f"batches is {count}, but there are only {data.num_settings} independent settings.")
    mean = plain_mean(source, observables, "shadow")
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
    model = mean.error_sources.origins[0].model
    model = model and replace(model, offsets=median - mean.value)
    return Estimate(median, stderr, mean.dof, "median_of_means", mean.names, mean.notes, sources=model)
