"""The shadow mean, the matched mean and the median of means of weighted Pauli strings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from labshadow._arrays import Array, Floats, as_count
from labshadow.algebra.observables import Observables
from labshadow.data.dataset import Dataset
from labshadow.data.detector import corrects_means, intact_shares
from labshadow.data.lineage import name_of
from labshadow.data.ordering import in_measured_order, row_hashes
from labshadow.errors import InputError, UnanswerableError
from labshadow.estimators.assessing import with_shifts
from labshadow.estimators.batches import batch_labels
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.detectors import on_intact_shots, through_detector
from labshadow.estimators.linear.finishing import finish_estimate
from labshadow.estimators.linear.given_axes import mean_on_axes
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.linear.term_sums import TermPlan, TermSums, term_sums, unit_totals
from labshadow.estimators.linear.unseen import (
    expected_hits,
    joint_flips,
    omitted_variance,
    shortfall_variance,
)
from labshadow.estimators.propagation.error_model import Batches, ErrorModel, Fluctuations, about_mean
from labshadow.estimators.propagation.scatter import Scatter, Unseen, stretch_length
from labshadow.estimators.propagation.shifts import Shifts
from labshadow.estimators.stacking import placed
from labshadow.thresholds import AMPLE_HITS, EVEN, FEW_HITS, MOST_OMITTED


@dataclass(eq=False)
class SumsModel(ErrorModel):
    """The error of means of Pauli sums, whose `sums` the kernels have taken. `plan` gives the units' totals.

    For matched means it sums residuals, and `flips` says what one flipped shot does to each term. Of a stored run,
    `data` holds only the first chunk, and `load` gives the whole.
    """

    load: Callable[[], Dataset] | None
    plan: TermPlan
    sums: Scatter
    flips: Any = None

    @cached_property
    def datasets(self) -> Sequence[Dataset]:
        return self.data if self.load is None else [replace(self.load(), design=self.data[0].design)]

    def scatter(self) -> Scatter:
        return self.sums

    def in_order(self) -> bool:
        return in_measured_order(self.data[0])

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        units = self.datasets[0].by_unit()
        totals = unit_totals(units, replace(self.plan, weights=weights @ self.plan.weights))
        return Fluctuations([about_mean(totals, units.shots_per_setting) if self.flips is None else totals])

    def floors(self, weights: Any) -> Shifts | None:
        return None if self.flips is None else Shifts.of(weights @ self.flips, row_hashes(self.plan.terms))


def _scaled(coefficients: Any, factors: Floats) -> Any:
    """Each term's column times its factor, keeping zeros in place so that hits are still counted."""
    scaled = coefficients.copy()
    scaled.data = scaled.data * factors[scaled.indices]
    return scaled


def _largest(coefficients: Any, factors: Floats) -> Floats:
    return np.asarray(abs(_scaled(coefficients, factors)).max(axis=1).toarray().ravel())


def shadow_mean(source: Source, observables: Observables) -> Estimate:
    """The mean of tr(O snapshot). In a fixed design that is the matched mean."""
    if "lost" in source.head.extras and source.head.settings.takes_axes_as_given:
        return on_intact_shots(lambda some, own: shadow_mean(Source(some), own), source.whole(), observables)
    if corrects_means(source.head):
        return through_detector(shadow_mean, source, observables)
    if source.head.settings.takes_axes_as_given:
        return mean_on_axes(source.whole(), observables)
    if source.head.design == "fixed":
        return matched_mean(source, observables)
    settings = source.head.settings
    rates = settings.inverse_hit_rates(observables.terms)
    if "lost" in source.head.extras:  # a lost qubit's snapshot is 0
        left = intact_shares(source.head, observables.terms)
        rates = rates * (left > 0) / left.clip(1e-300)
    weights = _scaled(observables.coefficients, rates)
    stretch = stretch_length(source.num_settings, len(observables), False)
    plan = TermPlan(observables.terms, weights, np.zeros(len(rates)), stretch=stretch)
    sums = source.term_sums(plan)
    mean, scatter, effective = _about_means(sums)
    hit, variance = sums.hits[:, 0] > 0, scatter.squares.sum(1)
    floor = _largest(weights, hit / sums.shots) * (variance < 1e-24) if (variance < 1e-24).any() else 0 * mean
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
        lack = np.where(seen < FEW_HITS, expected[lone_terms] / np.maximum(seen, 1), 0) * (seen > 0)
        floor[alone] = np.fmax(floor[alone], np.sqrt(variance[alone] * np.nan_to_num(lack)))
    shifts = sums.shifts.combined(weights / sums.shots) if len(sums.shifts.causes) else sums.shifts
    model = SumsModel([source.head], source.remembered(), plan, scatter, shifts=shifts, unseen=Unseen(floor))
    unseen = shortfall_variance(source, observables, hit, model.seen.variance, expected, shares)
    unseen = np.where(alone, 0, unseen)  # a lone term's shortfall is in its floor
    model.unseen = Unseen(floor, allowance=np.sqrt(unseen))
    few = (effective < FEW_HITS) & observables.touching(expected < AMPLE_HITS)
    return finish_estimate(observables, mean, model, "shadow", hit, rates == 0, few)


