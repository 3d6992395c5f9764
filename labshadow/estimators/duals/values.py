"""Evaluate block duals on outcomes, and turn held-out values into an estimate."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from labshadow._arrays import Array, Floats, Ints, ranges
from labshadow._jit import THREADS, kernel, threaded
from labshadow.algebra.observables import Observables
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import random_order, shuffled
from labshadow.estimators import splitting
from labshadow.estimators.duals.blocks import BlockStates, block_indices, fit_blocks
from labshadow.estimators.duals.outcomes import Outcomes, Sites, rounds_of, site_effects
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.linear.finishing import finish_estimate
from labshadow.estimators.linear.means import matched_mean
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.linear.unseen import expected_hits, shortfall_variance
from labshadow.estimators.propagation.error_model import Batches, ErrorModel, Fluctuations, about_mean
from labshadow.estimators.propagation.scatter import Unseen
from labshadow.estimators.propagation.shifts import Shifts, shifts_of
from labshadow.estimators.snapshots.columns import factors_of
from labshadow.thresholds import AMPLE_HITS, EVEN, FEW_HITS, FLIPPED_BIT, LEAST_SQUARE_SHARE

#: From some outcomes and sparse (combinations, observables) weights, the (combinations, units) totals.
FoldTotals = Callable[[Outcomes, Any], Floats]
_Lookup = tuple[Floats, Ints, Array, Ints, Ints]
_Sums = tuple[Ints, Ints, Ints, Floats]
_TOTALS_PER_SPAN = 2**22
_SHOTS_PER_PASS = 128
_CALIBRATION_OPERATIONS = 5 * 10**9
_LEAST_CALIBRATION_SHOTS = 20_000


@dataclass(eq=False)
class DualsModel(ErrorModel):
    """`folds` evaluates each fold of the shuffled data, as `seed` dealt them. One fold holds all units."""

    sites: Sites
    folds: Sequence[FoldTotals]
    seed: int = 0

    @cached_property
    def _layout(self) -> tuple[Outcomes, Ints]:
        """The outcomes as the estimator saw them, and the sampling unit behind each row, or each shot of a round."""
        mixed, order = shuffled(self.data[0]), random_order(self.data[0].by_unit())
        places = order[rounds_of(mixed, self.sites)] if mixed.design == "fixed" else order
        return Outcomes.of(mixed, self.sites), places

    @property
    def rounds(self) -> Ints | None:
        return self._layout[1] if self.data[0].design == "fixed" else None

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        outcomes, places = self._layout
        fixed, count = self.data[0].design == "fixed", weights.shape[0]
        totals = np.zeros((count, places.size))
        dealt = splitting.folds(outcomes.num_units, len(self.folds), np.random.default_rng(self.seed))
        for totals_of, (_, own) in zip(self.folds, dealt, strict=True):
            part = outcomes.select(own)
            columns = ranges(outcomes.offsets[own], part.shots) if fixed else own
            totals[:, columns] = totals_of(part.by_shot() if fixed else part, weights)
        if fixed:
            # A shot fluctuates about the mean of its own basis.
            by_basis = totals.reshape(count, *places.shape).swapaxes(1, 2)
            parts = about_mean(by_basis, np.ones(len(places), np.int64))
            parts = parts.swapaxes(1, 2).reshape(count, -1) / places.shape[1]
        else:
            parts = about_mean(totals, outcomes.shots)
        return Fluctuations([parts[:, np.argsort(places.ravel())]])


class RunningSums:
    """Running sums of held-out values.

    `moments` are each observable's sums of Y, Y² and YK, over units with the total Y in K shots. `sizes` holds
    the sums of |x|, of x² and of its prediction, over the values x of each term of each observable.
    """

    def __init__(self, observables: Observables) -> None:
        self.observables = observables
        self.moments = np.zeros((len(observables), 3))
        self.sizes = np.zeros((observables.coefficients.nnz, 3))

    def add_totals(self, rows: Array, totals: Floats, shots: Ints) -> None:
        """Count some units' (rows, units) totals."""
        self.moments[rows] += np.transpose([totals.sum(axis=1), np.vecdot(totals, totals), totals @ shots])

    def add(self, fit: BlockStates, outcomes: Outcomes, rows: Array | None = None) -> None:
        """Count the values that the duals give to some of the observables, by default all."""
        shots, rows = outcomes.shots, np.arange(len(self.observables)) if rows is None else rows
        for units, totals, sizes in _spans(fit, outcomes, self.observables, rows):
            self.add_totals(rows, totals, shots[units])
            self.sizes += sizes

    def variances(self, outcomes: Outcomes) -> Floats:
        """The spread of each mean by which fits are compared, once all of `outcomes` has been counted."""
        shots, (total, squares, weighted) = outcomes.shots.astype(float), self.moments.T
        mean = total / shots.sum()
        scatter = squares - 2 * mean * weighted + mean**2 * (shots @ shots)
        return np.asarray(scatter.clip(0) / shots.sum() ** 2)

    def hit_terms(self, outcomes: Outcomes) -> Array:
        """Which terms the shots did measure, once all of `outcomes` has been counted."""
        _, seen, predicted = self.sizes.T / outcomes.num_shots
        # With ample shots for the predicted mean square, a shortfall is the prediction's fault.
        expected = np.where(outcomes.num_shots < AMPLE_HITS * predicted, np.maximum(predicted, 1), 1)
        hit = np.ones(len(self.observables.terms), bool)
        hit[self.observables.coefficients.indices[seen < LEAST_SQUARE_SHARE * expected]] = False
        return hit

    def estimate(self, outcomes: Outcomes, model: DualsModel, method: str) -> Estimate:
        """The means and their error bars, once all of `outcomes` has been counted. The calibration's error is added.

        Duals fitted to a nearly pure state give nearly equal values until a rare outcome comes. So the
        variance is at least what one such shot would cause, with as few degrees of freedom.
        """
        observables, shots, units = self.observables, outcomes.num_shots, outcomes.num_units
        coefficients, (data,) = observables.coefficients, model.data
        calibration = _shifts_from_calibration(data, fit_blocks(outcomes, [1])[0], observables)
        model.shifts = calibration + model.shifts
        hit_size = self.sizes[:, 1] / np.maximum(self.sizes[:, 0], np.finfo(float).tiny)
        reach = np.abs(coefficients.data) * np.maximum(hit_size, FLIPPED_BIT) / shots
        owners = np.repeat(np.arange(len(observables)), np.diff(coefficients.indptr))
        floor, fewest_hits = np.zeros(len(observables)), np.full(len(observables), np.inf)
        np.maximum.at(floor, owners, reach)
        np.minimum.at(fewest_hits, owners, self.sizes[:, 0] / np.maximum(hit_size, 1))
        source, hit = Source(data), self.hit_terms(outcomes)
        model.size, model.unseen, model.most_dof = len(observables), Unseen(floor), units - 1
        if source.head.design == "fixed":  # each shot is measured against the mean of its basis
            model.leverage = min(1.0, shots / units / source.head.num_settings)
        variance, dof, *_ = model.seen
        expected = expected_hits(source, observables.terms, source.head.effective_units)
        even = source.head.effective_units > EVEN * units
        unseen = shortfall_variance(source, observables, hit, variance, expected, fitted=even)
        model.unseen = Unseen(floor, allowance=np.sqrt(unseen if units > 1 else np.inf))
        # Each of a few units that carry a variance adds two degrees of freedom to it.
        carrying = 1 / (2 / dof + 1 / units) * (1 + 2 * (dof >= units - 1))
        effective = np.where(variance > floor**2, carrying, fewest_hits)
        few = (effective < FEW_HITS) & observables.touching(np.minimum(expected, units) < AMPLE_HITS)
        means, outside = self.moments[:, 0] / shots, never_measured(outcomes, observables)
        return finish_estimate(observables, means, model, method, hit, outside, few)


