"""The shadow mean, the matched mean and the median of means of weighted Pauli strings."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.special import chdtri

from labshadow._arrays import Array, Floats, Ints, as_count
from labshadow.algebra.observables import Observables
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import row_hashes
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.batches import batch_labels
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.finishing import Spread, finish_estimate
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.linear.term_sums import TermPlan, term_sums, unit_totals
from labshadow.estimators.linear.unseen import (
    expected_hits,
    joint_flips,
    omitted_variance,
    shortfall_variance,
)
from labshadow.estimators.propagation.models import Batches, ErrorModel, Fluctuations, fluctuations_of_mean
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.estimators.stacking import placed
from labshadow.estimators.uncertainty import AMPLE_HITS, EVEN, FEW_HITS, mean_per_shot

#: The chance that the settings of a steady state are taken to disagree by more than their shots explain.
_UNEVEN_LEVEL = 0.01
#: Terms that were not hit may bias a chosen matched mean by this share of the shadow's error.
_MOST_OMITTED = 0.25


@dataclass(eq=False)
class MeanModel(ErrorModel):
    """The error of shadow means. `plan` gives the units' totals."""

    load: Callable[[], Dataset]
    plan: TermPlan

    @cached_property
    def datasets(self) -> Sequence[Dataset]:
        return (replace(self.load(), design="fixed") if self.plan.by_shot else self.load(),)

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
    settings = source.head.settings
    rates = settings.inverse_hit_rates(observables.terms)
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
    expected, shares = expected_hits(source, observables.terms, sums.effective_units), None
    # The hits of a lone term can simply be counted, unless some settings weigh far more than others.
    alone = (
        (np.diff(weights.indptr) == 1) & settings.matches_terms & (sums.effective_units > EVEN * sums.units)
    )
    if settings.matches_terms:
        shares = sums.hits[:, 1] * rates / sums.shots
        lone_terms = weights.indices[weights.indptr[:-1][alone]]
        effective[alone] = seen = sums.hits[lone_terms, 0]
        # A term that was hit less often than its rate predicts shows too little spread. That matters for few hits.
        scarce = (seen > 0) & (seen < FEW_HITS)
        variance[np.flatnonzero(alone)[scarce]] *= np.maximum(1, expected[lone_terms][scarce] / seen[scarce])
    unseen = shortfall_variance(source, observables, hit, variance, expected, shares)
    unseen[alone] = 0  # their shortfall is already in their variance
    few = (effective < FEW_HITS) & observables.touching(expected < AMPLE_HITS)
    return finish_estimate(
        observables, mean, Spread(variance, dof, unseen, few), hit, rates == 0, "shadow", model
    )


def matched_mean(source: Source, observables: Observables) -> Estimate:
    """Each term's mean over the shots that measured it. This is unbiased for the settings at hand.

    Given the Pauli bases, only shots are random, so a few settings with many shots give a sound error bar. Where
    the settings disagree by more than their shots explain, their own spread is used.
    """
    terms, coefficients, head = observables.terms, observables.coefficients, source.head
    totals = source.term_sums(TermPlan.of_each(terms, sensitive=True))
    units, shots = totals.hits.T
    hit, inverse = units > 0, (units > 0) / np.maximum(shots, 1)
    means = totals.moments[:, 0] * inverse
    residuals = by_unit = _Residuals.of(source, observables, means, units, shots)
    variance, dof, hits = by_unit.variance, by_unit.dof, by_unit.design_dof + 1
    if head.can_be_fixed and totals.units < totals.shots:
        residuals = _Residuals.of(source, observables, means, shots, shots)
        variance, dof, hits = _if_uneven(by_unit, residuals)
    if head.design == "fixed" and head.shares_twirls and source.fits_in_memory:
        as_drawn = Source(replace(source.whole(), design="random"))
        settings = as_drawn.term_sums(TermPlan.of_each(terms)).hits[:, 0]
        drawn = _Residuals.of(as_drawn, observables, means, settings, shots)
        variance, dof, hits = _if_uneven(drawn, residuals)
    model = MatchedModel(
        source.remembered(),
        residuals.plan,
        residuals.flips,
        calibration=totals.shifts.combined(_scaled(coefficients, inverse)),
        explained=np.maximum(residuals.seen, residuals.floor),
    )
    blocking = ~hit if head.design == "fixed" else np.zeros_like(hit)
    unseen = omitted_variance(source, observables, hit | blocking, variance)
    spread = Spread(variance, dof, unseen, hits < FEW_HITS)
    estimate = finish_estimate(observables, coefficients @ means, spread, hit, blocking, "matched", model)
    estimate.value[np.isinf(estimate.stderr)] = np.nan  # a mean over no shots
    return estimate