def _about_means(sums: TermSums) -> tuple[Floats, Scatter, Floats]:
    """The means per shot, the units' scatter about them, and how many units carry each."""
    totals, squares, weighted, fourths = np.moveaxis(sums.moments, -1, 0)
    means = totals.sum(1, keepdims=True) / sums.shots
    scale = sums.units / max(sums.units - 1, 1) / sums.shots**2
    spreads = (squares + means * (means * sums.sizes[2] - 2 * weighted)).clip(0) * scale
    with np.errstate(all="ignore"):
        effective = squares.sum(1) ** 2 / fourths.sum(1)
        fourths = np.nan_to_num(spreads.sum(1) ** 2 / effective)
    scatter = Scatter((totals - means * sums.sizes[1]) * scale**0.5, spreads, fourths, sums.units)
    return means[:, 0], scatter, effective


def matched_mean(source: Source, observables: Observables) -> Estimate:
    """Each term's mean over the shots that measured it. This is unbiased for the settings at hand.

    Given the Pauli bases, only shots are random, so a few settings with many shots give a sound error bar.
    """
    terms, coefficients, head = observables.terms, observables.coefficients, source.head
    if head.mixes_paulis:
        return through_detector(matched_mean, source, observables)
    if not head.settings.matches_terms:
        raise UnanswerableError('Only Pauli and Clifford settings match a term exactly. Use method="shadow".')
    totals = source.term_sums(TermPlan.of_each(terms, sensitive=True))
    by_shot, (settings, shots) = head.can_be_fixed or head.design == "fixed", totals.hits.T
    clustered, hit = by_shot and source.num_settings < totals.shots, shots > 0
    if clustered and head.design == "fixed":
        settings = source.term_sums(TermPlan.of_each(terms, once=True)).hits[:, 0]
    units, inverse = shots if by_shot else settings, hit / np.maximum(shots, 1)
    means = totals.totals[0] * inverse
    # Residuals are summed within each unit before they are squared, which keeps the terms' covariance.
    weights = _scaled(coefficients, inverse * np.sqrt(units / np.maximum(units - 1, 1)))
    stretch = stretch_length(source.num_settings, len(observables), clustered)
    plan = TermPlan(terms, weights, means, sensitive=False, by_shot=by_shot, stretch=stretch)
    residuals, flip = source.term_sums(plan), 2 * inverse * (units > 1)
    joint = joint_flips(observables, means, shots * (head.settings.paulis is not None or by_shot))
    sums, squares = residuals.moments[..., 0], residuals.moments[..., 1]
    model = SumsModel(
        [head.as_fixed() if by_shot else head],
        source.remembered(),
        plan,
        Scatter(sums, squares, residuals.totals[3], residuals.units, clustered),
        _scaled(coefficients, flip),
        shifts=totals.shifts.combined(_scaled(coefficients, inverse)),
        **by_design(coefficients, _largest(coefficients, flip), joint, np.array([settings, units, shots])),
    )
    blocking = ~hit if head.design == "fixed" else np.zeros_like(hit)
    omitted = omitted_variance(source, observables, hit | blocking, model.seen.variance)
    model.unseen = model.unseen._replace(allowance=np.sqrt(omitted))
    mean = np.where(observables.touching(hit) | (np.diff(weights.indptr) == 0), coefficients @ means, np.nan)
    return finish_estimate(observables, mean, model, "matched", hit, blocking, model.most_dof + 1 < FEW_HITS)