def best_fits(fits: Sequence[BlockStates], held_out: Outcomes, observables: Observables) -> Ints:
    """For each observable, the place of the fit with the least error on units that none has seen.

    Duals that leave a term unmeasured look steady only for that reason, so the term counts as unknown.
    """
    errors = {}
    for fit in dict.fromkeys(fits):
        running = RunningSums(observables)
        running.add(fit, held_out)
        unknown = observables.coefficients.power(2) @ ~running.hit_terms(held_out)
        errors[fit] = running.variances(held_out) + unknown
    return np.asarray(np.argmin([errors[fit] for fit in fits], axis=0))


def unit_totals(fit: BlockStates, outcomes: Outcomes, observables: Observables) -> Floats:
    """(observables, units): the values of each unit's shots added up, without the constants."""
    totals = np.empty((len(observables), outcomes.num_units))
    for units, some, _ in _spans(fit, outcomes, observables, np.arange(len(observables))):
        totals[:, units] = some
    return totals


def combined_totals(
    fits: Sequence[tuple[BlockStates, Array]], observables: Observables, outcomes: Outcomes, weights: Any
) -> Floats:
    """(combinations, units): `weights @ unit_totals`, where each fit serves the observables in its own rows."""
    totals, count = np.zeros((weights.shape[0], outcomes.num_units)), weights.shape[0]
    for fit, rows in fits:
        coefficients = weights[:, rows] @ observables.coefficients[rows]
        if coefficients.nnz:
            combined = Observables(observables.terms, coefficients, np.zeros(count), ("",) * count, False)
            totals += unit_totals(replace(fit), outcomes, combined)
    return totals


def never_measured(outcomes: Outcomes, observables: Observables) -> Array:
    """Which terms lie outside the span of the effects."""
    outside = np.zeros(len(observables.terms), bool)
    for site, effects in zip(outcomes.sites, outcomes.effects[0], strict=True):
        outside |= ~np.asarray(effects.any(axis=0))[observables.terms[:, site] @ 4 ** np.arange(len(site))]
    return outside