@dataclass(frozen=True, eq=False)
class _Residuals:
    """The spread about matched means, over settings or over shots. `design_dof` counts the units that hit."""

    plan: TermPlan
    flips: Any
    seen: Floats
    floor: Floats
    variance: Floats
    design_dof: Floats
    dof: Floats

    @classmethod
    def of(
        cls, source: Source, observables: Observables, means: Floats, units: Ints, shots: Ints
    ) -> "_Residuals":
        coefficients, inverse = observables.coefficients, (units > 0) / np.maximum(shots, 1)
        # Residuals are summed within each unit before they are squared, which keeps the terms' covariance.
        weights = _scaled(coefficients, inverse * np.sqrt(units / np.maximum(units - 1, 1)))
        plan = TermPlan(observables.terms, weights, means, sensitive=False, by_shot=units is shots)
        _, seen, _, fourths = source.term_sums(plan).moments.T
        # Shots that all agree do not prove an eigenstate: allow for what one flipped shot would do.
        flip = 2 * inverse * (units > 1)
        floor = _largest(coefficients, flip) ** 2
        joint = joint_flips(observables, means, shots * (source.head.settings.paulis is not None)) ** 2
        variance, design_dof, dof = spread_of_residuals(
            coefficients, seen, fourths, (floor, joint), units, shots
        )
        return cls(plan, _scaled(coefficients, flip), seen, floor, variance, design_dof, dof)


def _if_uneven(by_setting: _Residuals, by_shot: _Residuals) -> Floats:
    """The variance, its degrees of freedom and the hits: the settings' own if their shots do not explain them."""
    freedom = np.nan_to_num(by_setting.dof, nan=1).clip(1)
    uneven = by_setting.seen > by_shot.variance * chdtri(freedom, _UNEVEN_LEVEL) / freedom
    return np.where(
        uneven, *([each.variance, each.dof, each.design_dof + 1] for each in (by_setting, by_shot))
    )


def spread_of_residuals(
    coefficients: Any,
    seen: Floats,
    fourths: Floats,
    floors: tuple[Floats, Floats],
    units: Array,
    shots: Array,
) -> tuple[Floats, Floats, Floats]:
    """From the residuals' squares and fourth powers: the variance, the design's degrees of freedom, and its own.

    The `floors` are the squares of what one shot could do to a single term, and to several that never varied.
    """
    known = seen + coefficients.power(2) @ (units == 1)  # a lone hit shows no spread
    variance = np.maximum(known + floors[1], floors[0])
    shares = _scaled(coefficients.power(2), (units > 0) / np.maximum(shots, 1))
    with np.errstate(all="ignore"):
        design_dof = shares.sum(axis=1) ** 2 / (shares.power(2) @ (1 / np.maximum(units - 1, 1)))
        # Near an eigenstate the error comes from a few flipped shots, and each adds two degrees of freedom.
        return (
            variance,
            design_dof,
            np.fmin(design_dof, 2 * variance**2 / (fourths + (variance - known) ** 2)),
        )


def plain_mean(source: Source, observables: Observables, method: str) -> Estimate:
    """The "shadow" or "matched" mean. In a fixed design both average each term over the shots that measured it."""
    head = source.head
    if method == "matched" and not head.settings.matches_terms:
        raise UnanswerableError('Only Pauli and Clifford settings match a term exactly. Use method="shadow".')
    if method == "matched" or head.design == "fixed":
        return matched_mean(source, observables)
    return shadow_mean(source, observables)


def designed_mean(source: Source, observables: Observables) -> Estimate:
    """For each observable, the mean that suits the settings. No outcome enters the choice.

    The matched mean lacks the shadow's noise from the draw, but also the terms that were not hit. It is taken where
    those can add only a small part of that noise.
    """
    head = source.head
    if head.design == "fixed" or not head.settings.matches_terms:
        return plain_mean(source, observables, "shadow")
    sums = source.term_sums(TermPlan.of_each(observables.terms))
    rates, coefficients = head.settings.inverse_hit_rates(observables.terms), observables.coefficients
    units, shots = sums.hits.T
    omitted, squares = abs(coefficients) @ (units == 0), coefficients.power(2)
    matched = (omitted / _MOST_OMITTED) ** 2 + squares @ ((units > 0) / np.maximum(shots, 1))
    suits = (omitted == 0) | (matched < squares @ (rates * (units > 0)) / sums.effective_units)
    suits &= ~observables.touching(rates == 0)
    if suits.all() or not suits.any():
        return plain_mean(source, observables, "matched" if suits.all() else "shadow")
    parts = [(np.flatnonzero(suits), "matched"), (np.flatnonzero(~suits), "shadow")]
    return placed(
        [(rows, plain_mean(source, observables.select(rows), method)) for rows, method in parts],
        observables.names,
    )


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
    plan = TermPlan.of_each(terms)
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
    return replace(mean, value=median, stderr=stderr, method="median_of_means", sources=model)
