"""`method="split"`: when to split coefficients, and the error bar of the result."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from labshadow import limits
from labshadow._arrays import Array, Floats
from labshadow.algebra.observables import Observables
from labshadow.caveats import Caveat
from labshadow.data.dataset import Dataset
from labshadow.data.ordering import row_hashes
from labshadow.errors import UnanswerableError
from labshadow.estimators.estimate import Estimate
from labshadow.estimators.grouped.cross_fitting import (
    calibration_error,
    distinct_bases,
    fold_labels,
    measured_in,
    packs_of,
    split_sum,
)
from labshadow.estimators.grouped.ghosts import with_ghosts
from labshadow.estimators.linear.finishing import finish_estimate
from labshadow.estimators.linear.means import by_design, matched_mean
from labshadow.estimators.linear.streaming import Source
from labshadow.estimators.linear.term_sums import TermPlan, term_sums
from labshadow.estimators.linear.unseen import joint_flips
from labshadow.estimators.propagation.error_model import Batches, ErrorModel, Fluctuations
from labshadow.estimators.stacking import placed
from labshadow.thresholds import FEW_HITS, MISSED_PRECISION

#: "auto" splits from this many shots, and while that takes under a minute: for so many bases in all observables.
_LEAST_SHOTS, _MOST_BASES, _MOST_VALUES = 500, 5000, 2e8
#: Fitting an observable at all costs as much as this many bases.
_BASES_PER_OBSERVABLE = 50


@dataclass(eq=False)
class SplitModel(ErrorModel):
    """`residuals[m, s]` is the part of shot s in the error of observable m."""

    residuals: Floats

    def fluctuations(self, weights: Any, batches: Batches | None) -> Fluctuations:
        return Fluctuations([weights @ self.residuals])


def split_mean(data: Dataset, observables: Observables) -> Estimate:
    """Sums of Paulis in a fixed design, with each coefficient split between the bases that measure its term."""
    if data.design != "fixed" or not data.settings.matches_terms:
        raise UnanswerableError(
            'Coefficients are split in fixed Pauli designs, such as a GroupedSchedule. Use method="auto".'
        )
    if data.shares_twirls:
        raise UnanswerableError(
            "The shots of a twirled setting are independent only with a calibration of bit flips alone. Attach one, "
            'or use "matched".'
        )
    is_sum = np.diff(observables.coefficients.indptr) > 1
    return split_where(Source(data), observables, is_sum | (data.provenance.pilot is not None))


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
    if head.shares_twirls:
        return np.zeros(len(sizes), bool)
    if head.provenance.pilot is not None and source.fits_in_memory:
        # Only this way weighs a pilot without bias.
        fits = 8 * len(sizes) * source.num_shots <= limits.MAX_ARRAY_BYTES and chosen.sum() <= _MOST_BASES
        return np.asarray((sizes <= limits.MAX_SPLIT_TERMS) & fits)
    possible = head.design == "fixed" and head.settings.matches_terms and source.fits_in_memory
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
        measured = measured_in(bases, terms)[0]
        counts = measured.sum(1)
        overlap = np.unique(measured, axis=0).sum(0).max() > 1
        affordable = (
            work + len(bases) <= _MOST_BASES and (np.bincount(numbers) + 4 * counts) @ counts <= _MOST_VALUES
        )
        chosen[row] = overlap and affordable
        work += len(bases) * chosen[row]
    return np.asarray(chosen)


def _split(data: Dataset, observables: Observables) -> Estimate:
    memory = 8 * len(observables) * data.num_shots
    limits.check("The bytes of observables × shots", memory, "MAX_ARRAY_BYTES", "Ask for fewer.")
    coefficients, size = observables.coefficients, len(observables.terms)
    extended = with_ghosts(data, observables)
    values, floor, joint = np.zeros((3, len(observables)))
    hits, labels = np.zeros(len(extended.terms)), fold_labels(data)
    residuals, entries = np.zeros((len(observables), data.num_shots)), []
    for pack, used in packs_of(extended):
        found, rows = split_sum(data, pack, labels), pack.rows
        values[rows], residuals[rows], hits[used] = found.values, found.residuals, found.hits
        entries.append((found.by_calibration, np.resize(rows, len(used)), used))
        flips = 2 * found.largest_weights * (found.hits > 1)
        floor[rows] = np.maximum(found.largest_residuals, flips if pack.apart else flips.max())
        as_if_hits = np.minimum(found.hits, np.abs(pack.coefficients) / found.largest_weights.clip(1e-300))
        joint[rows] = 0 if pack.apart else joint_flips(extended.select(rows), found.means, as_if_hits)
    settings, hits = term_sums(data, TermPlan.of_each(observables.terms, once=True)).hits[:, 0], hits[:size]
    weights, *places = map(np.hstack, zip(*entries, strict=True))
    shifts = calibration_error(
        data, extended.terms, [csr_array((each, places), extended.coefficients.shape) for each in weights]
    )
    design = by_design(coefficients, floor, joint, np.array([settings, hits, hits]))
    model = SplitModel([data], residuals, size=len(values), shifts=shifts, **design)
    few = model.most_dof + 1 < FEW_HITS
    estimate = finish_estimate(observables, values, model, "split", hits > 0, hits == 0, few)
    return estimate.noting(
        *(Caveat("missed-precision", text) for text in _missed_goal(data, observables, estimate))
    )


def _missed_goal(data: Dataset, observables: Observables, estimate: Estimate) -> Iterator[str]:
    """A note for each observable that a pilot sized the run for, if it is much less precise than was asked."""
    if (pilot := data.provenance.pilot) is None:
        return
    for row in np.flatnonzero(estimate.stderr > MISSED_PRECISION * pilot.precision):
        if goal_hash(observables.select(np.array([row]))) in (pilot.goal, *pilot.more_goals):
            short = data.num_shots < data.offsets[: pilot.settings + 1][-1] + pilot.further_shots
            cause = "it lacks some of its shots" if short else "its pilot or its calibration fell short"
            yield (
                f"The run aimed at a precision of {pilot.precision:g}, and reached {estimate.stderr[row]:.2g} because "
                f"{cause}. {'Resume it' if short else 'Merge it with a further run'} for a smaller error bar."
            )


def goal_hash(observable: Observables) -> int:
    """Equal for equal sums, whatever their constants."""
    hashes = row_hashes(observable.terms, observable.coefficients.toarray().T.astype(np.float32))
    return int(hashes.sum() >> np.uint64(32))