def _shifts_from_calibration(data: Dataset, fit: BlockStates, observables: Observables) -> Shifts:
    """How the estimates move with the calibration's parameters.

    An error in the calibration shifts all unbiased estimators alike, so cheap duals on part of the
    data serve to find the slopes.
    """
    if not observables.support or not any(calibration.counts for calibration in data.calibrations):
        return Shifts()
    if data.design == "fixed":
        model = matched_mean(Source(data), observables).error_sources.origins[0].model
        return Shifts() if model is None else model.shifts
    per_shot = 2 * len(fit.sites) * (np.count_nonzero(observables.terms) + 20 * len(fit.sites))
    share = max(_LEAST_CALIBRATION_SHOTS, _CALIBRATION_OPERATIONS / per_shot) / data.num_shots
    outcomes = Outcomes.of(data, fit.sites)
    if share < 1:
        outcomes, _ = outcomes.split(max(share, 1 / outcomes.num_units), np.random.default_rng(0))

    def mean(moved: Dataset) -> Floats:
        changed = replace(outcomes, effects=site_effects(moved, fit.sites))
        spans = _spans(fit, changed, observables, np.arange(len(observables)))
        return np.asarray(sum(totals.sum(axis=1) for _, totals, _ in spans) / outcomes.num_shots)

    return shifts_of(data, observables.support, mean)


def _spans(
    fit: BlockStates, outcomes: Outcomes, observables: Observables, rows: Array
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """For bounded runs of units: their numbers, their (rows, units) totals, and the `RunningSums.sizes`."""
    for units, part, effects in outcomes.by_epoch():
        for span, totals, sizes in _spans_of_epoch(fit, part, effects, observables, rows):
            yield units[span], totals, sizes


def _spans_of_epoch(
    fit: BlockStates, part: Outcomes, effects: list[Floats], observables: Observables, rows: Array
) -> Iterator[tuple[slice, Floats, Floats]]:
    duals, mean_squares = zip(*fit.duals(effects), strict=True)
    factor_starts, factors = factors_of(observables.terms, fit.qubits)
    predicted = np.multiply.reduceat(np.concatenate(mean_squares)[factors], factor_starts[:-1])
    used, factors = np.unique(factors, return_inverse=True)
    firsts = np.cumsum([0, *(table.shape[1] for table in duals)])
    block_of = np.searchsorted(firsts, used, side="right") - 1
    indices = np.stack([block_indices(part, block).astype(np.uint32) for block in fit.blocks])
    if part.readings is not None:
        for block, places in enumerate(fit.blocks):
            table, indices[block] = part.readings.table(duals[block], places, [len(each) for each in effects])
            duals = (*duals[:block], table, *duals[block + 1 :])
    tables = np.zeros((len(used), max(map(len, duals))))
    for block, table in enumerate(duals):
        tables[block_of == block, : len(table)] = table.T[used[block_of == block] - firsts[block]]
    matrix, lookup = observables.coefficients, (tables, block_of, indices, factor_starts, factors)
    sums = rows, matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
    own = ranges(matrix.indptr[rows], np.diff(matrix.indptr)[rows])
    length = max(1, min(_TOTALS_PER_SPAN // len(rows), max(2**14, part.num_units // THREADS + 1)))

    def one(start: int) -> tuple[slice, Floats, Floats]:
        offsets = part.offsets[start : start + length + 1]
        totals, sizes = np.zeros((len(rows), len(offsets) - 1)), np.zeros((matrix.nnz, 3))
        unit_of = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        _add_values(lookup, offsets[0], unit_of, sums, totals, sizes)
        sizes[own, 2] = predicted[matrix.indices[own]] * len(unit_of)
        return slice(start, start + length), totals, sizes

    return threaded(one, range(0, part.num_units, length))


@kernel
def _add_values(
    lookup: _Lookup, first_shot: int, unit_of: Ints, sums: _Sums, totals: Floats, sizes: Floats
) -> None:
    """Look up a few shots' duals, only for the Paulis in use, then multiply them along each term."""
    tables, block_of, indices, factor_starts, factors = lookup
    rows, starts, terms, weights = sums
    columns = np.empty((len(tables), _SHOTS_PER_PASS))
    product, values = np.empty(_SHOTS_PER_PASS), np.empty(_SHOTS_PER_PASS)
    for start in range(0, len(unit_of), _SHOTS_PER_PASS):
        count = min(_SHOTS_PER_PASS, len(unit_of) - start)
        for column in range(len(tables)):
            seen = indices[block_of[column], first_shot + start :]
            for shot in range(count):
                columns[column, shot] = tables[column, seen[shot]]
        for place, row in enumerate(rows):
            values[:] = 0.0
            for entry in range(starts[row], starts[row + 1]):
                product[:] = 1.0
                for f in range(factor_starts[terms[entry]], factor_starts[terms[entry] + 1]):
                    factor = np.uint64(factors[f])
                    for shot in range(count):
                        product[shot] *= columns[factor, shot]
                weight, absolute, square = weights[entry], 0.0, 0.0
                for shot in range(count):
                    values[shot] += weight * product[shot]
                    absolute += abs(product[shot])
                    square += product[shot] * product[shot]
                sizes[entry, 0] += absolute
                sizes[entry, 1] += square
            for shot in range(count):
                totals[place, unit_of[start + shot]] += values[shot]