def by_design(coefficients: Any, floor: Floats, joint: Floats, hits: Array) -> dict[str, Any]:
    """The fields of an error model that follow from how many settings, units and shots hit each term.

    One shot could do `floor` to a single term, and `joint` to several that never varied.
    """
    settings, units, shots = hits
    shares = _scaled(coefficients.power(2), (units > 0) / np.maximum(shots, 1))
    lone, total = coefficients.power(2) @ (units == 1), shares.sum(axis=1)  # a lone hit shows no spread
    with np.errstate(all="ignore"):
        return {
            "unseen": Unseen(floor, np.sqrt(lone + joint**2)),
            "leverage": 1 / _largest(coefficients.sign(), settings * 1.0).clip(1),
            "most_dof": total**2 / (shares.power(2) @ (1 / np.maximum(units - 1, 1))),
        }


def designed_mean(source: Source, observables: Observables) -> Estimate:
    """For each observable, the mean that suits the settings. No outcome enters the choice.

    The matched mean lacks the shadow's noise from the draw, but also the terms that were not hit. It is taken where
    those can add only a small part of that noise.
    """
    head = source.head
    if head.design == "fixed" or not head.settings.matches_terms or head.mixes_paulis:
        return shadow_mean(source, observables)
    sums = source.term_sums(TermPlan.of_each(observables.terms))
    rates, coefficients = head.settings.inverse_hit_rates(observables.terms), observables.coefficients
    units, shots = sums.hits.T
    omitted, squares = abs(coefficients) @ (units == 0), coefficients.power(2)
    matched = (omitted / MOST_OMITTED) ** 2 + squares @ ((units > 0) / np.maximum(shots, 1))
    suits = (omitted == 0) | (matched < squares @ (rates * (units > 0)) / sums.effective_units)
    suits &= ~observables.touching(rates == 0)
    if suits.all() or not suits.any():
        return (matched_mean if suits.all() else shadow_mean)(source, observables)
    parts = [(np.flatnonzero(suits), matched_mean), (np.flatnonzero(~suits), shadow_mean)]
    return placed([(rows, mean(source, observables.select(rows))) for rows, mean in parts], observables.names)


def median_of_means(data: Dataset, observables: Observables, *, batches: int | None = None) -> Estimate:
    """The median over batches of settings of the shadow mean (Huang, Kueng and Preskill, Algorithm 1).

    The squared error is the mean's, plus the squared distance from it. That is π/2 times the mean's
    variance for normal batches, and it also covers the median's bias where hits are rare.
    """
    source, data = Source(data), data.by_unit()
    count = min(10, data.num_settings) if batches is None else as_count(batches, "batches")
    if count > data.num_settings:
        raise InputError(f"batches is {count}, but there are only {data.num_settings} independent settings.")
    mean = shadow_mean(source, observables)
    terms, rates = observables.terms, data.settings.inverse_hit_rates(observables.terms)
    plan = TermPlan.of_each(terms)
    labels = batch_labels(data, count, observables.support)
    sums = [term_sums(data.select(labels == batch), plan) for batch in range(count)]
    totals, hits = np.array([(each.totals[0], each.hits[:, 1]) for each in sums]).swapaxes(0, 1)
    if data.design == "random":
        means = totals * rates / np.array([[each.shots] for each in sums])
    else:
        means = np.where(hits > 0, totals / np.maximum(hits, 1), totals.sum(0) / np.maximum(hits.sum(0), 1))
    median = np.median(observables.coefficients @ means.T, axis=1) + observables.constants
    median[np.isnan(mean.value)] = np.nan
    offsets = Shifts.of(np.nan_to_num(median - mean.value)[:, None], [name_of("median", median)])
    return with_shifts(mean, median, offsets, "median_of_means")
